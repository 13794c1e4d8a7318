//! The log's time, from lines that may be late, early or absurd.
//!
//! A line far from the present is held until the lines after it show whether time really jumped.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

/// A line may be this far ahead of, or behind, the present and be accepted at once.
const AHEAD_S: u32 = 10;
const BEHIND_S: u32 = 60;
/// Lines that vote on a jump: up to four absurd ones in a row are outvoted.
const VOTERS: usize = 9;
/// A log that has fallen silent votes with as few as this.
const MIN_VOTERS: usize = 3;
/// Time goes back for this many late lines in a row. An overloaded server writes shorter runs of them, and each
/// step back and forth would cost a decision.
const RESTART_LINES: usize = 2048;
/// A line this far from its neighbours is absurd even when nothing else speaks against it.
const ABSURD_S: u32 = 30 * 86_400;

#[derive(Serialize, Deserialize)]
pub struct Clock<T> {
    now: Option<u32>,
    pub held: VecDeque<(u32, T)>,
    /// How many of the first held lines are known to be late.
    late: usize,
}

impl<T> Clock<T> {
    pub fn new(now: Option<u32>) -> Self {
        Self { now, held: VecDeque::new(), late: 0 }
    }

    pub fn now(&self) -> Option<u32> {
        self.now
    }

    /// Takes a line's time if it needs no vote. Otherwise the line must be [`Self::hold`]en.
    pub fn accept(&mut self, time: u32) -> bool {
        self.held.is_empty() && self.step_to(time)
    }

    pub fn hold(&mut self, time: u32, line: T) {
        self.held.push_back((time, line));
    }

    /// The oldest held line, with the time that it counts at, once that is known or `forced`.
    /// The present `is_guess` if silence led to it, and no line.
    pub fn release(&mut self, forced: bool, is_guess: bool) -> Option<(u32, T)> {
        let time = self.held.front()?.0;
        let counts_at = if self.step_to(time) {
            time
        } else if forced || self.held.len() >= VOTERS {
            let may_go_back = is_guess || self.is_restart(forced)?;
            self.vote(time, may_go_back)
        } else {
            return None;
        };
        self.late = self.late.saturating_sub(1);
        self.held.pop_front().map(|(_, line)| (counts_at, line))
    }

    /// Whether the held lines are too few to show that time has jumped ahead, as one with a wrong date does not.
    pub fn is_unconfirmed_jump(&self) -> bool {
        self.held.len() < MIN_VOTERS
            && self.held.front().zip(self.now).is_some_and(|(&(time, _), now)| time > now + BEHIND_S)
    }

    /// Moves on without a line.
    pub fn advance(&mut self, time: u32) {
        self.now = self.now.map(|now| now.max(time));
    }

    fn step_to(&mut self, time: u32) -> bool {
        let near = self.now.is_some_and(|now| time <= now + AHEAD_S && now <= time + BEHIND_S);
        if near {
            self.advance(time);
        }
        near
    }

    /// Whether the held lines begin an earlier log, and are not just slow requests. `None` until more lines tell.
    fn is_restart(&mut self, forced: bool) -> Option<bool> {
        let Some(now) = self.now else { return Some(false) };
        self.late += self.held.range(self.late..).take_while(|&&(time, _)| time + BEHIND_S < now).count();
        if self.late >= RESTART_LINES || self.late < self.held.len() {
            return Some(self.late >= RESTART_LINES);
        }
        forced.then(|| self.held.iter().take(VOTERS).all(|&(time, _)| time + super::WINDOW_S <= now))
    }

    fn vote(&mut self, time: u32, may_go_back: bool) -> u32 {
        let mut times: Vec<u32> = self.held.iter().take(VOTERS).map(|&(time, _)| time).collect();
        times.sort_unstable();
        let median = times[(times.len() - 1) / 2];
        let early = time > median + BEHIND_S;
        let absurd = time.abs_diff(median) > ABSURD_S;
        let now = match self.now {
            None if early || absurd => median,
            None => time,
            Some(now) if times.len() < MIN_VOTERS && time.abs_diff(now) > ABSURD_S => now,
            Some(now) if time > now && !early => time,
            // Time goes back only when all agree: a log that was joined in the wrong order.
            Some(now) if may_go_back && times.len() >= VOTERS && times[VOTERS - 1] + BEHIND_S < now && !absurd => {
                self.late = 0;
                time
            }
            Some(now) => now,
        };
        self.now = Some(now);
        if time <= now && now - time < super::WINDOW_S { time } else { now }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accepted_times(times: &[u32]) -> Vec<u32> {
        let (mut clock, mut out) = (Clock::new(None), Vec::new());
        for (index, &time) in times.iter().enumerate() {
            clock.hold(time, ());
            out.extend(std::iter::from_fn(|| clock.release(index + 1 == times.len(), false)).map(|line| line.0));
        }
        out
    }

    #[test]
    fn an_absurd_time_anywhere_counts_as_the_present() {
        for place in 0..30 {
            for absurd in [0, 3_900_000_000] {
                let mut times = vec![1_700_000_000; 30];
                times[place] = absurd;
                assert_eq!(accepted_times(&times), [1_700_000_000; 30], "{absurd} at {place}");
            }
        }
    }

    #[test]
    fn gaps_slow_logs_and_restarts_are_believed() {
        let gap = (1000..1020).chain(900_000..900_020).collect();
        let slow = (1..40).map(|n| n * 3600).collect();
        let restart = (900_000..900_020).chain(1000..1020).collect();
        let cases: [Vec<u32>; 3] = [gap, slow, restart];
        for times in cases {
            assert_eq!(accepted_times(&times), times);
        }
    }
}
