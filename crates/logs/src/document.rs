//! Knows a JSON document by its start. Unlike a log of JSON lines, it may have all its records on one line.

use std::sync::LazyLock;

use regex::bytes::{Regex, RegexBuilder};

/// Bytes of a file that show its kind.
const HEAD: usize = 1024;
/// Azure's key for its list of records, and those of other exports.
pub const LIST_KEYS: [&str; 8] = ["records", "Records", "events", "logEvents", "entries", "items", "logs", "results"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Document {
    /// Objects in an array, or spread over lines.
    Objects,
    /// Objects in a list, under one of [`LIST_KEYS`].
    Listed,
    /// An answer of Loki's API: pairs of a time and a line, under `values`.
    Loki,
}

static STARTS: LazyLock<[(Document, Regex); 3]> = LazyLock::new(|| {
    // A request's own object has an address or a time, with dots or colons, so a client's list in it is no wrapper.
    let others = r#"(?:"\w+"\s*:\s*(?:"[\w/+= -]*"|\w+|\[[\w\s",-]*\])\s*,\s*)*"#;
    let list = format!(r#"(?:\[\s*)?\{{\s*{others}"(?:{})"\s*:\s*\[\s*[{{\]]"#, LIST_KEYS.join("|"));
    let loki = format!(r#"\{{\s*{others}(?:"data"\s*:\s*\{{\s*{others}"result"|"streams")\s*:\s*\["#);
    let objects = r"\[\s*\{|[\[{][ \r]*\n".to_string();
    [(Document::Listed, list), (Document::Loki, loki), (Document::Objects, objects)].map(|(document, start)| {
        let pattern = format!(r"^(?:\xEF\xBB\xBF)?\s*(?:{start})");
        (document, RegexBuilder::new(&pattern).unicode(false).build().expect("a valid pattern"))
    })
});

impl Document {
    /// The kind of document that `text` begins with, if any.
    pub fn at_start(text: &[u8]) -> Option<Self> {
        let head = &text[..text.len().min(HEAD)];
        // Most logs are spared the making of the patterns.
        head.iter().find(|byte| byte.is_ascii_graphic()).filter(|first| b"[{".contains(first))?;
        STARTS.iter().find(|(_, start)| start.is_match(head)).map(|(document, _)| *document)
    }
}
