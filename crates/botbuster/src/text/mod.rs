//! Words and numbers for people, and the attacker's text made harmless.

pub mod stderr;

use std::ffi::OsStr;

use jiff::Timestamp;

pub use stderr::warn_once;

/// `text` with terminal escapes, line breaks and invisible characters spelled out.
pub fn printable(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\\' | '"' | '\'' => plain.push(character),
            _ => plain.extend(character.escape_debug()),
        }
    }
    plain
}

/// Printable, and at most `most` characters long.
pub fn shortened(text: &str, most: usize) -> String {
    let plain = printable(text);
    if plain.chars().count() <= most { plain } else { plain.chars().take(most - 1).chain(['…']).collect() }
}

/// `word` as a shell reads it back, and safe to print.
pub fn shell_word(word: &OsStr) -> String {
    let is_bare = |c: char| c.is_ascii_alphanumeric() || "-_./:=,+@%".contains(c);
    match word.to_str().filter(|&text| printable(text) == text) {
        Some(text) if !text.is_empty() && text.chars().all(is_bare) => text.into(),
        Some(text) => format!("'{}'", text.replace('\'', r"'\''")),
        None => format!("$'{}'", word.as_encoded_bytes().escape_ascii()),
    }
}

/// `a, b and c`.
pub fn listed(items: &[String]) -> String {
    match items {
        [most @ .., last] if !most.is_empty() => format!("{} and {last}", most.join(", ")),
        _ => items.concat(),
    }
}

/// An estimate, to two figures: `1234` as `1,200`.
pub fn roughly(number: u64) -> String {
    let unit = 10_u64.pow(number.max(1).ilog10().saturating_sub(1));
    grouped(number.saturating_add(unit / 2) / unit * unit)
}

/// `1234567` as `1,234,567`.
pub fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// `1 address`, `2,000 addresses`.
pub fn counted(number: u64, noun: &str) -> String {
    let plural = match number {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{} {noun}{plural}", grouped(number))
}

/// A share as a percentage, never rounded to all or nothing.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0%".into(),
        p if p >= 100.0 || (10.0..99.5).contains(&p) => format!("{p:.0}%"),
        p if p >= 99.5 => "over 99%".into(),
        p if p >= 1.0 => format!("{p:.1}%"),
        p if p >= 0.01 => format!("{p:.2}%"),
        _ => "under 0.01%".into(),
    }
}

/// An estimated share. One that is given as a bound, such as `over 99%`, needs no "about".
pub fn about_percent(share: f64) -> String {
    let text = percent(share);
    if text.starts_with(char::is_alphabetic) { text } else { format!("about {text}") }
}

/// A rate, to about three figures.
pub fn rate(value: f64) -> String {
    match value {
        _ if value.is_infinite() => "unbounded".into(),
        100.0.. => grouped(value.round() as u64),
        1.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

pub fn timestamp(seconds: i64) -> Timestamp {
    Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX)
}

/// `2026-03-02 12:00:00 UTC`.
pub fn moment(seconds: i64) -> String {
    timestamp(seconds).strftime("%F %T UTC").to_string()
}

/// `value` as JSON that a terminal can show: JSON itself leaves some control characters bare.
pub fn json(value: &impl serde::Serialize) -> String {
    let text = serde_json::to_string(value).unwrap_or_default();
    let is_control = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(is_control) {
        return text;
    }
    text.chars().map(|c| if is_control(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() }).collect()
}

/// `512 B`, `30 KiB`, `1.5 MiB`.
pub fn size(bytes: usize) -> String {
    match bytes {
        ..1024 => format!("{bytes} B"),
        1024..0x10_0000 => format!("{} KiB", bytes >> 10),
        _ => format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20)),
    }
}

/// Seconds since 1970 by this machine's clock.
pub fn now() -> i64 {
    Timestamp::now().as_second()
}

/// `90s`, `1h 30m` or `7d` as seconds.
pub fn seconds_in(text: &str) -> Result<i64, String> {
    let duration =
        text.parse::<jiff::Span>().and_then(|span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()));
    let seconds =
        duration.ok().map(|duration| duration.as_secs()).filter(|seconds| (1..=366 * 86_400).contains(seconds));
    seconds.ok_or_else(|| "expected a time from 1s to 366d, such as 90s, 30m, 1h or 7d".into())
}

/// `45 s`, `12 min`, `3 h`, `7 days`.
pub fn duration(seconds: i64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", (seconds + 30) / 60),
        7200..172_800 => format!("{} h", (seconds + 1800) / 3600),
        _ => format!("{} days", (seconds + 43_200) / 86_400),
    }
}

/// One CSV cell, which a spreadsheet will not run as a formula.
pub fn csv_cell(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("\"{guard}{}\"", printable(text).replace('"', "\"\""))
}

#[test]
fn a_bound_is_not_also_an_estimate() {
    assert_eq!([0.42, 0.998, 1e-6].map(about_percent), ["about 42%", "over 99%", "under 0.01%"]);
}
