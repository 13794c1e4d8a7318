//! Puts the batches of many servers into one order of time, each once, whatever their clocks say.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use botbuster_logs::{Batch, Request, Tally};

use super::wire::Head;
use crate::feed::{Cursors, Input, Progress};

/// A batch waits this long for other servers' lines of the same time.
const PATIENCE: Duration = Duration::from_secs(2);
/// It waits up to this long for a server that is still sending older ones.
const MOST_PATIENCE: Duration = Duration::from_secs(10);
const MAX_HELD: usize = 1_000_000;
/// A clock that differs from the others' by more than this is corrected.
const SKEW_S: i64 = 8;
/// The detector takes lines this late as they are. Later ones are moved up, or past its window dropped.
const LATE_S: i64 = 50;
const USELESS_S: i64 = 300;
/// If everything has been useless for this long, it is the present that is wrong.
const DOUBT: Duration = Duration::from_secs(20);
/// A server that has been silent this long has no say in what time it is.
const VOICE_S: i64 = 120;

struct Held {
    head: Head,
    sequence: u64,
    batch: Batch,
    /// Its median time, which one absurd line does not move.
    time: i64,
    arrived: Instant,
}

/// One shipper's batches for one partition.
struct Lane {
    held: VecDeque<Held>,
    number: u64,
    newest: i64,
    heard: Instant,
}

/// How far a shipper's log is ahead of NATS's clock, and when by that clock this was seen.
struct Lead {
    seconds: i64,
    seen_at: i64,
}

pub struct Sequencer {
    /// Its `sequences` are past everything that was received, held or not.
    pub cursors: Cursors,
    lanes: BTreeMap<(u64, u32), Lane>,
    /// By shipper.
    leads: BTreeMap<u64, Lead>,
    held: usize,
    present: Option<(i64, Instant)>,
    /// Requests that came too late to be used.
    pub dropped: u64,
}

impl Sequencer {
    pub fn new(cursors: Cursors) -> Self {
        Self { cursors, lanes: BTreeMap::new(), leads: BTreeMap::new(), held: 0, present: None, dropped: 0 }
    }

    /// `published` is NATS's time of the message, in seconds since 1970. Returns whether the batch is new.
    pub fn push(
        &mut self,
        (head, batch): (Head, Batch),
        (partition, sequence): (u32, u64),
        published: i64,
        now: Instant,
    ) -> bool {
        let taken = self.cursors.taken.get(&head.shipper).and_then(|numbers| numbers.get(&partition)).copied();
        let new_lane = || Lane { held: VecDeque::new(), number: taken.unwrap_or(0), newest: 0, heard: now };
        let lane = self.lanes.entry((head.shipper, partition)).or_insert_with(new_lane);
        if head.number <= lane.number || batch.is_empty() {
            return false;
        }
        let mut times: Vec<i64> = batch.iter().map(|request| request.seconds()).collect();
        let (_, &mut time, _) = times.select_nth_unstable(batch.len() / 2);
        if head.is_current {
            self.leads.insert(head.shipper, Lead { seconds: time - published, seen_at: published });
        }
        (lane.number, lane.newest, lane.heard, self.held) = (head.number, time, now, self.held + batch.len());
        lane.held.push_back(Held { head, sequence, batch, time, arrived: now });
        true
    }

    /// The log's time of what was last released.
    pub fn present(&self) -> Option<i64> {
        self.present.map(|(time, _)| time)
    }

    pub fn is_full(&self) -> bool {
        self.held > MAX_HELD
    }

    /// Seconds to add to each shipper's times. The fleet's time is the median one, and of two
    /// medians the one nearer to NATS's own.
    fn corrections(&self) -> BTreeMap<u64, i64> {
        let latest = self.leads.values().map(|lead| lead.seen_at).max().unwrap_or(0);
        let mut leads: Vec<i64> =
            self.leads.values().filter(|lead| latest - lead.seen_at < VOICE_S).map(|lead| lead.seconds).collect();
        leads.sort_unstable();
        let middle = leads.get(leads.len().saturating_sub(1) / 2..=leads.len() / 2).unwrap_or_default();
        let common = middle.iter().copied().min_by_key(|lead| lead.abs()).unwrap_or(0);
        self.leads
            .iter()
            .map(|(&shipper, lead)| (shipper, common - lead.seconds))
            .filter(|(_, by)| by.abs() > SKEW_S)
            .collect()
    }

    /// The requests that have waited long enough, in order of time.
    pub fn release(&mut self, now: Instant) -> Option<Input> {
        let corrections = self.corrections();
        let correction = |shipper: &u64| corrections.get(shipper).copied().unwrap_or(0);
        let present = self.present.filter(|(_, moved)| now - *moved < DOUBT).map(|(time, _)| time);
        let is_sending = |lane: &Lane| now - lane.heard < PATIENCE;
        let sending = self
            .lanes
            .iter()
            .filter(|(_, lane)| is_sending(lane))
            .map(|((shipper, _), lane)| lane.newest + correction(shipper));
        let horizon = sending.filter(|&time| present.is_none_or(|present| time >= present - LATE_S)).min();
        let is_due = |shipper, held: &Held| match now - held.arrived {
            waited if waited >= MOST_PATIENCE => true,
            waited => {
                (waited >= PATIENCE || self.is_full())
                    && horizon.is_none_or(|time| held.time + correction(shipper) <= time + SKEW_S)
            }
        };
        // Whatever is older than a batch that is due goes with it.
        let due = self.lanes.iter().flat_map(|((shipper, _), lane)| {
            lane.held.iter().filter(move |held| is_due(shipper, held)).map(move |held| held.time + correction(shipper))
        });
        let earliest = || {
            self.lanes
                .iter()
                .filter_map(|((shipper, _), lane)| Some(lane.held.front()?.time + correction(shipper)))
                .min()
        };
        let until = due.max().or_else(|| earliest().filter(|_| self.is_full()))?;

        let mut going = Vec::new();
        for ((shipper, partition), lane) in &mut self.lanes {
            let count =
                lane.held.iter().rposition(|held| held.time + correction(shipper) <= until).map_or(0, |last| last + 1);
            for held in lane.held.drain(..count) {
                self.cursors.taken.entry(*shipper).or_default().insert(*partition, held.head.number);
                self.held -= held.batch.len();
                going.push((correction(shipper), held));
            }
        }
        let batch = self.merge(&going, present);
        if !batch.is_empty() {
            self.present = Some((present.map_or(until, |present| present.max(until)), now));
        }
        let mut cursors = self.cursors.clone();
        for ((_, partition), held) in self.lanes.iter().filter_map(|(key, lane)| Some((key, lane.held.front()?))) {
            cursors.sequences.entry(*partition).and_modify(|next| *next = held.sequence.min(*next));
        }
        let count = batch.len();
        Some(Input {
            parcel: vec![(Arc::new(batch), 0..count)],
            tally: Tally::default(),
            is_past: going.iter().all(|(_, held)| held.head.is_past),
            waiting_since: going.iter().map(|(_, held)| held.arrived + PATIENCE).min(),
            backlog_bytes: 0,
            progress: Some(Progress::Fleet(cursors)),
        })
    }

    fn merge(&mut self, going: &[(i64, Held)], present: Option<i64>) -> Batch {
        let mut requests: Vec<Request<'_>> = Vec::new();
        for (correction, held) in going {
            if present.is_some_and(|present| held.time + correction < present - USELESS_S) {
                self.dropped += held.batch.len() as u64;
                continue;
            }
            let earliest = present.map_or(i64::MIN, |present| (present - LATE_S).saturating_mul(1_000_000));
            let moved = |micros: i64| micros.saturating_add(correction.saturating_mul(1_000_000)).max(earliest);
            requests.extend(held.batch.iter().map(|request| Request { micros: moved(request.micros), ..request }));
        }
        requests.sort_by_key(|request| request.micros);
        let mut batch = Batch::default();
        requests.iter().for_each(|request| batch.push(request));
        batch
    }
}

#[cfg(test)]
mod tests {
    use botbuster_logs::Peer;

    use super::*;

    const NOON: i64 = 1_772_452_800;

    /// Three servers send a line a second for a minute, and each batch twice. Returns the times that come out.
    fn released(third: impl Fn(i64) -> Option<(i64, bool)>) -> Vec<i64> {
        let (mut sequencer, start, mut times) = (Sequencer::new(Cursors::default()), Instant::now(), Vec::new());
        for second in 0..60 {
            let now = start + Duration::from_secs(second as u64);
            for shipper in [0, 1, 2, 0, 1, 2] {
                let Some((time, is_current)) = (if shipper == 2 { third(second) } else { Some((second, true)) }) else {
                    continue;
                };
                let (mut batch, client) = (Batch::default(), Peer::Name("a"));
                batch.push(&Request::new((NOON + time) * 1_000_000, client, b"", b""));
                sequencer.push(
                    (Head { shipper, number: second as u64 + 1, is_current, is_past: false }, batch),
                    (0, 0),
                    NOON + second,
                    now,
                );
            }
            let parcel = sequencer.release(now).map(|input| input.parcel).unwrap_or_default();
            times.extend(parcel.iter().flat_map(|(batch, _)| batch.iter().map(|request| request.seconds() - NOON)));
        }
        times
    }

    #[test]
    fn cursors_of_version_1_open() {
        let cursors: Cursors =
            serde_json::from_str(r#"{"stream_birth":1,"sequences":{"2":3},"taken":{"4":{"2":5}}}"#).unwrap();
        assert_eq!((cursors.stream_birth, cursors.sequences[&2], cursors.taken[&4][&2]), (1, 3, 5));
    }

    #[test]
    fn a_wrong_clock_is_corrected_and_no_batch_counts_twice() {
        for error in [0, 3600, -86_400] {
            assert_eq!(
                released(|second| Some((second + error, true))),
                (0..58).flat_map(|second| [second; 3]).collect::<Vec<_>>()
            );
        }
    }

    #[test]
    fn a_server_that_is_silent_or_far_behind_stalls_nobody() {
        let others: Vec<i64> = (0..58).flat_map(|second| [second; 2]).collect();
        assert_eq!(released(|_| None), others);
        assert_eq!(released(|second| (second > 10).then_some((second - 3000, false))), others);
    }
}
