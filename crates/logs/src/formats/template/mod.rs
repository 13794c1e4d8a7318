//! Lines as a server's config describes them, or as they were inferred.

mod directive;
mod haproxy;
mod search;
mod shape;
mod timing;
mod variables;

use std::ops::Range;

use memchr::{memchr2, memchr3, memmem};

use super::balancers::Captures;
use crate::fields::{Fields, Reason, decode_hex, request_length, unescape};
use crate::roles::{ByRole, FieldNames, ROLES, Role};
use search::{Appetite, Field, Manner, TooMany};
use shape::Shape;
use timing::Timing;
use variables::Part;

pub const TWO_READINGS: Reason = "it can be read as two different clients or times";
const NO_MATCH: Reason = "it does not match the log's format";
pub const MAX_FIELDS: usize = 200;
/// The place of a field's span among those that are kept: its role's, or this one for HAProxy's captures.
const CAPTURES: usize = Role::Wrapped as usize;

type Spans = [Range<usize>; ROLES];

/// One reading of a line.
struct Cut {
    spans: Spans,
    /// No other reading could put something else in a timer's place.
    has_sure_timers: bool,
}

#[derive(Clone, Debug)]
pub struct Template {
    opening: Vec<u8>,
    fields: Vec<Field>,
    names: Vec<String>,
    /// The fields that hold a forwarded address by their names.
    forwarded: Vec<usize>,
    roles: ByRole<usize>,
    /// `Some` in HAProxy's formats.
    captures: Option<Captures>,
    steps: Vec<Step>,
    timing: Timing,
    /// A client's text stands before a vital field, and so could shift it: without quotes, or at all.
    shifts_bare: bool,
    shifts: bool,
    /// A blank last field, whose space is lost, would slide a client's text into the peer's place.
    may_slide: bool,
}

/// How one field is read when no client's text holds a separator, as in nearly all lines.
#[derive(Clone, Debug)]
struct Step {
    is_quoted: bool,
    /// Only a space or a comma parts it from a client's text, and it matters where that ends.
    is_exposed: bool,
    is_beside_comma: bool,
    /// A separator in it could move a timer.
    is_watched: bool,
    ends: Box<[bool; 256]>,
    /// The same bytes, if they are so few that a vector search can look for them.
    few_ends: Option<[u8; 3]>,
    kept: Option<usize>,
}

impl Template {
    /// It cannot be used before [`Self::choose`].
    pub fn new(text: &str) -> Result<Self, String> {
        let is_haproxy = haproxy::is_format(text);
        let parts = if is_haproxy { haproxy::parts(text) } else { directive::parts(text) }?;
        let (mut opening, mut fields, mut names, mut forwarded) = <(Vec<u8>, Vec<Field>, Vec<_>, Vec<_>)>::default();
        let mut roles = ByRole::new();
        for part in parts {
            match part {
                Part::Literal(text) => fields.last_mut().map_or(&mut opening, |last| &mut last.literal).extend(text),
                Part::Variable { name, role, shape } => {
                    role.into_iter().for_each(|role| roles.offer(role, fields.len()));
                    forwarded.extend(role.filter(|ranked| ranked.role == Role::ForwardedFor).map(|_| fields.len()));
                    // A timer has no say in how a line is cut.
                    let role = role.map(|ranked| ranked.role).filter(|role| !role.is_timer());
                    fields.push(Field { shape, role, literal: Vec::new() });
                    names.push(name);
                }
            }
        }
        if fields.len() > MAX_FIELDS {
            return Err(format!("it has more than {MAX_FIELDS} fields"));
        }
        let captures = is_haproxy.then_some(Captures::NONE);
        Ok(Self {
            opening,
            fields,
            names,
            forwarded,
            roles,
            captures,
            steps: Vec::new(),
            timing: Timing::default(),
            shifts_bare: true,
            shifts: true,
            may_slide: true,
        })
    }

    /// The template with the roles that the user has `named`. If that leaves open which of several headers is the
    /// forwarded address, one for each, the likeliest first.
    pub fn choose(&self, named: &FieldNames) -> Result<Vec<Self>, String> {
        let mut chosen = self.clone();
        let captures = Captures::new(named).filter(|_| self.names.iter().any(|name| name == haproxy::CAPTURES));
        chosen.captures = captures.or(self.captures);
        let variables = if captures.is_some() { &named.only_timers() } else { named };
        if let Some(missing) = variables.choose(&self.names, &mut chosen.roles) {
            return Err(format!("{missing} names no variable of the format"));
        }
        if let Some(lack) = chosen.roles.lack() {
            return Err(format!("{lack}. If a variable of your own holds it, name that with --field"));
        }
        let others = self.forwarded.iter().filter(|_| named.get(Role::ForwardedFor).is_none()).map(|&place| {
            let mut other = chosen.clone();
            other.roles.set(Role::ForwardedFor, Some(place));
            other
        });
        Ok([chosen.clone()].into_iter().chain(others).map(Self::planned).collect())
    }

    /// Whether spaces at a line's start may be a client's blank text and its separator.
    pub fn may_begin_blank(&self) -> bool {
        self.opening.is_empty() && self.fields[0].shape == Shape::Free
    }

    /// Whether `byte` stands between any two fields.
    pub fn has_literal(&self, byte: u8) -> bool {
        self.fields.iter().any(|field| field.literal.contains(&byte))
    }

    /// Whether the line's first quote opens its request or its target, with no other field of a client's before it.
    pub fn is_servers_up_to_quoted_request(&self) -> bool {
        let Some(last) = self.fields.iter().position(|field| field.literal.contains(&b'"')) else { return false };
        let is_in_order = |(role, place): (Role, usize)| match role {
            Role::Request | Role::Target => place == last + 1,
            Role::Agent | Role::Referer | Role::Host | Role::Query | Role::ForwardedFor => place > last,
            _ => true,
        };
        !self.opening.contains(&b'"') && self.roles.iter().all(is_in_order)
    }

    pub fn width(&self) -> usize {
        self.fields.len()
    }

    fn planned(mut self) -> Self {
        self.timing = Timing::new(&self.opening, &self.fields, &self.names, &self.roles);
        let is_quoted = |place: usize| {
            let before = place.checked_sub(1).map_or(&self.opening, |place| &self.fields[place].literal);
            before.ends_with(b"\"") && self.fields[place].literal.starts_with(b"\"")
        };
        let free = || (0..self.fields.len()).filter(|&place| self.fields[place].shape == Shape::Free);
        let last_vital = Role::VITAL.iter().filter_map(|&role| self.roles.get(role)).max().unwrap_or(0);
        let shifts = free().any(|place| place <= last_vital);
        let shifts_bare = free().any(|place| place <= last_vital && !is_quoted(place));
        // If no field holds any of these, the line has just the separators that the server wrote, and one reading.
        let separators: Vec<u8> = free()
            .filter(|&place| !is_quoted(place))
            .filter_map(|place| self.fields[place].literal.first().copied())
            .collect();
        let is_bare = |place: Option<usize>| {
            let may_be_blank = |place: usize| {
                matches!(
                    self.fields[place].role,
                    None | Some(Role::Agent | Role::ForwardedFor | Role::Referer | Role::Protocol)
                )
            };
            place.is_some_and(|place| free().any(|own| own == place) && !is_quoted(place) && may_be_blank(place))
        };
        let (last, peer) = (self.fields.len() - 1, self.roles.get(Role::Peer));
        let may_end_blank = last > 0
            && self.fields[last - 1].literal == b" "
            && self.fields[last].literal.is_empty()
            && is_bare(Some(last));
        let may_slide = may_end_blank && is_bare(peer.and_then(|peer| peer.checked_sub(1)));
        let is_loose = |place: usize| matches!(&self.fields[place].literal[..], b" " | b"," | b", " | b" - ");
        let step = |(place, Field { shape, literal, .. }): (usize, &Field)| {
            let ends_it = |byte: u8| {
                let is_separator = shifts_bare && *shape == Shape::Free && separators.contains(&byte);
                is_separator || literal.first() == Some(&byte) || !shape.allows(byte)
            };
            let role = self.roles.iter().find(|&(_, own)| own == place).map(|(role, _)| role as usize);
            let ends: Vec<u8> = (0..=u8::MAX).filter(|&byte| ends_it(byte)).collect();
            let is_long = [Role::Target, Role::Agent, Role::Referer].iter().any(|&long| role == Some(long as usize));
            Step {
                few_ends: (is_long && (1..=3).contains(&ends.len()))
                    .then(|| std::array::from_fn(|n| ends[n % ends.len()])),
                is_quoted: *shape == Shape::Free && is_quoted(place),
                is_exposed: shifts_bare && (is_loose(place) || place.checked_sub(1).is_some_and(is_loose)),
                is_beside_comma: self.fields[place.saturating_sub(1)..=place]
                    .iter()
                    .any(|one| one.literal.contains(&b',')),
                is_watched: self.timing.watches(place),
                ends: Box::new(std::array::from_fn(|byte| ends_it(byte as u8))),
                kept: role.or((self.names[place] == haproxy::CAPTURES).then_some(CAPTURES)),
            }
        };
        (self.steps, self.shifts, self.shifts_bare) =
            (self.fields.iter().enumerate().map(step).collect(), shifts, shifts_bare);
        Self { may_slide, ..self }
    }

    pub fn parse<'a>(&self, line: &'a [u8]) -> Result<Fields<'a>, Reason> {
        // A bot must not hide its lines by sending a quote to a server that does not escape it.
        let cut = match self.cut(line) {
            Err(NO_MATCH) => self.search(line, true).map(|spans| Cut { spans, has_sure_timers: false }),
            cut => cut,
        };
        cut.map(|cut| self.fields(line, &cut))
    }

    /// Like [`Self::parse`], for a line that is to show that this is its format.
    pub fn parse_strictly<'a>(&self, line: &'a [u8]) -> Result<Fields<'a>, Reason> {
        // Quotes show another layout only where this one has some.
        if !self.has_literal(b'"') {
            return self.parse(line);
        }
        self.cut(line).map(|cut| self.fields(line, &cut))
    }

    fn cut(&self, line: &[u8]) -> Result<Cut, Reason> {
        match (!self.may_slide).then(|| self.cut_plain(line)).flatten() {
            Some(cut) => Ok(cut),
            None => {
                let spans = self.search(line, false)?;
                // Such a quote may have ended its field, if the server escapes nothing.
                if self.shifts && memmem::find(line, b"\\\"").is_some() {
                    self.search(line, true)?;
                }
                Ok(Cut { spans, has_sure_timers: self.timing.is_anchored() })
            }
        }
    }

    fn cut_plain(&self, line: &[u8]) -> Option<Cut> {
        let mut has_sure_timers = true;
        let (mut spans, mut rest) = (Spans::default(), line.strip_prefix(&self.opening[..])?);
        for (Field { shape, literal, .. }, step) in self.fields.iter().zip(&self.steps) {
            // If this is padding, the last field could take in all that follows it, and the line still fit.
            if !self.shifts_bare && !step.is_quoted && rest.starts_with(b" ") {
                return None;
            }
            let length = match shape {
                Shape::Free if step.is_quoted => quoted_length(rest)?,
                Shape::Private => Some(shape.longest(rest)).filter(|&length| shape.is_value(&rest[..length]))?,
                Shape::Time => Some(shape.longest(rest))
                    .filter(|&length| !step.is_exposed || is_rigid(&rest[..length], step.is_beside_comma))?,
                Shape::Free if step.kept == Some(Role::Request as usize) && step.ends[usize::from(b' ')] => {
                    let ends = |&byte: &u8| byte != b' ' && step.ends[usize::from(byte)];
                    request_length(rest).filter(|&length| !rest[..length].iter().any(ends))?
                }
                // A port may follow, and an IPv6 address has colons of its own.
                Shape::Address | Shape::Peer if literal.starts_with(b":") => {
                    memchr::memrchr(b':', &rest[..shape.longest(rest)])?
                }
                _ if let Some([a, b, c]) = step.few_ends => memchr3(a, b, c, rest).unwrap_or(rest.len()),
                _ => rest.iter().position(|&byte| step.ends[usize::from(byte)]).unwrap_or(rest.len()),
            };
            has_sure_timers &= !(step.is_watched && self.timing.holds_separator(&rest[..length]));
            if let Some(kept) = step.kept {
                let start = line.len() - rest.len();
                spans[kept] = if step.is_quoted { start..start + length } else { trimmed(line, start..start + length) };
            }
            rest = match (&rest[length..], &literal[..]) {
                ([next, after @ ..], [only]) if next == only => after,
                (after, literal) => after.strip_prefix(literal)?,
            };
        }
        rest.is_empty().then_some(Cut { spans, has_sure_timers })
    }

    fn search(&self, line: &[u8], has_bare_quotes: bool) -> Result<Spans, Reason> {
        if !line.starts_with(&self.opening) {
            return Err(NO_MATCH);
        }
        let cut = |appetite| {
            let found = search::cut(&self.fields, line, self.opening.len(), Manner { appetite, has_bare_quotes });
            found.map_err(|TooMany| TWO_READINGS)?.ok_or(NO_MATCH)
        };
        let likeliest = cut(Appetite::Tidy).or_else(|_| cut(Appetite::Sparing))?;
        if self.shifts_bare || (self.shifts && has_bare_quotes) {
            let (least, most) = (cut(Appetite::Least)?, cut(Appetite::Most)?);
            // Only the end of a forwarded-for list is believed.
            let differs = |(role, place): (Role, usize)| match role {
                Role::ForwardedFor => least[place].end != most[place].end,
                Role::Time => least[place].end <= most[place].start,
                _ => Role::VITAL.contains(&role) && least[place] != most[place],
            };
            if self.roles.iter().any(differs) {
                return Err(TWO_READINGS);
            }
        }
        let mut spans = Spans::default();
        for (step, span) in self.steps.iter().zip(likeliest) {
            if let Some(kept) = step.kept {
                spans[kept] = trimmed(line, span);
            }
        }
        Ok(spans)
    }

    fn fields<'a>(&self, line: &'a [u8], Cut { spans, has_sure_timers }: &Cut) -> Fields<'a> {
        let has_escapes = memchr::memchr(b'\\', line).is_some();
        let mut fields = self.roles.fields(|place| {
            let text = self.steps[place].kept.map_or(&b""[..], |kept| &line[spans[kept].clone()]);
            match &self.captures {
                _ if has_escapes && self.captures.is_none() => unescape(text),
                Some(_) => decode_hex(text, b'#'),
                None => text.into(),
            }
        });
        if !has_sure_timers && self.roles.has_timer() {
            let sure = self.timing.sure_spans(line, self.opening.len());
            fields.response_micros =
                sure.and_then(|sure| self.roles.response_micros(|place| line[sure[place].clone()].into()));
        }
        if let Some(captures) = &self.captures {
            captures.fill(&line[spans[CAPTURES].clone()], &mut fields);
        }
        fields
    }
}

fn trimmed(line: &[u8], span: Range<usize>) -> Range<usize> {
    let text = line[span.clone()].trim_ascii_start();
    let start = span.end - text.len();
    start..start + text.trim_ascii_end().len()
}

/// Up to the closing quote. `None` if a backslash stands before a quote, since that has two readings.
fn quoted_length(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr2(b'"', b'\\', &text[at..])?;
        match &text[at..] {
            [b'"', ..] => return Some(at),
            [_, b'"', ..] => return None,
            _ => at += 1,
        }
    }
}

/// Whether no part of `time` could be a neighbour's text, as a weekday, a zone or a fraction after a comma could.
fn is_rigid(time: &[u8], is_beside_comma: bool) -> bool {
    let mut marks = memchr::memchr2_iter(b' ', if is_beside_comma { b',' } else { b' ' }, time);
    match (marks.next(), marks.next()) {
        (None, _) => true,
        // The one space may part a date from its clock.
        (Some(at), None) => time[at] == b' ' && time[0].is_ascii_digit() && !time[..at].contains(&b':'),
        _ => false,
    }
}
