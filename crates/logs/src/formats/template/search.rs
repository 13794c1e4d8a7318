//! Tries the ways in which a line can be cut into a template's fields.
//!
//! Text that a client sends may hold separators, so there can be several. Two extremes stand for them all: if giving
//! the clients' fields as little as possible and as much as possible agree on a field, every way does.

use std::ops::Range;

use memchr::{memchr, memchr_iter, memchr2};

use super::shape::Shape;
use crate::duration::list_length;
use crate::fields::{request_length, status};
use crate::roles::Role;

/// Ends that may be tried for one line, besides so many for each of its bytes.
const BUDGET: usize = 2000;
const BUDGET_PER_BYTE: usize = 16;
/// No column is wider, and a client's run of spaces must not be counted again from each of them.
const MAX_PADDING: usize = 100;

#[derive(Clone, Debug)]
pub struct Field {
    pub shape: Shape,
    /// By its variable's name.
    pub role: Option<Role>,
    /// What follows it.
    pub literal: Vec<u8>,
}

impl Field {
    /// Whether it has spaces and commas in honest requests too.
    fn is_wordy(&self) -> bool {
        matches!(self.role, Some(Role::Agent | Role::ForwardedFor))
    }

    /// Whether `text` is what it holds in an ordinary request.
    fn is_usual(&self, text: &[u8]) -> bool {
        match self.role {
            Some(Role::Method) => (3..=9).contains(&text.len()) && text.iter().all(u8::is_ascii_alphabetic),
            Some(Role::Target) => text.starts_with(b"/") || text.starts_with(b"http"),
            Some(Role::Status) => status(text) > 0,
            _ => true,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Appetite {
    /// Free fields and times take as little as they can.
    Least,
    /// Each field holds what is usual, and only the wordy ones hold separators.
    Tidy,
    /// A time takes its zone, and free fields as little as they can.
    Sparing,
    Most,
}

#[derive(Clone, Copy)]
pub struct Manner {
    pub appetite: Appetite,
    /// The server may have left a client's quotes as they were.
    pub has_bare_quotes: bool,
}

/// The line has too many ways to try.
pub struct TooMany;

/// Where each field lies in `line`, from `start` on.
pub fn cut(fields: &[Field], line: &[u8], start: usize, manner: Manner) -> Result<Option<Vec<Range<usize>>>, TooMany> {
    let (spans, hopeless) = (vec![0..0; fields.len()], vec![0..0; fields.len()]);
    let mut search = Search { fields, line, manner, spans, hopeless, budget: BUDGET + BUDGET_PER_BYTE * line.len() };
    Ok(search.from(0, start)?.then_some(search.spans))
}

/// How many spaces `text` begins with.
fn padding(text: &[u8]) -> usize {
    text.iter().take(MAX_PADDING).take_while(|&&byte| byte == b' ').count()
}

struct Search<'a> {
    fields: &'a [Field],
    line: &'a [u8],
    manner: Manner,
    spans: Vec<Range<usize>>,
    /// For each free field, ends that are known to lead nowhere.
    hopeless: Vec<Range<usize>>,
    budget: usize,
}

impl Search<'_> {
    /// Whether the fields from `place` on fit the line from `start` on.
    fn from(&mut self, place: usize, start: usize) -> Result<bool, TooMany> {
        let Some(field) = self.fields.get(place) else { return Ok(start == self.line.len()) };
        let padded = start + padding(&self.line[start..]);
        if field.shape != Shape::Free {
            let text = &self.line[padded..];
            let longest = padded + field.shape.longest(text);
            let fits = match field.shape {
                Shape::Time if longest == padded => Ok(false),
                Shape::Time if self.manner.appetite == Appetite::Least => self.any_end(place, padded, padded..=longest),
                Shape::Time | Shape::Address | Shape::Peer => self.any_end(place, padded, (padded..=longest).rev()),
                Shape::List => {
                    let length = list_length(text, field.literal.first().copied().unwrap_or(b' '));
                    self.any_end(place, padded, [padded + length].into_iter())
                }
                // The server does not write its separator into a field of its own.
                _ => {
                    let separator = field.literal.first().and_then(|&first| memchr(first, &text[..longest - padded]));
                    self.any_end(place, padded, [separator.map_or(longest, |at| padded + at)].into_iter())
                }
            };
            return Ok(fits? || padded > start && self.any_end(place, start, start..=start)?);
        }
        if self.manner.appetite == Appetite::Tidy && field.role == Some(Role::Request) {
            return self.any_end(
                place,
                start,
                request_length(&self.line[padded..]).map(|length| padded + length).into_iter(),
            );
        }
        if self.manner.appetite == Appetite::Tidy && !field.is_wordy() {
            let separator = field.literal.first().or(self.line[..start].last());
            let end_from = |from: usize| {
                let text = &self.line[from..self.free_limit(from)];
                from + separator.and_then(|&separator| memchr(separator, text)).unwrap_or(text.len())
            };
            // A space at its start shows that it is blank, or else that it is padded.
            let end = end_from(start);
            let after_padding = (end < padded).then(|| end_from(padded));
            return self.any_end(place, start, [end].into_iter().chain(after_padding));
        }
        let known = self.hopeless[place].clone();
        if known.contains(&start) && !self.line[start..].starts_with(b"\"\"") {
            return Ok(false);
        }
        let all = start..self.free_limit(start) + 1;
        let new = if all.end == known.end { start..known.start.max(start) } else { all.clone() };
        let is_most = self.manner.appetite == Appetite::Most;
        // It can end only where its literal begins, or with the line.
        let line = self.line;
        let at_line_end = new.contains(&line.len()).then_some(line.len());
        let fits = match field.literal.first() {
            Some(&first) => {
                let stretch = &line[new.start..new.end.min(line.len())];
                let ends = memchr_iter(first, stretch).map(|at| new.start + at).chain(at_line_end);
                if is_most { self.any_end(place, start, ends.rev()) } else { self.any_end(place, start, ends) }
            }
            None if place + 1 == self.fields.len() => self.any_end(place, start, at_line_end.into_iter()),
            None if is_most => self.any_end(place, start, new.rev()),
            None => self.any_end(place, start, new),
        }?;
        self.hopeless[place] = all;
        Ok(fits)
    }

    fn any_end(&mut self, place: usize, start: usize, ends: impl Iterator<Item = usize>) -> Result<bool, TooMany> {
        let (field @ Field { shape, literal, .. }, line) = (&self.fields[place], self.line);
        // Spaces before a mark are padding. Otherwise they belong to a free field, or are the next one's padding.
        let is_tidy = self.manner.appetite == Appetite::Tidy;
        let may_be_padded = (is_tidy || *shape != Shape::Free) && padding(literal) < literal.len();
        for end in ends {
            self.budget = self.budget.checked_sub(1).ok_or(TooMany)?;
            let next = if may_be_padded { end + padding(&line[end..]).saturating_sub(padding(literal)) } else { end };
            let rest = &line[next..];
            let is_next = literal.first().is_none_or(|first| rest.first() == Some(first)) && rest.starts_with(literal);
            // A line loses the spaces at its end.
            if (is_next || rest == literal.trim_ascii_end())
                && shape.is_value(&line[start..end])
                && (!is_tidy || field.is_usual(line[start..end].trim_ascii()))
                && self.from(place + 1, line.len().min(next + literal.len()))?
            {
                self.spans[place] = start..end;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Where a free field that begins at `start` must end at the latest.
    fn free_limit(&self, start: usize) -> usize {
        let mut at = start;
        if self.manner.has_bare_quotes {
            return self.line.len();
        }
        // Apache writes an empty user name as two quotes.
        if self.line[start..].starts_with(b"\"\" ") && self.line[..start].last() != Some(&b'"') {
            return start + 2;
        }
        while let Some(found) = self.line.get(at..).and_then(|rest| memchr2(b'"', b'\\', rest)) {
            if self.line[at + found] == b'"' {
                return at + found;
            }
            at += found + 2;
        }
        self.line.len()
    }
}
