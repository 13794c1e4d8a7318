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

/// A pattern for a segment that has the same form as `segment`, with other numbers or letters.
fn form(segment: &[u8]) -> &'static str {
    let only = |is_allowed: fn(&u8) -> bool| !segment.is_empty() && segment.iter().all(is_allowed);
    if only(u8::is_ascii_digit) {
        "/[0-9]+"
    } else if only(|byte| byte.is_ascii_digit() || *byte == b'-') {
        "/[0-9-]+"
    } else if only(u8::is_ascii_alphanumeric) {
        "/[0-9A-Za-z]+"
    } else {
        ANY_SEGMENT
    }
}

/// Patterns that match `target`: its path with and without a query, its folders, each segment in its
/// place, its last segment's form, and each key of its query.
pub fn for_target(target: &[u8]) -> Vec<String> {
    let mut halves = target.splitn(2, |&byte| byte == b'?');
    let (path, query) = (halves.next().unwrap_or_default(), halves.next());
    let mut patterns = Vec::new();
    let whole = literal(path);
    if let Some(path) = &whole {
        patterns.push(format!("^{path}{PATH_ENDS}"));
        patterns.push(if query.is_some() { format!(r"^{path}\?") } else { format!("^{path}$") });
    }
    if let Some(rest) = path.strip_prefix(b"/") {
        let segments: Vec<&[u8]> = rest.split(|&byte| byte == b'/').collect();
        let mut folder = Some(String::new());
        for (place, segment) in
            segments.iter().enumerate().take(MAX_SEGMENTS).filter(|(_, segment)| !segment.is_empty())
        {
            let (text, is_last) = (literal(segment), place + 1 == segments.len());
            if let Some(folder) = folder.as_ref().filter(|_| is_last) {
                patterns.push(format!("^{folder}{}{}", form(segment), if query.is_some() { r"\?" } else { "$" }));
            }
            if let Some(text) = text.as_ref().filter(|_| place > 0) {
                patterns.push(format!("^{}/{text}{SEGMENT_ENDS}", ANY_SEGMENT.repeat(place)));
            }
            folder = folder.zip(text).map(|(folder, text)| format!("{folder}/{text}"));
            patterns.extend(folder.iter().filter(|_| !is_last).map(|folder| format!("^{folder}/")));
        }
    }
    let pairs = query.into_iter().flat_map(|query| query.split(|&byte| byte == b'&')).take(MAX_KEYS);
    let keys = pairs.filter_map(|pair| literal(&pair[..pair.iter().position(|&byte| byte == b'=')?]));
    patterns.extend(keys.map(|key| format!("[?&]{key}=")));
    patterns.retain(|pattern| pattern.len() <= MAX_LENGTH);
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
            for pattern in for_target(target.as_bytes()).into_iter().filter(|_| !target.contains("//")) {
                prop_assert!(pattern.bytes().all(|byte| byte.is_ascii_alphanumeric() || br"^$[]()|?*+\/._-=&:".contains(&byte)));
                let compiled = regex::bytes::RegexBuilder::new(&pattern).unicode(false).build().unwrap();
                prop_assert!(compiled.is_match(target.as_bytes()), "{pattern}");
            }
        }
    }

    #[test]
    fn a_wildcard_in_a_target_is_no_wildcard_in_its_pattern() {
        assert_eq!(literal(b"/.*\"; $a").as_deref(), Some(r"/\.\x2a\x22\x3b\x20\x24a"));
        assert_eq!(for_target(&[b"/", &[b'a'; 500][..]].concat()), ["^/[0-9A-Za-z]+$"]);
    }
}
