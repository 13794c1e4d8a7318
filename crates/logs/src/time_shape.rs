//! Finds where a time ends in a line that has more after it.

const WEEKDAYS: [&[u8; 3]; 7] = [b"mon", b"tue", b"wed", b"thu", b"fri", b"sat", b"sun"];
pub const MONTHS: [&[u8; 3]; 12] =
    [b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov", b"dec"];

/// The length of the date and time that `text` begins with.
pub fn time_length(text: &[u8]) -> Option<usize> {
    if let Some(rest) = usual_date(text) {
        return zone(clock(rest)?).map(|rest| text.len() - rest.len());
    }
    let start = word(text, &WEEKDAYS).and_then(|rest| one_of(rest, &[b", ", b" "])).unwrap_or(text);
    let whole = || zone(clock(one_of(date(start)?, &[b":", b"T", b"t", b" - ", b" ", b", ", b"_", b"-"])?)?);
    // As in `Mar  2 12:00:00 2026`.
    let year_last = || {
        let day = digits(word(start, &MONTHS)?.trim_ascii_start(), 1..=2)?;
        digits(zone(clock(day.strip_prefix(b" ")?)?)?.strip_prefix(b" ")?, 4..=4)
    };
    whole().or_else(year_last).map(|rest| text.len() - rest.len())
}

pub fn is_date(text: &[u8]) -> bool {
    date(text).is_some_and(<[u8]>::is_empty)
}

pub fn is_clock(text: &[u8]) -> bool {
    clock(text).and_then(zone).is_some_and(<[u8]>::is_empty)
}

/// Whether `text` begins with a zone that has lost its plus, as `0000` or `05:30`.
pub fn is_unsigned_zone(text: &[u8]) -> bool {
    unsigned_zone(text).is_some()
}

/// The first time in `line` that begins a word.
pub fn find_time(line: &[u8]) -> Option<std::ops::Range<usize>> {
    let starts = (0..line.len()).filter(|&at| at == 0 || !line[at - 1].is_ascii_alphanumeric());
    starts.into_iter().find_map(|at| Some(at..at + time_length(&line[at..])?))
}

// Each function below takes its part off the front of the text, and returns the rest.

/// A short cut for the two commonest dates, with the mark before their clock.
fn usual_date(text: &[u8]) -> Option<&[u8]> {
    let (numbers, rest) = match *text {
        [a, b, c, d, b'-', e, f, b'-', g, h, b' ' | b'T', b'0'..=b'9', ..] => ([a, b, c, d, e, f, g, h], &text[11..]),
        [a, b, b'/', m, o, n, b'/', c, d, e, f, b' ' | b':', b'0'..=b'9', ..] if is_one_of([m, o, n], &MONTHS) => {
            ([a, b, c, d, e, f, b'0', b'0'], &text[12..])
        }
        _ => return None,
    };
    numbers.iter().all(u8::is_ascii_digit).then_some(rest)
}

fn date(text: &[u8]) -> Option<&[u8]> {
    let part = |text| digits(text, 1..=4).or_else(|| word(text, &MONTHS));
    let (&separator, second) = part(text)?.split_first()?;
    let has_month_name = text[0].is_ascii_alphabetic() || second.first()?.is_ascii_alphabetic();
    // Three numbers with spaces between are three fields.
    if !(b"/-.".contains(&separator) || separator == b' ' && has_month_name) {
        return None;
    }
    let rest = part(second)?;
    digits(rest.strip_prefix(b", ").filter(|_| separator == b' ').or(rest.strip_prefix(&[separator]))?, 1..=4)
}

fn clock(text: &[u8]) -> Option<&[u8]> {
    let two_digits = |text| digits(<[u8]>::strip_prefix(text, b":")?, 2..=2);
    let rest = two_digits(two_digits(digits(text, 1..=2)?)?)?;
    let fraction = match rest {
        [b'.', more @ ..] => digits(more, 1..=12),
        // A comma may as well begin the next field.
        [b',', more @ ..] => digits(more, 3..=3).filter(|after| !matches!(after.first(), Some(b',' | b'.' | b':'))),
        _ => None,
    };
    Some(fraction.unwrap_or(rest))
}

fn zone(mut text: &[u8]) -> Option<&[u8]> {
    for _ in 0..3 {
        let after = match text.strip_prefix(b" ").unwrap_or(text) {
            [b'+' | b'-', more @ ..] => digits(more, 4..=4).or_else(|| {
                let rest = digits(more, 2..=2)?;
                rest.strip_prefix(b":").and_then(|minutes| digits(minutes, 2..=2)).or((text[0] != b' ').then_some(rest))
            }),
            // Elsewhere than at the end of a bracket, 1000 may as well be a size.
            zone @ [first @ (b'0' | b'1'), ..] if text[0] == b' ' => {
                unsigned_zone(zone).filter(|rest| *first == b'0' || matches!(rest, [b']' | b'"', ..]))
            }
            [b'Z' | b'z', more @ ..] if text[0] != b' ' => Some(more),
            other @ [b'u' | b'U' | b'g' | b'G' | b'a' | b'A' | b'p' | b'P', ..] => {
                [&b"utc"[..], b"gmt", b"am", b"pm"].iter().find_map(|name| {
                    other
                        .split_at_checked(name.len())
                        .filter(|(word, _)| word.eq_ignore_ascii_case(name))
                        .map(|(_, rest)| rest)
                })
            }
            _ => None,
        };
        match after.filter(|after| !after.first().is_some_and(|&next| next.is_ascii_alphanumeric() || next == b'.')) {
            Some(after) => text = after,
            None => break,
        }
    }
    Some(text)
}

fn unsigned_zone(text: &[u8]) -> Option<&[u8]> {
    let ([b'0', b'0'..=b'9', rest @ ..] | [b'1', b'0'..=b'4', rest @ ..]) = text else { return None };
    let rest = one_of(rest.strip_prefix(b":").unwrap_or(rest), &[b"00", b"30", b"45"])?;
    (!matches!(rest, [b'0'..=b'9' | b':', ..])).then_some(rest)
}

fn digits(text: &[u8], count: std::ops::RangeInclusive<usize>) -> Option<&[u8]> {
    let length = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    count.contains(&length).then(|| &text[length..])
}

/// A word that begins as one of `names` does.
fn word<'a>(text: &'a [u8], names: &[&[u8; 3]]) -> Option<&'a [u8]> {
    let length = text.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    ((3..=9).contains(&length) && is_one_of([text[0], text[1], text[2]], names)).then(|| &text[length..])
}

fn is_one_of(letters: [u8; 3], names: &[&[u8; 3]]) -> bool {
    names.contains(&&letters.map(|letter| letter.to_ascii_lowercase()))
}

fn one_of<'a>(text: &'a [u8], choices: &[&[u8]]) -> Option<&'a [u8]> {
    choices.iter().find_map(|choice| text.strip_prefix(*choice))
}

#[test]
fn a_time_ends_where_the_next_field_begins() {
    for (time, rest) in [
        ("02/Mar/2026:12:00:00 +0000", "] x"),
        ("Mar/02/2026:12:00:00", " - x"),
        ("2026-03-02T12:00:00.5+01:00", " 200"),
        ("02/Mar/2026:12:00:00 1000", "] x"),
        ("2026-03-02 12:00:00 0530", " x"),
        ("2026-03-02 12:00:00", " 1000 x"),
        ("2026-03-02 12:00:00,123", " x"),
        ("2026-03-02 12:00:00", ",200,GET"),
        ("2026/03/02 - 12:00:00", " | 200"),
        ("2026-03-02 12:00:00 +0000 UTC", " pmx"),
        ("Mon, 02 Mar 2026 12:00:00 GMT", " 1"),
        ("Mon Mar  2 12:00:00 2026", " 1"),
        ("3/2/2026, 1:00:00 PM", ";"),
    ] {
        assert_eq!(time_length(format!("{time}{rest}").as_bytes()), Some(time.len()), "{time}");
    }
    assert_eq!([time_length(b"200 512 7 12:00:00"), time_length(b"Mar  2 12:00:00 web1")], [None, None]);
}
