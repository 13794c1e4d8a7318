//! When clocks go back, an hour of local times occurs twice. The lines around a request show which is meant.
//!
//! Lines are parsed on many cores, each with the earlier reading. This then goes through them in the file's order.

use crate::batch::Batch;
use crate::reorder::JITTER_MICROS;
use crate::unsorted::LATE_MICROS;

/// A step back is one late line if any of so many next lines carries on from before it.
const LINES_AHEAD: usize = 2;

#[derive(Default)]
pub struct RepeatedHour {
    /// The time of the last request that was in its place.
    previous: Option<i64>,
    /// Minutes passed before it, so the next request may as well come minutes later.
    is_quiet: bool,
    is_in_second_hour: bool,
    is_newest_first: bool,
}

/// A time's earlier reading, and how much later the other is. That is 0 if it has no other.
#[derive(Clone, Copy)]
struct Reading {
    earlier: i64,
    shift: i64,
}

impl RepeatedHour {
    /// Takes the requests of the next block. `now` is in microseconds.
    pub fn settle(&mut self, batches: &mut [Batch], now: impl FnOnce() -> i64) {
        if batches.iter().all(|batch| batch.repeated.is_empty()) {
            let last = batches.iter().rfind(|batch| !batch.is_empty());
            self.previous = last.map(|batch| batch.micros(batch.len() - 1)).or(self.previous);
            return;
        }
        let mut readings = Vec::new();
        for batch in batches.iter_mut() {
            let start = readings.len();
            readings.extend(batch.times_from(0).map(|earlier| Reading { earlier, shift: 0 }));
            batch.repeated.drain(..).for_each(|(index, shift)| readings[start + index].shift = shift);
        }
        let mut times = self.choose(&readings, now()).into_iter();
        batches.iter_mut().for_each(|batch| batch.set_times(&mut times));
    }

    fn choose(&mut self, readings: &[Reading], now: i64) -> Vec<i64> {
        let steps = readings.windows(2).map(|pair| (pair[1].earlier - pair[0].earlier).signum());
        // One line shows no direction, so a short block keeps that of the last.
        self.is_newest_first = match steps.sum::<i64>() {
            -1..=1 => self.is_newest_first,
            trend => trend < 0,
        };
        let is_newest_first = self.is_newest_first;
        let choose = |(place, &Reading { earlier, shift }): (usize, &Reading)| {
            let ahead = &readings[place + 1..];
            let is_live = (-LATE_MICROS..shift).contains(&(now - earlier - shift));
            let is_later = match self.previous.map(|previous| (previous, previous - earlier)) {
                _ if shift == 0 => false,
                None => begins_in_second_hour(&readings[place..], is_newest_first, is_live),
                Some((_, back)) if back <= LATE_MICROS => false,
                Some((_, back)) if back >= shift - LATE_MICROS => true,
                Some((_, back)) if is_newest_first => back > shift / 2,
                Some((_, back)) if ahead.is_empty() => {
                    back >= shift / 2 || is_live || self.is_quiet || self.is_in_second_hour
                }
                Some((previous, _)) if ahead.iter().take(LINES_AHEAD).any(|next| next.follows(previous)) => {
                    return earlier;
                }
                Some(_) => true,
            };
            let time = if is_later { earlier + shift } else { earlier };
            self.is_in_second_hour = is_later;
            self.is_quiet = self.previous.replace(time).is_some_and(|previous| time - previous > LATE_MICROS);
            time
        };
        readings.iter().enumerate().map(choose).collect()
    }
}

impl Reading {
    fn follows(&self, time: i64) -> bool {
        [self.earlier, self.earlier + self.shift]
            .iter()
            .any(|own| (-JITTER_MICROS..=LATE_MICROS).contains(&(own - time)))
    }
}

/// For a log whose first time has two readings. The second hour `is_live` if it was within the last hour.
fn begins_in_second_hour(readings: &[Reading], is_newest_first: bool, is_live: bool) -> bool {
    let within = readings.iter().take_while(|reading| reading.shift > 0).count();
    let mut steps = readings[..within].windows(2).map(|pair| pair[1].earlier - pair[0].earlier);
    if is_newest_first {
        return steps.any(|step| step > LATE_MICROS);
    }
    let shows_the_change = steps.any(|step| step < -LATE_MICROS);
    !shows_the_change && (within < readings.len() || is_live)
}

#[test]
fn a_live_log_is_in_the_hour_that_it_is_now() {
    const MINUTE: i64 = 60_000_000;
    // The clocks go back at minute 60.
    let read = |previous: Option<i64>, minute: i64, now: i64| {
        let mut hour = RepeatedHour { previous: previous.map(|previous| previous * MINUTE), ..RepeatedHour::default() };
        hour.choose(&[Reading { earlier: minute * MINUTE, shift: 60 * MINUTE }], now * MINUTE)[0] / MINUTE
    };
    assert_eq!([read(None, 20, 20), read(None, 20, 80), read(None, 40, 70), read(None, 20, 9000)], [20, 80, 40, 20]);
    assert_eq!([read(Some(50), 30, 90), read(Some(50), 30, 50)], [90, 30]);
}
