//! The response time in what follows the agent of a Combined line.
//!
//! Quoted text with no label is never read: it may be a header.

use crate::duration::{Unit, is_nginx_timer, list_length, micros};
use crate::fields::quoted;
use crate::roles::{ByRole, Name};

pub fn response_micros(tail: &[u8]) -> Option<u32> {
    if tail.is_empty() {
        return None;
    }
    if let Some(own) = of_traefik(tail) {
        return Some(own);
    }
    let (mut labelled, mut bare) = (ByRole::new(), Bare::default());
    for Word { label, value, is_quoted } in words(tail) {
        if label.is_empty() {
            if !is_quoted && is_nginx_timer(value) {
                bare.push(value);
            }
        } else if let Some(ranked) = Name::EMPTY.and(label).role().filter(|ranked| ranked.role.is_timer()) {
            // One of the two came in a header that is logged with no quotes.
            if labelled.rank(ranked.role) == Some(ranked.rank) {
                return None;
            }
            labelled.offer(ranked, value);
        }
    }
    if labelled.has_timer() { labelled.response_micros(Into::into) } else { bare.response_micros() }
}

/// `count "router" "server" 4ms`. Traefik leaves a client's quotes as they are, so only the line's end is believed.
fn of_traefik(tail: &[u8]) -> Option<u32> {
    let rest = tail.strip_suffix(b"ms")?;
    let (before, number) = rest.split_at(rest.iter().rposition(|byte| !byte.is_ascii_digit())? + 1);
    // With no server, some versions write a dash with no quotes.
    (before.ends_with(b"\" ") || before.ends_with(b" - ")).then(|| micros(number, Unit::Millis))?
}

/// nginx's timers, with no labels.
#[derive(Default)]
struct Bare {
    count: usize,
    last: Option<u32>,
    longest: Option<u32>,
}

impl Bare {
    fn push(&mut self, timer: &[u8]) {
        let last = micros(timer, Unit::Seconds);
        *self = Self { count: self.count + 1, last, longest: self.longest.max(last) };
    }

    /// Two are `$request_time $upstream_response_time`. Among more, only the whole time can be told: it is the longest.
    fn response_micros(&self) -> Option<u32> {
        if self.count == 2 { self.last } else { self.longest }
    }
}

struct Word<'a> {
    /// What stands before its `=`, if it has one.
    label: &'a [u8],
    value: &'a [u8],
    is_quoted: bool,
}

/// They end at a quote that is never closed, as in a line that was cut short.
fn words(mut rest: &[u8]) -> impl Iterator<Item = Word<'_>> {
    std::iter::from_fn(move || {
        rest = &rest[rest.iter().position(|byte| !b" \t,".contains(byte))?..];
        let length = rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(byte)).count();
        let (label, text) = rest[length..].strip_prefix(b"=").map_or((&b""[..], rest), |text| (&rest[..length], text));
        let is_quoted = text.starts_with(b"\"");
        let (value, after) = if is_quoted { quoted(text)? } else { text.split_at(list_length(text, b' ')) };
        // A comma with no space is inside a word, which may be a target.
        let is_glued = !is_quoted && matches!(after, [b',', next, ..] if *next != b' ');
        let glued = if is_glued { after.iter().take_while(|byte| !b" \t\"".contains(byte)).count() } else { 0 };
        rest = &after[glued..];
        Some(Word { label, value: if is_glued { &text[..value.len() + glued] } else { value }, is_quoted })
    })
}
