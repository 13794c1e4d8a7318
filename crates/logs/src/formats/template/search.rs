//! Tries the ways in which a line can be cut into a template's fields.
//!
//! Text that a client sends may hold separators, so there can be several. Two extremes stand for them all: if giving
//! the clients' fields as little as possible and as much as possible agree on a field, every way does.

use std::ops::Range;

use memchr::memchr2;

use super::shape::Shape;

/// Ends that may be tried for one line, besides so many for each of its bytes.
const BUDGET: usize = 2000;
const BUDGET_PER_BYTE: usize = 16;

#[derive(Clone, Debug)]
pub struct Field {
    pub shape: Shape,
    /// What follows it.
    pub literal: Vec<u8>,
}

#[derive(Clone, Copy)]
pub struct Manner {
    pub is_greedy: bool,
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
        if field.shape != Shape::Free {
            // Columns may be padded.
            let padded = start + self.line[start..].iter().take_while(|&&byte| byte == b' ').count();
            let longest = padded + field.shape.longest(&self.line[padded..]);
            return Ok(self.any_end(place, padded, (padded..=longest).rev())?
                || padded > start && self.any_end(place, start, start..=start)?);
        }
        let known = self.hopeless[place].clone();
        if known.contains(&start) && !self.line[start..].starts_with(b"\"\"") {
            return Ok(false);
        }
        let all = start..self.free_limit(start) + 1;
        let new = if all.end == known.end { start..known.start.max(start) } else { all.clone() };
        let fits = match self.manner.is_greedy {
            true => self.any_end(place, start, new.rev())?,
            false => self.any_end(place, start, new)?,
        };
        self.hopeless[place] = all;
        Ok(fits)
    }

    fn any_end(&mut self, place: usize, start: usize, ends: impl Iterator<Item = usize>) -> Result<bool, TooMany> {
        let (Field { shape, literal }, line) = (&self.fields[place], self.line);
        for end in ends {
            self.budget = self.budget.checked_sub(1).ok_or(TooMany)?;
            let rest = &line[end..];
            let is_next = literal.first().is_none_or(|first| rest.first() == Some(first)) && rest.starts_with(literal);
            // A line loses the spaces at its end.
            if (is_next || rest == literal.trim_ascii_end())
                && shape.is_value(&line[start..end])
                && self.from(place + 1, line.len().min(end + literal.len()))?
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
