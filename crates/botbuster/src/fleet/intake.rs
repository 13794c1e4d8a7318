//! A worker's feed: the fleet's batches, or under a great load those of its own partitions.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, TrySendError};
use std::time::{Duration, Instant};

use anyhow::Result;
use async_nats::jetstream::Context;
use tracing::info;

use super::connection::{persist, report_requests};
use super::sequencer::Sequencer;
use super::streams::{self, Message, Reader};
use super::{Fleet, wire};
use crate::feed::Input;
use crate::state::{Service, Store};
use crate::text::{now, warn_once};

const NAME: &str = "reading from NATS";
const TICK: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(10);
const BATCH: usize = 64;
/// A batch that has waited this many seconds is of the past, as when a new worker learns the site from the stream.
const PAST_S: f64 = 300.0;
/// The fleet's rate is taken over this many seconds of the log.
const RATE_S: i64 = 3;
/// Batches of one partition whose lines may yet be counted.
const MAX_UNCOUNTED: usize = 10_000;

struct Intake {
    fleet: Fleet,
    service: Arc<Service>,
    sender: SyncSender<Input>,
    sequencer: Sequencer,
    /// What the engine had no room for yet.
    unsent: Option<Input>,
    /// The sequence and the lines of each batch that no holder is known to have had, by partition.
    uncounted: BTreeMap<u32, VecDeque<(u64, u64)>>,
    /// The partitions that it reads, when that is not all.
    only: Option<BTreeSet<u32>>,
    /// The lines that it stands for since this time of the log.
    rate: (f64, Option<i64>),
}

pub fn start(fleet: &Fleet, store: &Store, service: Arc<Service>, sender: SyncSender<Input>) -> Result<()> {
    let (fleet, sequencer) = (fleet.clone(), Sequencer::new(store.recall("fleet_cursors")?.unwrap_or_default()));
    let (unsent, uncounted, only, rate) = Default::default();
    let mut intake =
        Intake { fleet: fleet.clone(), service: service.clone(), sender, sequencer, unsent, uncounted, only, rate };
    std::thread::spawn(move || {
        persist(
            &fleet,
            &service,
            |why| report_requests(&service, NAME, Some(why)),
            async |nats| intake.read(nats).await,
        )
    });
    Ok(())
}

impl Intake {
    async fn read(&mut self, nats: &Context) -> Result<()> {
        let stream = streams::requests(&self.fleet, nats).await?;
        let birth = streams::birth(&stream);
        if std::mem::replace(&mut self.sequencer.cursors.stream_birth, birth) != birth {
            self.sequencer.cursors.sequences.clear();
            self.uncounted.clear();
            if self.service.duty().is_ready {
                self.service.duty().cursors.clear();
            }
        }
        // What it finds before it knows its partitions would be nobody's.
        while self.service.duty().renewed.is_none() && !self.service.is_stopping() {
            tokio::time::sleep(POLL).await;
        }
        let mut next = self.first_needed();
        let (mut reader, mut released) = (Reader::new(&stream, next).await?, Instant::now());
        while !self.service.is_stopping() {
            if self.unsent.is_some() {
                self.send();
                tokio::time::sleep(POLL).await;
                continue;
            }
            let (messages, mut backlog_s) = (reader.next(BATCH, TICK).await?, 0.0);
            report_requests(&self.service, NAME, None);
            for message in messages {
                self.count_gap(next, message.sequence);
                (next, backlog_s) = (message.sequence + 1, now() as f64 - message.published);
                self.take(message);
            }
            self.count(next, !reader.is_behind);
            if released.elapsed() >= TICK || self.sequencer.is_full() {
                released = Instant::now();
                self.release(if reader.is_behind { backlog_s.max(0.0) } else { 0.0 });
            }
            if self.first_needed() < next {
                next = self.first_needed();
                reader = Reader::new(&stream, next).await?;
            }
        }
        Ok(())
    }

    fn first_needed(&self) -> u64 {
        self.sequencer.cursors.sequences.values().copied().min().unwrap_or(1)
    }

    /// Counts the messages from `expected` up to `found`, which NATS has dropped, unless a holder had them.
    fn count_gap(&self, expected: u64, found: u64) {
        let mut duty = self.service.duty();
        let unread = duty.cursors.values().copied().min().unwrap_or(0).max(expected);
        duty.lost.batches += if duty.leads() { found.saturating_sub(unread) } else { 0 };
    }

    fn take(&mut self, Message { subject, payload, sequence, published }: Message) {
        let Some(partition) = subject.rsplit('.').next().and_then(|last| last.parse().ok()) else { return };
        let is_new = self.sequencer.cursors.sequences.get(&partition).is_none_or(|&next| sequence >= next);
        if !is_new || self.only.as_ref().is_some_and(|only| !only.contains(&partition)) {
            return;
        }
        match wire::open(&payload) {
            Ok((mut head, batch)) => {
                head.is_past |= now() as f64 - published > PAST_S;
                let lines = batch.len() as u64;
                if self.sequencer.push((head, batch), (partition, sequence), published as i64, Instant::now()) {
                    let uncounted = self.uncounted.entry(partition).or_default();
                    uncounted.push_back((sequence, lines));
                    uncounted.drain(..uncounted.len().saturating_sub(MAX_UNCOUNTED));
                }
            }
            Err(error) => warn_once(format!("a batch from NATS was skipped: {error}")),
        }
    }

    /// Moves the cursors to `next`. Each line counts on one worker: the first that holds its partition and has it.
    fn count(&mut self, next: u64, is_current: bool) {
        let duty = &mut *self.service.duty();
        let held = duty.sure();
        for partition in 0..self.fleet.partitions {
            let own = self.sequencer.cursors.sequences.entry(partition).or_default();
            *own = next.max(*own);
            let (cursor, uncounted) =
                (duty.cursors.entry(partition).or_default(), self.uncounted.entry(partition).or_default());
            uncounted.retain(|&(sequence, _)| sequence >= *cursor);
            if !held.contains(&partition) {
                continue;
            }
            if self.only.as_mut().is_some_and(|only| only.insert(partition)) {
                // What waited in it was passed over.
                *own = uncounted.back().map_or(*cursor, |(sequence, _)| sequence + 1).max(1);
            }
            *duty.unconfirmed_lines.entry(partition).or_default() +=
                uncounted.drain(..).map(|(_, lines)| lines).sum::<u64>();
            *cursor = (*own).min(next).max(*cursor);
        }
        self.only.iter_mut().for_each(|only| only.retain(|partition| duty.held.contains(partition)));
        (duty.is_ready, duty.lost.late_lines) = (duty.is_ready || is_current, self.sequencer.dropped);
    }

    /// `backlog_s` is how long the last message had been in the stream, if more were behind it.
    fn release(&mut self, backlog_s: f64) {
        let Some(mut input) = self.sequencer.release(Instant::now()) else { return };
        input.waiting_since =
            input.waiting_since.and_then(|since| since.checked_sub(Duration::from_secs_f64(backlog_s)));
        self.choose_partitions(input.parcel.iter().map(|(_, range)| range.len()).sum());
        if self.sequencer.dropped > 0 {
            warn_once("some requests came over five minutes behind the rest of the fleet's, and were not used".into());
        }
        self.unsent = Some(input);
        self.send();
    }

    fn send(&mut self) {
        if let Some(input) = self.unsent.take()
            && let Err(TrySendError::Full(input)) = self.sender.try_send(input)
        {
            self.unsent = Some(input);
        }
    }

    /// Under a great load one worker could not keep up with all, and its share alone shows any flood.
    fn choose_partitions(&mut self, lines: usize) {
        let (all, Some(present)) = (f64::from(self.fleet.partitions), self.sequencer.present()) else { return };
        self.rate.0 += lines as f64 * self.only.as_ref().map_or(1.0, |only| all / only.len().max(1) as f64);
        let seconds = present - *self.rate.1.get_or_insert(present);
        if (0..RATE_S).contains(&seconds) {
            return;
        }
        let (rate, limit) = (self.rate.0 / seconds.abs() as f64, f64::from(self.fleet.split_above));
        self.rate = (0.0, Some(present));
        let held = self.service.duty().held.clone();
        if self.only.is_none() && rate > limit && held.len() < all as usize {
            info!("the load is great, so this worker reads only its own partitions");
            self.only = Some(held);
        } else if self.only.is_some() && rate < limit / 2.0 && !held.is_empty() {
            info!("this worker reads all partitions again");
            self.only = None;
        }
    }
}
