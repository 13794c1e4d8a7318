//! How far the log can be relied on to show each request's end, and whether requests get past the gate.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use ahash::AHashMap;

/// A refusal is logged at once. If no line at all has come this long after one, the log has stopped.
const SILENCE: Duration = Duration::from_millis(1500);
/// Lateness is averaged over this many lines. The log is late above the first share, until it is below the second.
const LINES: f64 = 16.0;
const LATE_SHARE: f64 = 0.25;
const TIMELY_SHARE: f64 = 0.05;
/// The operator is told when this many requests have gone unseen, over this long.
const UNSEEN_REQUESTS: u32 = 5;
const UNSEEN_TIME: Duration = Duration::from_secs(10);
/// Requests get past the gate if, within this long, this many served ones did, and this share of all that were served.
const BYPASS_TIME: Duration = Duration::from_secs(45);
const BYPASS_REQUESTS: u64 = 3;
const BYPASS_SHARE: f64 = 0.05;
const MAX_KINDS: usize = 4096;

/// Requests that are likely to be logged alike. Many sites log no pictures, and some of their servers nothing.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Kind {
    pub site: u64,
    pub extension: Option<usize>,
}

/// The requests that the application served in one second.
#[derive(Clone, Copy, Default)]
struct Served {
    asked: u64,
    unasked: u64,
    refused: u64,
}

#[derive(Default)]
pub struct Trust {
    /// When each kind last had a line. One that is missing here is not logged, as far as is known.
    logged: AHashMap<Kind, Instant>,
    late_share: Option<f64>,
    is_late: bool,
    /// The first refusal since the last line.
    unanswered_refusal: Option<Instant>,
    /// The requests since the last line that was matched: when the first came, and how many.
    unseen: Option<(Instant, u32)>,
    served: VecDeque<(Instant, Served)>,
}

impl Trust {
    pub fn will_see(&self, kind: Kind, now: Instant) -> bool {
        !self.is_blind(now) && self.logged.contains_key(&kind)
    }

    pub fn is_blind(&self, now: Instant) -> bool {
        self.is_late || self.unanswered_refusal.is_some_and(|at| now - at >= SILENCE)
    }

    pub fn note_asked(&mut self, is_refused: bool, now: Instant) {
        let (_, requests) = self.unseen.get_or_insert((now, 0));
        *requests = requests.saturating_add(1);
        if is_refused {
            self.unanswered_refusal.get_or_insert(now);
        }
    }

    pub fn note_line(&mut self) {
        self.unanswered_refusal = None;
    }

    pub fn note_match(&mut self, kind: Kind, was_refused: bool, status: u16, is_late: bool, now: Instant) {
        let share = self.late_share.get_or_insert(is_late.into());
        *share += (f64::from(is_late) - *share) / LINES;
        self.is_late = *share > if self.is_late { TIMELY_SHARE } else { LATE_SHARE };
        self.unseen = None;
        // A server may log its refusals in another place than what it serves.
        if !was_refused && (self.logged.len() < MAX_KINDS || self.logged.contains_key(&kind)) {
            self.logged.insert(kind, now);
        }
        if is_served(status) {
            let second = self.this_second(now);
            *if was_refused { &mut second.refused } else { &mut second.asked } += 1;
        }
    }

    pub fn note_unasked(&mut self, status: u16, now: Instant) {
        if is_served(status) {
            self.this_second(now).unasked += 1;
        }
    }

    /// A request from the time `at` has had no line.
    pub fn note_lost(&mut self, kind: Kind, at: Instant) {
        if self.logged.get(&kind).is_some_and(|&last| last < at) {
            self.logged.remove(&kind);
        }
    }

    fn this_second(&mut self, now: Instant) -> &mut Served {
        if self.served.back().is_none_or(|&(began, _)| now - began >= Duration::from_secs(1)) {
            self.served.retain(|&(began, _)| now - began < BYPASS_TIME);
            return &mut self.served.push_back_mut((now, Served::default())).1;
        }
        let last = self.served.len() - 1;
        &mut self.served[last].1
    }

    /// The cause and the cure, if the governor cannot see.
    pub fn blindness(&self, now: Instant) -> Option<String> {
        let is_unseen =
            self.unseen.is_some_and(|(since, requests)| requests >= UNSEEN_REQUESTS && now - since >= UNSEEN_TIME);
        let cause = match (is_unseen, self.is_late) {
            (true, _) => {
                "the log does not show the requests that the gate is asked about. Follow the log that the server writes them to, with the same client addresses"
            }
            (false, true) => "the log's lines come late. Turn off its buffering, and check its time zone",
            (false, false) => return None,
        };
        Some(format!(
            "the governor lets every request by, since {cause}. To do without it, set governor = false in [gate]"
        ))
    }

    /// The cause and the cure, if requests get past the gate.
    pub fn bypass(&self, now: Instant) -> Option<String> {
        let recent = || self.served.iter().filter(|(began, _)| now - *began < BYPASS_TIME).map(|(_, served)| served);
        let [asked, unasked, refused] =
            [|one: &Served| one.asked, |one: &Served| one.unasked, |one: &Served| one.refused]
                .map(|part| recent().map(part).sum::<u64>());
        let all = asked + unasked + refused;
        let is_much = |part: u64| part >= BYPASS_REQUESTS && part as f64 >= BYPASS_SHARE * all as f64;
        let cause = match (is_much(refused), is_much(unasked), asked + refused) {
            (true, ..) => {
                "requests that the gate held were served. Its answers come too late, or the server does not obey them: check the recipe, and the machine's load"
            }
            (_, true, 0) => {
                "the log shows requests that the gate was never asked about. Add its recipe to the server, and reload that"
            }
            (_, true, _) => {
                "the log shows requests that the gate was never asked about. Check that every site and location has the recipe, that the log names the same clients, and that the gate is not overloaded"
            }
            _ => return None,
        };
        Some(cause.into())
    }
}

/// A redirect or a refusal may be given before the server asks the gate.
fn is_served(status: u16) -> bool {
    matches!(status, 200..300 | 304)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: Kind = Kind { site: 1, extension: None };
    const PICTURE: Kind = Kind { site: 1, extension: Some(3) };

    #[test]
    fn only_what_the_log_has_shown_in_time_is_relied_on() {
        let (mut trust, start) = (Trust::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        assert!(!trust.will_see(PAGE, at(0)));
        trust.note_match(PAGE, false, 200, false, at(0));
        assert!(trust.will_see(PAGE, at(100)) && !trust.will_see(PICTURE, at(100)));

        trust.note_asked(true, at(100));
        assert!(trust.will_see(PAGE, at(101)) && !trust.will_see(PAGE, at(102)), "a refusal had no line");
        trust.note_line();
        (0..8).for_each(|_| trust.note_match(PAGE, false, 200, true, at(103)));
        assert!(!trust.will_see(PAGE, at(103)) && trust.blindness(at(103)).unwrap().contains("buffering"));
        (0..50).for_each(|_| trust.note_match(PAGE, false, 200, false, at(104)));
        assert!(trust.will_see(PAGE, at(104)) && trust.blindness(at(104)).is_none());

        trust.note_lost(PAGE, at(103));
        assert!(trust.will_see(PAGE, at(140)), "a later one had its line");
        trust.note_lost(PAGE, at(105));
        assert!(!trust.will_see(PAGE, at(140)));
    }
}
