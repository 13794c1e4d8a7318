//! A worker's feed: the batches of its partitions.

use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use async_nats::jetstream::Context;
use async_nats::jetstream::consumer::{DeliverPolicy, pull};
use futures_util::StreamExt;

use super::sequencer::Sequencer;
use super::{Fleet, birth, wire};
use crate::feed::Input;
use crate::state::{Service, Store};
use crate::text::warn_once;

const TICK: Duration = Duration::from_millis(250);

pub fn start(fleet: &Fleet, store: &Store, service: Arc<Service>, sender: SyncSender<Input>) -> Result<()> {
    let (fleet, mut sequencer) = (fleet.clone(), Sequencer::new(store.recall("fleet_cursors")?.unwrap_or_default()));
    std::thread::spawn(move || {
        fleet.persist("reading from NATS", &service, async |nats| {
            read(&fleet, nats, &mut sequencer, &sender, &service).await
        })
    });
    Ok(())
}

async fn read(
    fleet: &Fleet,
    nats: &Context,
    sequencer: &mut Sequencer,
    sender: &SyncSender<Input>,
    service: &Service,
) -> Result<()> {
    let (stream, mut consumers) = (fleet.stream(nats).await?, Vec::new());
    if std::mem::replace(&mut sequencer.cursors.stream_birth, birth(&stream)) != birth(&stream) {
        sequencer.cursors.sequences.clear();
    }
    for partition in fleet.own_partitions()? {
        let start_sequence = sequencer.cursors.sequences.get(&partition).copied().unwrap_or(1);
        let deliver_policy = DeliverPolicy::ByStartSequence { start_sequence };
        let config =
            pull::OrderedConfig { filter_subject: fleet.subject(partition), deliver_policy, ..Default::default() };
        consumers.push(Box::pin(
            stream.create_consumer(config).await?.messages().await?.map(move |message| (partition, message)),
        ));
    }
    let (mut messages, mut released) = (futures_util::stream::select_all(consumers), Instant::now());
    // How long the last message had been in the stream, if more were behind it.
    let mut backlog = Duration::ZERO;
    while !service.is_stopping() {
        if let Ok(next) = tokio::time::timeout(TICK, messages.next()).await {
            let (partition, message) = next.context("the stream has ended")?;
            let message = message?;
            let info = message.info().map_err(anyhow::Error::from_boxed)?;
            let (place, published) = ((partition, info.stream_sequence), info.published.unix_timestamp());
            match wire::open(&message.payload) {
                Ok(batch) => sequencer.push(batch, place, published, Instant::now()),
                Err(error) => warn_once(format!("a batch from NATS was skipped: {error}")),
            }
            sequencer.cursors.sequences.insert(partition, info.stream_sequence + 1);
            backlog =
                Duration::from_secs(if info.pending > 10 { (crate::text::now() - published).max(0) as u64 } else { 0 });
        }
        if released.elapsed() >= TICK || sequencer.is_full() {
            released = Instant::now();
            if let Some(mut input) = sequencer.release(released) {
                input.waiting_since = input.waiting_since.and_then(|since| since.checked_sub(backlog));
                if sender.send(input).is_err() {
                    return Ok(());
                }
            }
            if sequencer.dropped > 0 {
                warn_once(
                    "some requests came over five minutes behind the rest of the fleet's, and were not used".into(),
                );
            }
        }
    }
    Ok(())
}
