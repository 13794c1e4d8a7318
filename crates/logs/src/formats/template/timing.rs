//! Makes sure that a template's timers hold what the server wrote there.
//!
//! A client's text with no quotes can push a number of its own into a timer's place, and one of nginx's lists has
//! spaces that push the fields after it. Either ends at the next quote, so only a timer's stretch matters: the fields
//! between the quotes on either side of it.

use std::ops::Range;

use super::search::{self, Appetite, Field, Manner};
use super::shape::Shape;
use crate::roles::{ByRole, Role};

/// nginx's variables that have a value for each upstream that was tried.
const LISTS: &str = "upstream_addr upstream_status upstream_response_length upstream_bytes_received \
    upstream_bytes_sent upstream_connect_time upstream_header_time upstream_response_time";

#[derive(Clone, Debug, Default)]
pub struct Timing {
    /// The template's fields, with the server's timers and lists no longer free to hold anything.
    strict: Vec<Field>,
    /// The free fields that would move a timer if they held one of the `separators`.
    watched: Vec<usize>,
    separators: Vec<u8>,
}

impl Timing {
    pub fn new(opening: &[u8], fields: &[Field], names: &[String], roles: &ByRole<usize>) -> Self {
        let timers = || Role::TIMERS.into_iter().filter_map(|role| roles.get(role));
        let mut timing = Self { strict: fields.into(), ..Self::default() };
        let is_free = |place: &usize| fields[*place].shape == Shape::Free;
        for place in (0..fields.len()).filter(is_free) {
            if timers().any(|timer| timer == place) || LISTS.split_whitespace().any(|list| list == names[place]) {
                timing.strict[place].shape = Shape::List;
            }
        }
        let ends_stretch = |place: &usize| fields[*place].literal.contains(&b'"');
        for timer in timers() {
            let first = (0..timer).rfind(ends_stretch).map_or(0, |place| place + 1);
            let last = (timer..fields.len()).find(ends_stretch).unwrap_or(fields.len() - 1);
            let before = first.checked_sub(1).map_or(opening, |place| &fields[place].literal);
            let is_quoted = before.ends_with(b"\"") && fields[timer].literal.starts_with(b"\"") && first == timer;
            if !is_quoted && (first..=timer).any(|place| is_free(&place)) {
                timing.watched.extend((first..=last).filter(is_free));
                let marks = fields[first..=last].iter().filter_map(|field| field.literal.first());
                timing.separators.extend(marks.chain(b" "));
            }
        }
        timing
    }

    /// Whether nothing free stands before any timer in its stretch.
    pub fn is_anchored(&self) -> bool {
        self.watched.is_empty()
    }

    pub fn watches(&self, place: usize) -> bool {
        self.watched.contains(&place)
    }

    pub fn holds_separator(&self, text: &[u8]) -> bool {
        text.iter().any(|byte| self.separators.contains(byte))
    }

    /// Where each field lies in `line`, from `start` on. It is left empty if that depends on how the line is cut.
    pub fn sure_spans(&self, line: &[u8], start: usize) -> Option<Vec<Range<usize>>> {
        let extremes = |has_bare_quotes| {
            let cut = |appetite| search::cut(&self.strict, line, start, Manner { appetite, has_bare_quotes }).ok()?;
            Some(cut(Appetite::Least)?.into_iter().zip(cut(Appetite::Most)?))
        };
        // Quotes may be the server's own and inside a field, as in `GET "/"`, where the format has none.
        let has_quotes = || self.strict.iter().any(|field| field.literal.contains(&b'"'));
        let both = extremes(false).or_else(|| if has_quotes() { None } else { extremes(true) })?;
        Some(both.map(|(least, most)| if least == most { least } else { 0..0 }).collect())
    }
}
