//! Reads the ways in which logs and spreadsheets write a time.

use std::ops::Range;

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use crate::fields::Reason;
use crate::time_shape::{MONTHS, is_unsigned_zone};

pub const AMBIGUOUS: Reason = "its date could be day/month or month/day: say which with --date-order dmy or mdy";
const UNREADABLE: Reason = "its time cannot be read";
const NO_SECONDS: Reason = "its time has no seconds (a spreadsheet drops them unless the column's format shows them)";
const UNKNOWN_ZONE: Reason =
    "its time zone is an abbreviation, which several zones may share: name it with --time-zone";
/// A spreadsheet counts days from 30 December 1899. These are the years 1995 to 2064.
const SERIAL_DAYS: Range<i64> = 35_000..60_000;
const SERIAL_START: Date = Date::constant(1899, 12, 30);
const MINUTE_MICROS: i64 = 60_000_000;

#[derive(Clone)]
pub struct TimeReader {
    /// The zone of a time that gives none; the machine's own if `None`.
    zone: Option<TimeZone>,
    /// The machine's own, once it has been needed.
    system_zone: Option<TimeZone>,
    /// Whether `02/03/2026` is in March.
    pub day_first: Option<bool>,
    /// Most lines repeat the time of the one before, or all of it but the seconds.
    last: LastTime,
}

#[derive(Clone, Default)]
struct LastTime {
    text: Vec<u8>,
    utc: bool,
    micros: i64,
    repeats_after: i64,
    /// Where its seconds and their fraction stand in `text`.
    seconds: Option<Range<usize>>,
}

impl LastTime {
    /// The time of `text`, if that is in the same minute.
    fn in_same_minute(&self, text: &[u8]) -> Option<i64> {
        let Range { start, end } = self.seconds.clone().filter(|_| text.len() == self.text.len())?;
        let is_same = text[..start] == self.text[..start] && text[end..] == self.text[end..];
        let within = seconds(&text[start..end]).filter(|_| is_same)?;
        Some(self.micros - self.micros.rem_euclid(MINUTE_MICROS) + within)
    }
}

#[derive(Clone, Copy, Default)]
struct Number {
    value: i32,
    digits: usize,
}

/// The numbers and words of a time, in order.
#[derive(Default)]
struct Parts {
    numbers: [Number; 6],
    count: usize,
    month_name: Option<i32>,
    micros: i32,
    offset: Option<i32>,
    afternoon: Option<bool>,
    dotted: bool,
    unknown_zone: bool,
}

impl TimeReader {
    pub fn new(zone: Option<TimeZone>, day_first: Option<bool>) -> Self {
        Self { zone, system_zone: None, day_first, last: LastTime::default() }
    }

    /// Microseconds since 1970. `utc` says that a time with no zone is UTC. Of a local time that occurs twice, it is
    /// the earlier.
    pub fn read(&mut self, text: &[u8], utc: bool) -> Result<i64, Reason> {
        if text.is_empty() || text.len() > 64 {
            return Err(UNREADABLE);
        }
        if self.last.text != text || self.last.utc != utc {
            match self.last.in_same_minute(text).filter(|_| self.last.utc == utc) {
                Some(micros) => self.last.micros = micros,
                None => self.read_anew(text, utc)?,
            }
            self.last.text.clear();
            self.last.text.extend_from_slice(text);
        }
        Ok(self.last.micros)
    }

    /// How much later the time that was last read occurs again, since the clocks go back. Nearly always 0.
    pub fn repeats_after(&self) -> i64 {
        self.last.repeats_after
    }

    fn read_anew(&mut self, text: &[u8], utc: bool) -> Result<(), Reason> {
        let [earlier, later] = match epoch(text) {
            Some(micros) => [micros; 2],
            None => {
                let parts = Parts::new(text).or_else(|| Parts::new(serial(text)?.as_bytes()));
                self.calendar(&parts.ok_or(UNREADABLE)?, utc)?
            }
        };
        let are_its_seconds = |span: &Range<usize>| seconds(&text[span.clone()]) == Some(earlier % MINUTE_MICROS);
        self.last.seconds = seconds_span(text).filter(are_its_seconds);
        (self.last.micros, self.last.repeats_after, self.last.utc) = (earlier, later - earlier, utc);
        Ok(())
    }

    /// Whether `text` gives its day and month as numbers, before the year.
    pub fn needs_order(text: &[u8]) -> bool {
        Parts::new(text)
            .is_some_and(|parts| parts.month_name.is_none() && parts.count == 6 && parts.numbers[0].digits <= 2)
    }

    /// The order of day and month that `text` proves, if it does.
    pub fn proven_order(text: &[u8]) -> Option<bool> {
        let [first, second, ..] = Parts::new(text).filter(|_| Self::needs_order(text))?.values();
        ((first > 12) != (second > 12)).then_some(first > 12)
    }

    /// The earlier reading and the later, which differ only when the clocks go back.
    fn calendar(&mut self, parts: &Parts, utc: bool) -> Result<[i64; 2], Reason> {
        let values = parts.values();
        let year_first = parts.numbers[0].digits == 4;
        let ((year, month, day), clock) = match (parts.month_name, &values[..parts.count]) {
            (Some(month), &[year, day, h, m, s]) if year_first => ((year, month, day), [h, m, s]),
            (Some(month), &[day, h, m, s, year]) if parts.numbers[4].digits == 4 => ((year, month, day), [h, m, s]),
            (Some(month), &[day, year, h, m, s]) => ((year, month, day), [h, m, s]),
            (None, &[year, month, day, h, m, s]) if year_first => ((year, month, day), [h, m, s]),
            (None, &[a, b, year, h, m, s]) => {
                let evident = (a > 12 || b > 12 || a == b).then_some(a >= b);
                // Only day-first countries write dots.
                let day_first = self.day_first.or(evident).or(parts.dotted.then_some(true)).ok_or(AMBIGUOUS)?;
                (if day_first { (year, b, a) } else { (year, a, b) }, [h, m, s])
            }
            (None, [_, _, _, _, _]) => return Err(NO_SECONDS),
            _ => return Err(UNREADABLE),
        };
        let hour = parts.afternoon.map_or(clock[0], |afternoon| clock[0] % 12 + 12 * i32::from(afternoon));
        let small = |value: i32| i8::try_from(value).map_err(|_| UNREADABLE);
        let year = if year < 100 { 1970 + (year + 30) % 100 } else { year };
        let date = Date::new(year as i16, small(month)?, small(day)?).map_err(|_| UNREADABLE)?;
        let second = if clock[2] == 60 { 59 } else { clock[2] };
        let time =
            Time::new(small(hour)?, small(clock[1])?, small(second)?, parts.micros * 1000).map_err(|_| UNREADABLE)?;
        let civil = DateTime::from_parts(date, time);
        let stamps = match (parts.offset.or(utc.then_some(0)), &self.zone) {
            (Some(offset), _) => {
                Offset::from_seconds(offset).and_then(|offset| offset.to_timestamp(civil)).map(|stamp| [stamp; 2])
            }
            (None, Some(zone)) => in_zone(zone, civil),
            (None, None) if parts.unknown_zone => return Err(UNKNOWN_ZONE),
            (None, None) => in_zone(self.system_zone.get_or_insert_with(TimeZone::system), civil),
        };
        Ok(stamps.map_err(|_| UNREADABLE)?.map(|stamp| stamp.as_microsecond()))
    }
}

fn in_zone(zone: &TimeZone, civil: DateTime) -> Result<[jiff::Timestamp; 2], jiff::Error> {
    let readings = zone.to_ambiguous_timestamp(civil);
    match readings.offset() {
        AmbiguousOffset::Fold { .. } => Ok([readings.earlier()?, readings.later()?]),
        // A time that the clocks skipped comes from one that has not been put forward yet.
        _ => Ok([readings.compatible()?; 2]),
    }
}

/// Where the seconds of the last `:MM:SS` stand in `text`, with their fraction.
fn seconds_span(text: &[u8]) -> Option<Range<usize>> {
    let minutes = text.windows(6).rposition(|six| six[0] == b':' && six[3] == b':')?;
    let fraction = match &text[minutes + 6..] {
        [b'.' | b',', rest @ ..] => 1 + rest.iter().take_while(|byte| byte.is_ascii_digit()).count(),
        _ => 0,
    };
    Some(minutes + 4..minutes + 6 + fraction)
}

/// `SS` or `SS.fff`, in microseconds.
fn seconds(text: &[u8]) -> Option<i64> {
    let (whole, rest) = text.split_at_checked(2)?;
    let part = match rest {
        [] => 0,
        [b'.' | b',', digits @ ..] if digits.iter().all(u8::is_ascii_digit) => fraction(digits),
        _ => return None,
    };
    number(whole).filter(|&whole| whole < 60).map(|whole| whole * 1_000_000 + part)
}

impl Parts {
    fn new(text: &[u8]) -> Option<Self> {
        let (mut parts, mut at) = (Self::default(), 0);
        while let Some(&byte) = text.get(at) {
            let run = |from: usize, class: fn(&u8) -> bool| {
                &text[from..from + text[from..].iter().take_while(|b| class(b)).count()]
            };
            let clock_read = parts.count + usize::from(parts.month_name.is_some()) == 6;
            at += match byte {
                b'0'..=b'9' if clock_read && text[at - 1] == b' ' && is_unsigned_zone(&text[at..]) => {
                    let zone = run(at, |&byte| byte.is_ascii_digit() || byte == b':');
                    parts.offset = Some(zone_seconds(zone)?);
                    zone.len()
                }
                b'0'..=b'9' => {
                    let digits = run(at, u8::is_ascii_digit);
                    *parts.numbers.get_mut(parts.count)? =
                        Number { value: number(digits).filter(|_| digits.len() <= 4)? as i32, digits: digits.len() };
                    parts.count += 1;
                    digits.len()
                }
                b'.' | b',' if clock_read => {
                    let digits = run(at + 1, u8::is_ascii_digit);
                    parts.micros = fraction(digits) as i32;
                    1 + digits.len()
                }
                b'+' | b'-' if clock_read => {
                    let zone = run(at + 1, |&byte| byte.is_ascii_digit() || byte == b':');
                    let seconds = zone_seconds(zone)?;
                    parts.offset = Some(if byte == b'-' { -seconds } else { seconds });
                    1 + zone.len()
                }
                b'a'..=b'z' | b'A'..=b'Z' => {
                    let word = run(at, u8::is_ascii_alphabetic);
                    parts.read_word(word, clock_read);
                    word.len()
                }
                _ => {
                    parts.dotted |= byte == b'.' && parts.count == 1;
                    1
                }
            };
        }
        Some(parts)
    }

    fn values(&self) -> [i32; 6] {
        self.numbers.map(|number| number.value)
    }

    fn read_word(&mut self, word: &[u8], clock_read: bool) {
        let is = |name: &[u8]| word.eq_ignore_ascii_case(name);
        if is(b"z") || is(b"utc") || is(b"gmt") {
            self.offset = self.offset.or(Some(0));
        } else if is(b"am") || is(b"pm") {
            self.afternoon = Some(is(b"pm"));
        } else if clock_read {
            self.unknown_zone = true;
        } else if let Some(month) = MONTHS.iter().position(|name| word[..word.len().min(3)].eq_ignore_ascii_case(*name))
        {
            self.month_name = Some(month as i32 + 1);
        }
    }
}

/// `HH`, `HHMM` or `HH:MM`.
fn zone_seconds(zone: &[u8]) -> Option<i32> {
    let (hours, minutes) = zone.split_at(zone.iter().position(|&byte| byte == b':').unwrap_or(zone.len().min(2)));
    let minutes = minutes.strip_prefix(b":").unwrap_or(minutes);
    let minutes = if minutes.is_empty() { 0 } else { number(minutes).filter(|&minutes| minutes < 60)? };
    Some((number(hours).filter(|&hours| hours < 24)? * 3600 + minutes * 60) as i32)
}

/// Writes out a spreadsheet's number of days, which has a fraction or is followed by the time of day.
fn serial(text: &[u8]) -> Option<String> {
    let text = str::from_utf8(text).ok()?;
    let (days, rest) = text.split_at_checked(5)?;
    let days = days.parse().ok().filter(|days| SERIAL_DAYS.contains(days))?;
    let date = SERIAL_START.checked_add(jiff::Span::new().days(days)).ok()?;
    if rest.contains(':') {
        return Some(format!("{date} {}", rest.strip_prefix(' ')?));
    }
    let fraction = rest.trim().replace(',', ".").parse::<f64>().ok().filter(|share| (0.0..1.0).contains(share))?;
    let moment = date.at(0, 0, 0, 0).checked_add(jiff::SignedDuration::from_secs((fraction * 86_400.0).round() as i64));
    Some(moment.ok()?.to_string())
}

/// Seconds, milliseconds, microseconds or nanoseconds since 1970, told apart by their size.
fn epoch(text: &[u8]) -> Option<i64> {
    let (whole, rest) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let micros = match rest {
        [] | [b'.' | b',', ..] if rest.iter().skip(1).all(u8::is_ascii_digit) => {
            let part = fraction(rest.get(1..).unwrap_or_default());
            match whole.len() {
                9..=10 => number(whole)? * 1_000_000 + part,
                12..=13 => number(whole)? * 1000 + part / 1000,
                15..=16 => number(whole)?,
                18..=19 => number(whole)? / 1000,
                _ => return None,
            }
        }
        // Go's JSON encoders may write 1.7724528e9. A spreadsheet's 1.77245E+09 has lost the seconds.
        [b'.', ..] if whole.len() == 1 && rest.contains(&b'e') => Some(str::from_utf8(text).ok()?.parse::<f64>().ok()?)
            .filter(|s| (1e8..1e10).contains(s))
            .map(|s| (s * 1e6) as i64)?,
        _ => return None,
    };
    Some(micros)
}

fn number(digits: &[u8]) -> Option<i64> {
    let push = |value: i64, digit: &u8| value.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into());
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())
}

/// The digits after a decimal point, in millionths.
fn fraction(digits: &[u8]) -> i64 {
    let kept = &digits[..digits.len().min(6)];
    number(kept).unwrap_or(0) * 10_i64.pow(6 - kept.len() as u32)
}
