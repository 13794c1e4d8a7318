//! Lines as an nginx `log_format` or an Apache `LogFormat` describes them.

use regex::bytes::{Regex, RegexBuilder};

use super::directive::{self, Part};
use crate::fields::{Fields, Reason, unescape};
use crate::roles::{ByRole, Role};

#[derive(Debug)]
pub struct Template {
    /// Gives each free field as little of the line as it can.
    sparing: Regex,
    /// Gives each as much as it can. Needed only if the client's text could shift the vital fields.
    greedy: Option<Regex>,
    groups: ByRole<usize>,
}

const VITAL: [Role; 3] = [Role::Peer, Role::Time, Role::ForwardedFor];

impl Template {
    pub fn new(directive: &str) -> Result<Self, String> {
        let parts = directive::parts(directive)?;
        let mut roles = ByRole::new();
        for (place, part) in parts.iter().enumerate() {
            if let Part::Variable { role: Some(role), .. } = part {
                roles.offer(*role, place);
            }
        }
        if let Some(lack) = roles.lack() {
            return Err(lack.into());
        }
        let last_vital = VITAL.iter().filter_map(|&role| roles.get(role)).max().unwrap_or(0);
        let (mut pattern, mut groups, mut count, mut shifts) = (String::from("^"), ByRole::new(), 0, false);
        for (place, part) in parts.iter().enumerate() {
            match part {
                Part::Literal(text) => pattern += &regex::escape(text),
                Part::Variable { role, shape } => {
                    let closed = matches!(parts.get(place + 1), Some(Part::Literal(next)) if next.starts_with('"'));
                    shifts |= shape.is_none() && !closed && place <= last_vital;
                    // Both servers escape a quote. Apache writes an empty user name as two.
                    let shape = shape.as_deref().unwrap_or(r#"""|(?:[^"\\]|\\.)*?"#);
                    let kept = role.filter(|ranked| roles.get(ranked.role) == Some(place));
                    pattern += &format!("({}{shape})", if kept.is_some() { "" } else { "?:" });
                    count += usize::from(kept.is_some());
                    kept.into_iter().for_each(|role| groups.offer(role, count));
                }
            }
        }
        pattern.push('$');
        let build = |greedy| {
            let mut builder = RegexBuilder::new(&pattern);
            builder.unicode(false).swap_greed(greedy).build().map_err(|_| "it is too long".to_string())
        };
        Ok(Self { sparing: build(false)?, greedy: shifts.then(|| build(true)).transpose()?, groups })
    }

    pub fn parse<'a>(&self, line: &'a [u8]) -> Result<Fields<'a>, Reason> {
        let found = self.sparing.captures(line).ok_or("it does not match --log-format")?;
        if let Some(other) = self.greedy.as_ref().and_then(|greedy| greedy.captures(line)) {
            // Only the end of a forwarded-for list is believed.
            let end = |found: &regex::bytes::Captures<'_>, group| found.get(group).map(|text| text.end());
            if VITAL.iter().filter_map(|&role| self.groups.get(role)).any(|n| end(&found, n) != end(&other, n)) {
                return Err("it can be read as two different clients or times");
            }
        }
        Ok(self.groups.fields(|group| unescape(found.get(group).map_or(b"", |text| text.as_bytes()))))
    }
}
