//! The requests of the last few minutes, by the second in which they reached us.

use std::collections::VecDeque;

use botbuster_logs::handling::Group;

use crate::incident::{ByGroup, Load};
use crate::state::{Present, Stretch};

const KEPT_S: i64 = 300;
const MINUTE_S: i64 = 60;
/// The present rate is the mean of at least this many seconds, and at most that many.
const SHORTEST_S: i64 = 5;
const LONGEST_S: i64 = 120;
/// With fewer requests than this, one more failure would change the answer.
const TELLING_REQUESTS: u64 = 20;

#[derive(Default)]
pub struct Second {
    at: i64,
    pub load: Load,
    pub groups: ByGroup,
    /// The first and the last of its lines' own times.
    span: Option<(i64, i64)>,
}

impl Second {
    pub fn add(&mut self, time: i64, load: Load) {
        self.load += load;
        self.span = Some(self.span.map_or((time, time), |(first, last)| (first.min(time), last.max(time))));
    }
}

pub struct Pulse {
    began: i64,
    seconds: VecDeque<Second>,
}

impl Pulse {
    pub fn new(now: i64) -> Self {
        Self { began: now, seconds: VecDeque::new() }
    }

    pub fn second(&mut self, now: i64) -> &mut Second {
        self.seconds.retain(|second| (now - KEPT_S..=now).contains(&second.at));
        if self.seconds.back().is_none_or(|last| last.at != now) {
            self.seconds.push_back(Second { at: now, ..Second::default() });
        }
        let last = self.seconds.len() - 1;
        &mut self.seconds[last]
    }

    pub fn present(&self, now: i64) -> Present {
        let last = |seconds: i64| self.seconds.iter().filter(move |second| (now - seconds..now).contains(&second.at));
        // A server that buffers its log is silent between two writes, and that is no lull. A backlog has no silence.
        let (mut buffered, mut heard) = (0, self.began);
        for (at, (first, last)) in last(KEPT_S).filter_map(|second| Some((second.at, second.span?))) {
            buffered = buffered.max((last - first).min(at - heard));
            heard = at;
        }
        let window = (2 * buffered).clamp(SHORTEST_S, LONGEST_S);
        let requests: u64 = last(window).map(|second| second.load.requests).sum();
        let rate = (now - self.began > window).then_some(requests as f64 / window as f64);
        let stretch = |is_enough: &dyn Fn(&Stretch) -> bool| {
            let mut stretch = Stretch::default();
            for second in last(MINUTE_S).rev() {
                if now - second.at > window && is_enough(&stretch) {
                    return Stretch { seconds: stretch.seconds.max(window), ..stretch };
                }
                stretch.seconds = now - second.at;
                stretch.load += second.load;
                stretch.groups += second.groups;
            }
            Stretch { seconds: MINUTE_S, ..stretch }
        };
        Present {
            rate,
            latest: stretch(&|so_far| so_far.load.requests >= TELLING_REQUESTS),
            of_earlier_visitors: stretch(&|so_far| so_far.groups[Group::EarlierVisitors].all() >= TELLING_REQUESTS),
            minute: stretch(&|_| false),
            ..Present::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 100 requests a second up to second 200, which are written every `flush` seconds. Gives the rate at each second.
    fn rates(flush: i64) -> Vec<Option<f64>> {
        let mut pulse = Pulse::new(0);
        let at = |now: i64| {
            let written = (now - flush + 1..=now).filter(|_| now % flush == 0 && (1..=200).contains(&now));
            written.for_each(|time| {
                (0..100).for_each(|_| pulse.second(now).add(time, Load { requests: 1, ..Load::default() }))
            });
            pulse.present(now).rate
        };
        (0..400).map(at).collect()
    }

    #[test]
    fn the_rate_is_unknown_at_first_and_falls_within_five_seconds() {
        let rates = rates(1);
        assert_eq!(
            [5, 6, 201, 203, 206].map(|second| rates[second]),
            [None, Some(100.0), Some(100.0), Some(60.0), Some(0.0)]
        );
    }

    #[test]
    fn the_silence_of_a_buffered_log_is_no_lull() {
        let rates = rates(20);
        assert!(rates[41..220].iter().all(|rate| rate.is_some_and(|rate| rate > 50.0)), "{rates:?}");
        assert_eq!(rates[240], Some(0.0));
    }
}
