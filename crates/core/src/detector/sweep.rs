//! Moves the window on: old requests become the calm past, and silent botnets end.

use super::event::Event;
use super::{Detector, WINDOW_S};

/// A botnet ends when none of its members has been heard for this long.
const SILENCE_S: u32 = 600;
/// How many ended botnets are remembered.
const MAX_ENDED: usize = 256;

impl Detector {
    pub(super) fn sweep(&mut self, now: u32) {
        if let Some(last_seen) = self.cases.iter().map(|case| case.last_seen).max() {
            self.tainted = self.cases.iter().map(|case| case.earliest_arrival).min().unwrap_or(0)..last_seen + 1;
            self.end_silent_cases(now);
        }
        self.judge_refused(now);
        self.judge_throwaways(now);
        let Self { roster, past, cases, tainted, .. } = self;
        // Requests can lie ahead of the present when the log's time has gone back.
        let expired = |event: &Event| event.time.abs_diff(now) > WINDOW_S;
        let leaving = roster.records.values().filter(|record| record.events.first().is_some_and(expired)).count();
        past.begin_sweep();
        roster.retain(|client, record| {
            if let Some(id) = record.botnet {
                return cases.iter().any(|case| case.id == id);
            }
            let old = record.events.iter().take_while(|event| expired(event)).count();
            // Nothing is learned from the time of an attack: some of its bots were never caught.
            let calm = record.events[..old].iter().take_while(|event| !tainted.contains(&event.time)).count();
            if calm > 0 && past.wants(client, record.rank, leaving) {
                past.learn(client, &record.events[..calm]);
            }
            record.events.drain(..old);
            !record.events.is_empty()
        });
    }

    fn end_silent_cases(&mut self, now: u32) {
        for case in self.cases.extract_if(.., |case| case.last_seen.abs_diff(now) > SILENCE_S) {
            self.witnesses.retain(|(_, id)| *id != case.id);
            self.ended.push(case.describe(&self.names, &self.traffic, true));
        }
        self.ended.drain(..self.ended.len().saturating_sub(MAX_ENDED));
    }
}
