//! Cuts one line of text into values, and the punctuation and labels between them.

use super::columns::{is_agent, is_method, is_status};
use crate::addresses::{address, hops};
use crate::fields::{is_protocol, quoted, request_length, unescape};
use crate::formats::template::MAX_FIELDS;
use crate::time_shape::time_length;

/// A line as literals and values in turn. It begins and ends with a literal, which may be empty.
#[derive(Default)]
pub struct Tokens {
    pub literals: Vec<Vec<u8>>,
    pub values: Vec<Vec<u8>>,
}

/// `None` if the line has too many values. Any of `separators` ends one.
pub fn tokens(line: &[u8], separators: &[Vec<u8>]) -> Option<Tokens> {
    let mut cutter = Cutter { rest: line, separators, literal: Vec::new(), closer: None, tokens: Tokens::default() };
    while !cutter.rest.is_empty() {
        cutter.step();
        if cutter.tokens.values.len() > MAX_FIELDS {
            return None;
        }
    }
    if cutter.is_after_separator() {
        cutter.value(0);
    }
    cutter.tokens.literals.push(cutter.literal);
    Some(cutter.tokens)
}

struct Cutter<'a> {
    rest: &'a [u8],
    separators: &'a [Vec<u8>],
    /// Since the last value.
    literal: Vec<u8>,
    /// What ends the bracket that is open.
    closer: Option<u8>,
    tokens: Tokens,
}

impl Cutter<'_> {
    fn step(&mut self) {
        let rest = self.rest;
        if let Some(length) = self.separator(rest) {
            if rest[0] != b' '
                && (self.is_after_separator() || self.tokens.values.is_empty() && self.literal.is_empty())
            {
                self.value(0);
            }
            return self.keep(length);
        }
        match rest[0] {
            b' ' => self.keep(1),
            first if Some(first) == self.closer => {
                if self.literal.last().is_some_and(|last| b"[({<".contains(last)) {
                    self.value(0);
                }
                self.closer = None;
                self.keep(1);
            }
            b'"' if self.closer.is_none() && quoted(rest).is_some_and(|(text, _)| has_fields_of_a_request(text)) => {
                self.closer = Some(b'"');
                self.keep(1);
            }
            // A time may keep its brackets inside quotes.
            b'"' if let Some(([b'[', time @ .., b']'], _)) = quoted(rest)
                && time_length(time) == Some(time.len()) =>
            {
                self.keep(1);
                self.enclosed(time.len());
                self.keep(1);
            }
            b'"' if let Some((text, _)) = quoted(rest) => self.enclosed(text.len()),
            b'\'' if let Some(length) = self.closing(b'\'') => self.enclosed(length),
            opener @ (b'[' | b'(' | b'{' | b'<')
                if self.closer.is_none() && address(&rest[..self.word(rest)]).is_none() =>
            {
                let closer = if opener == b'(' { b')' } else { opener + 2 };
                match self.closing(closer) {
                    // A bracket may hold one field, or a label and a value, or several fields.
                    Some(length) if is_one_field(&rest[1..=length]) && !has_fields_of_a_request(&rest[1..=length]) => {
                        self.enclosed(length)
                    }
                    _ if rest.contains(&closer) => {
                        self.closer = Some(closer);
                        self.keep(1);
                    }
                    _ => self.value(self.word(rest)),
                }
            }
            _ if let Some(length) = time_length(rest) => self.value(length),
            _ if let Some(length) = request_length(rest) => self.value(length),
            _ if let Some(length) = self.label() => {
                self.keep(length);
                if self.rest.is_empty() || self.separator(self.rest).is_some() {
                    self.value(0);
                }
            }
            _ => self.value(self.phrase()),
        }
    }

    fn keep(&mut self, length: usize) {
        self.literal.extend_from_slice(&self.rest[..length]);
        self.rest = &self.rest[length..];
    }

    fn value(&mut self, length: usize) {
        self.tokens.literals.push(std::mem::take(&mut self.literal));
        self.tokens.values.push(unescape(&self.rest[..length]).into());
        self.rest = &self.rest[length..];
    }

    /// A value of `length` between two marks.
    fn enclosed(&mut self, length: usize) {
        self.keep(1);
        self.value(length);
        self.keep(1);
    }

    fn separator(&self, text: &[u8]) -> Option<usize> {
        self.separators.iter().find(|separator| text.starts_with(separator)).map(Vec::len)
    }

    /// Whether another separator now would leave an empty field. Spaces may be padding.
    fn is_after_separator(&self) -> bool {
        let end = self.literal.len() - self.literal.iter().rev().take_while(|&&byte| byte == b' ').count();
        let ends = |separator: &Vec<u8>| self.literal.ends_with(separator) || self.literal[..end].ends_with(separator);
        self.separators.iter().any(|separator| separator != b" " && ends(separator))
    }

    /// How far it is from the opening mark to a `closer` that ends a field.
    fn closing(&self, closer: u8) -> Option<usize> {
        let inner = &self.rest[1..];
        let ends_field = |after: &[u8]| {
            self.separator(after).is_some() || after.first().is_none_or(|next| b" [](){}".contains(next))
        };
        (0..inner.len()).find(|&at| inner[at] == closer && ends_field(&inner[at + 1..]))
    }

    /// The length of `text` up to a separator or the open bracket's end.
    fn word(&self, text: &[u8]) -> usize {
        let ends = |&at: &usize| Some(text[at]) == self.closer || self.separator(&text[at..]).is_some();
        let length = (0..text.len()).find(ends).unwrap_or(text.len());
        length - text[..length].iter().rev().take_while(|&&byte| byte == b' ').count()
    }

    /// A word, with the further words of a list of addresses or of a user agent.
    fn phrase(&self) -> usize {
        let (rest, mut length) = (self.rest, self.word(self.rest).max(1));
        let (is_of_agent, mut depth) = (is_agent(rest), 0);
        while let Some(after) = rest[length..].strip_prefix(b" ") {
            let next = &after[..self.word(after)];
            depth += i32::from(next.starts_with(b"("));
            let is_product = is_agent(next) || [&b"like"[..], b"Gecko", b"Mobile"].contains(&next);
            let goes_on = if is_of_agent {
                depth > 0 || is_product
            } else {
                rest[length - 1] == b',' && hops(next).next().is_some()
            };
            if next.is_empty() || !goes_on || next.contains(&b'"') {
                break;
            }
            depth -= i32::from(next.ends_with(b")"));
            length += 1 + next.len();
        }
        length
    }

    /// The length of `key=`, `key:` or, in brackets, `Key `.
    fn label(&self) -> Option<usize> {
        let rest = self.rest;
        let name = rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(byte)).count();
        let is_first = !self.literal.trim_ascii_end().ends_with(b":") && !self.literal.ends_with(b"=");
        if !rest[0].is_ascii_alphabetic()
            || !is_first
            || hops(&rest[..self.word(rest)]).next().is_some()
            || is_protocol(rest)
        {
            return None;
        }
        match &rest[name..] {
            [b'=', ..] => Some(name + 1),
            [b':', b'/', b'/', ..] => None,
            // A host may have a port.
            [b':', ..] if rest[..name].contains(&b'.') => None,
            [b':', b' ', ..] => Some(name + 2),
            [b':', ..] => Some(name + 1),
            [b' ', ..] if self.closer.is_some() && self.literal.ends_with(b"[") && !is_method(&rest[..name]) => {
                Some(name + 1)
            }
            _ => None,
        }
    }
}

/// Whether `text` is a request line with more beside it, as `GET / HTTP/1.1 200`, or a status with a protocol or a size.
fn has_fields_of_a_request(text: &[u8]) -> bool {
    let words: Vec<&[u8]> = text.split(|&byte| byte == b' ').collect();
    let is_number = |word: &&[u8]| *word == b"-" || !word.is_empty() && word.iter().all(u8::is_ascii_digit);
    let is_request = |three: &[&[u8]]| is_method(three[0]) && three[1].starts_with(b"/") && is_protocol(three[2]);
    let numbers = match &words[..] {
        // A client can write a request line into X-Forwarded-For, which must stay one field.
        _ if words.len() > 3 && words.windows(3).any(is_request) => {
            return !words.iter().any(|word| address(word).is_some());
        }
        [method, path, numbers @ ..] if is_method(method) && path.starts_with(b"/") => numbers,
        [protocol, numbers @ ..] if is_protocol(protocol) => numbers,
        [_, _, ..] => &words[..],
        _ => return false,
    };
    numbers.first().is_some_and(|first| is_status(first)) && numbers.iter().all(is_number)
}

/// Whether `text` is not a word with an address or a time beside it, nor a quoted field.
fn is_one_field(text: &[u8]) -> bool {
    let is_list = text.split(|byte| b", ".contains(byte)).all(|word| word.is_empty() || address(word).is_some());
    let holds_more = text.contains(&b'"') || super::has_address(text) || crate::time_shape::find_time(text).is_some();
    is_list
        || is_agent(text)
        || super::columns::is_request(text)
        || time_length(text) == Some(text.len())
        || !holds_more
}
