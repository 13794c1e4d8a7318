//! A change to a web server's config. Each carries a comment, by which it can be found and taken back.

use std::ops::Range;
use std::rc::Rc;

use super::directive::{Directive, Source};

const ADDED: &str = "# added by botbuster setup";
const REPLACED: &str = "# botbuster setup replaced:";

pub struct Edit {
    pub source: Rc<Source>,
    pub place: Range<usize>,
    pub text: String,
    /// For the operator: where it goes, and its lines.
    pub title: String,
    pub lines: Vec<String>,
}

impl Edit {
    /// Puts `lines` after a directive, or first in a block.
    pub fn after(directive: &Directive, lines: &[String]) -> Self {
        let (text, end) = (&directive.source.text, directive.place.end);
        let indent = indent(directive) + if directive.block.is_some() { "    " } else { "" };
        let rest_of_line = text[end..].split_inclusive('\n').next().unwrap_or_default();
        let added = joined(&[&[ADDED.into()], lines].concat(), &indent);
        let (at, text) = match rest_of_line.trim_start().chars().next() {
            None | Some('#') if rest_of_line.ends_with('\n') => {
                (end + rest_of_line.len(), format!("{indent}{added}\n"))
            }
            _ => (end, format!("\n{indent}{added}\n")),
        };
        let way = if directive.block.is_some() { "first in" } else { "after" };
        let title = format!("{}, {way} `{}`", directive.location(), one_line(directive));
        Self { source: directive.source.clone(), place: at..at, text, title, lines: lines.into() }
    }

    /// Puts `lines` before a directive.
    pub fn before(directive: &Directive, lines: &[String]) -> Self {
        let (at, indent) = (directive.place.start, indent(directive));
        let text = format!("{}\n{indent}", joined(&[&[ADDED.into()], lines].concat(), &indent));
        let title = format!("{}, before `{}`", directive.location(), one_line(directive));
        Self { source: directive.source.clone(), place: at..at, text, title, lines: lines.into() }
    }

    pub fn at_end(source: &Rc<Source>, lines: &[String]) -> Self {
        let (at, line_end) = (source.text.len(), if source.text.ends_with('\n') { "" } else { "\n" });
        let text = format!("{line_end}{}\n", joined(&[&[ADDED.into()], lines].concat(), ""));
        let title = format!("{}, at its end", source.path.display());
        Self { source: source.clone(), place: at..at, text, title, lines: lines.into() }
    }

    pub fn replace(directive: &Directive, lines: &[String]) -> Self {
        let comment = format!("{REPLACED} {}", one_line(directive));
        let text = joined(&[&[comment], lines].concat(), &indent(directive));
        let title = format!("{}, in place of `{}`", directive.location(), one_line(directive));
        Self { source: directive.source.clone(), place: directive.place.clone(), text, title, lines: lines.into() }
    }
}

fn one_line(directive: &Directive) -> String {
    directive.text().split_whitespace().collect::<Vec<_>>().join(" ")
}

fn joined(lines: &[String], indent: &str) -> String {
    lines.join(&format!("\n{indent}"))
}

fn indent(directive: &Directive) -> String {
    let before = &directive.source.text[..directive.place.start];
    let line = &before[before.rfind('\n').map_or(0, |end| end + 1)..];
    line.chars().take_while(|&character| character == ' ' || character == '\t').collect()
}

/// Whether `text` holds changes of an earlier `setup`.
pub fn is_edited(text: &str) -> bool {
    text.contains(ADDED) || text.contains(REPLACED)
}
