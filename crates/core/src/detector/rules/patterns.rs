//! Turns the attacker's text into regular expressions that might match its like.
//!
//! Every byte but a letter, a digit and a few harmless marks is written as an escape, so the text
//! stays text in a pattern, a config file and a terminal. No repetition is nested or ambiguous, so a
//! pattern matches in linear time in a backtracking engine too.

use std::fmt::Write;

/// Bytes in a pattern.
pub const MAX_LENGTH: usize = 400;
/// Path segments and query keys of one target that are looked at.
const MAX_SEGMENTS: usize = 6;
const MAX_KEYS: usize = 8;
/// Characters of the client's text in a rule's words.
const MAX_SHOWN: usize = 80;
/// Any one segment, and what can follow a whole segment or a whole path.
const ANY_SEGMENT: &str = "/[^/?]*";
const SEGMENT_ENDS: &str = "(?:[/?]|$)";
const PATH_ENDS: &str = r"(?:\?|$)";

/// A pattern that matches `text` and nothing else, or `None` if it is not printable ASCII.
pub fn literal(text: &[u8]) -> Option<String> {
    let mut pattern = String::new();
    for &byte in text {
        match byte {
            b'.' | b'?' => write!(pattern, "\\{}", char::from(byte)).ok()?,
            _ if byte.is_ascii_alphanumeric() || b"/_-=&".contains(&byte) => pattern.push(char::from(byte)),
            b' '..=b'~' => write!(pattern, "\\x{byte:02x}").ok()?,
            _ => return None,
        }
    }
    Some(pattern)
}

/// A pattern for a segment that has the same form as `segment`, with other numbers or letters, and its name.
fn form(segment: &[u8]) -> (&'static str, &'static str) {
    let only = |is_allowed: fn(&u8) -> bool| !segment.is_empty() && segment.iter().all(is_allowed);
    if only(u8::is_ascii_digit) {
        ("/[0-9]+", "NUMBER")
    } else if only(|byte| byte.is_ascii_digit() || *byte == b'-') {
        ("/[0-9-]+", "DATE")
    } else if only(u8::is_ascii_alphanumeric) {
        ("/[0-9A-Za-z]+", "WORD")
    } else {
        (ANY_SEGMENT, "*")
    }
}

/// Printable ASCII, as whatever has a [`literal`] is, cut short for people to read.
pub fn shown(text: &[u8]) -> String {
    let ending = if text.len() > MAX_SHOWN { "..." } else { "" };
    format!("{}{ending}", String::from_utf8_lossy(&text[..text.len().min(MAX_SHOWN)]))
}

/// Patterns that match `target`, each with its words: its path with and without a query, its folders, each segment in
/// its place, its last segment's form, and each key of its query.
pub fn for_target(target: &[u8]) -> Vec<(String, String)> {
    let mut halves = target.splitn(2, |&byte| byte == b'?');
    let (path, query) = (halves.next().unwrap_or_default(), halves.next());
    let (ending, with) = if query.is_some() { (r"\?", "with") } else { ("$", "without") };
    let mut patterns = Vec::new();
    if let Some(whole) = literal(path) {
        patterns.push((format!("^{whole}{PATH_ENDS}"), format!("for {}", shown(path))));
        patterns.push((format!("^{whole}{ending}"), format!("for {} {with} a query", shown(path))));
    }
    let (mut folder, mut start) = (Some(String::new()), 0);
    let segments = path.strip_prefix(b"/").into_iter().flat_map(|rest| rest.split(|&byte| byte == b'/'));
    for (place, segment) in segments.enumerate().take(MAX_SEGMENTS).take_while(|(_, segment)| !segment.is_empty()) {
        let (text, end) = (literal(segment), start + 1 + segment.len());
        if let Some(folder) = folder.as_ref().filter(|_| end == path.len()) {
            let (form, name) = form(segment);
            patterns.push((
                format!("^{folder}{form}{ending}"),
                format!("for {}/{name} {with} a query", shown(&path[..start])),
            ));
        }
        if let Some(text) = text.as_ref().filter(|_| place > 0) {
            let words = format!("for paths under {}/{}", "/*".repeat(place), shown(segment));
            patterns.push((format!("^{}/{text}{SEGMENT_ENDS}", ANY_SEGMENT.repeat(place)), words));
        }
        folder = folder.zip(text).map(|(folder, text)| format!("{folder}/{text}"));
        if let Some(folder) = folder.as_ref().filter(|_| end < path.len()) {
            patterns.push((format!("^{folder}/"), format!("for paths under {}/", shown(&path[..end]))));
        }
        start = end;
    }
    let pairs = query.into_iter().flat_map(|query| query.split(|&byte| byte == b'&')).take(MAX_KEYS);
    let keys = pairs.filter_map(|pair| Some(&pair[..pair.iter().position(|&byte| byte == b'=')?]));
    patterns.extend(
        keys.filter_map(|key| Some((format!("[?&]{}=", literal(key)?), format!("with {}= in the query", shown(key))))),
    );
    patterns.retain(|(pattern, _)| pattern.len() <= MAX_LENGTH);
    patterns.sort_unstable();
    patterns.dedup();
    patterns
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::with_cases(100) })]

        #[test]
        fn hostile_text_stays_text(target in "/(?:[a-c0-9/?&=]|[ -~]|\\PC|[\\x00-\\x1f]){0,60}") {
            for (pattern, words) in for_target(target.as_bytes()) {
                prop_assert!(words.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
                prop_assert!(pattern.bytes().all(|byte| byte.is_ascii_alphanumeric() || br"^$[]()|?*+\/._-=&:".contains(&byte)));
                let compiled = regex::bytes::RegexBuilder::new(&pattern).unicode(false).build().unwrap();
                prop_assert!(compiled.is_match(target.as_bytes()), "{pattern}");
            }
        }
    }

    #[test]
    fn a_wildcard_in_a_target_is_no_wildcard_in_its_pattern() {
        assert_eq!(literal(b"/.*\"; $a").as_deref(), Some(r"/\.\x2a\x22\x3b\x20\x24a"));
        assert_eq!(
            for_target(&[b"/", &[b'a'; 500][..]].concat()),
            [("^/[0-9A-Za-z]+$".into(), "for /WORD without a query".into())]
        );
    }
}
