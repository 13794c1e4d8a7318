//! Publishes this server's requests.
//!
//! Each round of batches is stored with the read positions before it is sent. After a crash the same
//! batches go out under the same numbers, and workers drop those that they have had.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use anyhow::Result;
use async_nats::HeaderMap;
use async_nats::jetstream::Context;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::connection::{persist, report_requests};
use super::wire::{self, Head};
use super::{Fleet, streams};
use crate::feed::Input;
use crate::health::Inputs;
use crate::state::fleet::partition_of;
use crate::state::{Service, Store};

const NAME: &str = "shipping to NATS";
const ROUND: Duration = Duration::from_millis(500);
const ROUND_REQUESTS: usize = 100_000;
/// A batch spans at most this much of the log, so that a worker can interleave servers' backlogs.
const SPAN_S: i64 = 5;

/// This is stored in postcard's encoding, so a change needs a new version of the state's schema.
#[derive(Serialize, Deserialize)]
struct Outbox {
    shipper: u64,
    next_number: u64,
    /// Partition, number and message.
    batches: Vec<(u32, u64, ByteBuf)>,
}

pub struct Shipper<'a> {
    pub fleet: &'a Fleet,
    pub ipv6_prefix: u8,
    pub store: &'a Store,
    pub service: &'a Service,
}

impl Shipper<'_> {
    pub fn run(&self, mut inputs: Inputs) -> Result<()> {
        let mut outbox = match self.store.bytes("shipment")? {
            Some(bytes) => postcard::from_bytes(&bytes)?,
            None => Outbox { shipper: getrandom::u64()?, next_number: 1, batches: Vec::new() },
        };
        let (mut is_open, mut stored) = (true, Ok(()));
        persist(
            self.fleet,
            self.service,
            |why| report_requests(self.service, NAME, Some(why)),
            async |nats| {
                streams::requests(self.fleet, nats).await?;
                loop {
                    self.publish(nats, &outbox).await?;
                    report_requests(self.service, NAME, None);
                    outbox.batches.clear();
                    if !is_open || self.service.is_stopping() {
                        return Ok(());
                    }
                    let round = gather(&mut inputs, &mut is_open).await;
                    // Going on without the store would skip these lines.
                    stored = self.pack(&round, &mut outbox);
                    if stored.is_err() {
                        return Ok(());
                    }
                }
            },
        )?;
        stored
    }

    fn pack(&self, round: &[Input], outbox: &mut Outbox) -> Result<()> {
        self.service.status().waiting_since = round.first().and_then(|input| input.waiting_since);
        let Some(last) = round.last() else { return Ok(()) };
        let is_past = round.iter().all(|input| input.is_past);
        let mut seal = |bodies: &mut BTreeMap<u32, wire::Body>, is_current| -> Result<()> {
            for (partition, body) in std::mem::take(bodies) {
                let head = Head { shipper: outbox.shipper, number: outbox.next_number, is_current, is_past };
                outbox.batches.push((partition, head.number, wire::seal(head, &body)?.into()));
                outbox.next_number += 1;
            }
            Ok(())
        };
        let (mut bodies, mut began, mut is_full) = (BTreeMap::new(), None, false);
        for (batch, range) in round.iter().flat_map(|input| &input.parcel) {
            for request in range.clone().map(|index| batch.get(index)) {
                if is_full || request.seconds() >= *began.get_or_insert(request.seconds()) + SPAN_S {
                    seal(&mut bodies, false)?;
                    began = Some(request.seconds());
                }
                let client = botbuster_access::client(request.client, self.ipv6_prefix);
                self.service.first_seen.note(&client, request.seconds());
                let body = bodies.entry(partition_of(&client, self.fleet.partitions)).or_default();
                wire::append(body, &request)?;
                is_full = body.is_full();
            }
        }
        seal(&mut bodies, last.backlog_bytes == 0)?;
        round.iter().for_each(|input| self.service.status().count(&input.tally, input.backlog_bytes));
        self.store.change(|| {
            self.store.set_bytes("shipment", &postcard::to_stdvec(outbox)?)?;
            round
                .iter()
                .rev()
                .find_map(|input| input.progress.as_ref())
                .map_or(Ok(()), |progress| progress.save(self.store))
        })
    }

    /// A partition's batches go one after another. One that failed and came later than its successor would be
    /// taken for a repeat.
    async fn publish(&self, nats: &Context, outbox: &Outbox) -> Result<()> {
        let in_turn = async |wanted: u32| -> Result<()> {
            for (partition, number, message) in outbox.batches.iter().filter(|(partition, ..)| *partition == wanted) {
                let mut headers = HeaderMap::new();
                headers.insert(async_nats::header::NATS_MESSAGE_ID, format!("{:x}-{number}", outbox.shipper));
                nats.publish_with_headers(self.fleet.subject(partition), headers, message.to_vec().into())
                    .await?
                    .await?;
            }
            Ok(())
        };
        let partitions: BTreeSet<u32> = outbox.batches.iter().map(|(partition, ..)| *partition).collect();
        try_join_all(partitions.into_iter().map(in_turn)).await.map(drop)
    }
}

async fn gather(inputs: &mut Inputs, is_open: &mut bool) -> Vec<Input> {
    // The connection is served only while this waits asynchronously. Nothing has been taken yet, so
    // losing it here loses no line.
    tokio::time::sleep(Duration::from_millis(5)).await;
    let (began, mut round, mut requests) = (Instant::now(), Vec::new(), 0);
    while requests < ROUND_REQUESTS && began.elapsed() < ROUND {
        match inputs.next(ROUND.saturating_sub(began.elapsed())) {
            Ok(input) => {
                requests += input.len();
                round.push(input);
            }
            Err(why) => {
                *is_open = why == RecvTimeoutError::Timeout;
                break;
            }
        }
    }
    round
}

#[test]
fn an_outbox_of_version_1_opens() {
    let Outbox { shipper, next_number, batches } = postcard::from_bytes(b"\x07\x0a\x01\x03\x09\x02ab").unwrap();
    assert_eq!((shipper, next_number, batches), (7, 10, vec![(3, 9, ByteBuf::from(*b"ab"))]));
}
