//! Which requests a rule is for, with its patterns read back as the texts that they were made from.

use botbuster_access::breadth::{is_for_everyone, matches_anything};
use botbuster_access::target;
use botbuster_core::{Selector, Trait};

use crate::text::{counted, listed, printable};

const NETWORKS_SHOWN: usize = 4;
/// The detector's patterns for a segment of a path that varies, each with the name that stands for it.
const FORMS: [(&str, &str); 4] =
    [("[0-9]+", "NUMBER"), ("[0-9-]+", "DATE"), ("[0-9A-Za-z]+", "WORD"), ("[^/?]*", "ANYTHING")];
/// Its patterns for the end of a path and of a segment, and for the start of a key in a query.
const PATH_ENDS: &str = r"(?:\?|$)";
const SEGMENT_ENDS: &str = "(?:[/?]|$)";
/// The same, as an allowance has it.
const ALLOWED_PATH_ENDS: &str = r"(/|\?|$)";
const KEY_BEGINS: &str = "[?&]";

/// `method is GET and path begins with /search.php?q=`. It holds the clients' text: printable, but not escaped for a page.
pub fn selector_words(selector: &Selector) -> String {
    let narrowing = selector.patterns().filter(|&(part, pattern)| !matches_anything(part, pattern));
    let mut parts: Vec<String> = narrowing.map(|(part, pattern)| pattern_words(part, pattern)).collect();
    let mut networks: Vec<String> = selector.networks().iter().take(NETWORKS_SHOWN).map(ToString::to_string).collect();
    if let unshown @ 1.. = selector.networks().len().saturating_sub(NETWORKS_SHOWN) {
        networks.push(counted(unshown as u64, "other range"));
    }
    parts.extend((!networks.is_empty()).then(|| format!("address in {}", networks.join(" or "))));
    if parts.is_empty() { "everyone".into() } else { listed(&parts) }
}

/// `where path begins with /search`, or `for everyone`.
pub fn condition(selector: &Selector) -> String {
    if is_for_everyone(selector) { "for everyone".into() } else { format!("where {}", selector_words(selector)) }
}

fn pattern_words(part: Trait, pattern: &str) -> String {
    let (name, pattern) = (part.rule_key(), &*with_one_spelling(pattern));
    let of_a_target = || target_words(pattern).filter(|_| part == Trait::Target);
    of_a_target()
        .or_else(|| text_words(name, pattern))
        .unwrap_or_else(|| format!("{name} matches {}", printable(pattern)))
}

/// An operator's path may be kept in two spellings, as `^(?:/a:b|/a%3Ab)`. They mean the same, so the first is enough.
fn with_one_spelling(pattern: &str) -> String {
    let first_spelling = || {
        let (first, rest) = pattern.strip_prefix("^(?:")?.split_once('|')?;
        let (second, end) = rest.split_once(')')?;
        let decoded = |spelling| Some(target::decoded(&target::with_plus_as_space(text_of(spelling)?.as_bytes())));
        (decoded(first)? == decoded(second)?).then(|| format!("^{first}{end}"))
    };
    first_spelling().unwrap_or_else(|| pattern.into())
}

/// For the patterns that tell a path from its query.
fn target_words(pattern: &str) -> Option<String> {
    if let Some(key) = pattern.strip_prefix(KEY_BEGINS) {
        return Some(format!("query has {}", shown(&text_of(key)?)));
    }
    let pattern = pattern.strip_prefix('^')?;
    let endings = [
        (PATH_ENDS, "is", ""),
        (SEGMENT_ENDS, "is or lies under", ""),
        (ALLOWED_PATH_ENDS, "is or lies under", ""),
        (r"\?", "is", " with a query"),
        ("$", "is", " with no query"),
    ];
    endings.into_iter().find_map(|(ending, verb, query)| {
        let path = text_of(pattern.strip_suffix(ending)?).filter(|path| !path.contains('?'))?;
        Some(format!("path {verb} {}{query}", shown(&path)))
    })
}

/// For a text, with or without anchors.
fn text_words(name: &str, pattern: &str) -> Option<String> {
    let (is_start, rest) = pattern.strip_prefix('^').map_or((false, pattern), |rest| (true, rest));
    let (is_end, text) = match text_of(rest) {
        Some(text) => (false, text),
        None => (true, text_of(rest.strip_suffix('$')?)?),
    };
    let verb = match (is_start, is_end) {
        (true, true) if text.is_empty() => return Some(format!("{name} is missing")),
        (true, true) => "is",
        (true, false) => "begins with",
        (false, true) => "ends with",
        (false, false) => "contains",
    };
    Some(format!("{name} {verb} {}", shown(&text)))
}

/// The text that `pattern` stands for, or `None` if it has any operator but the [`FORMS`].
fn text_of(mut pattern: &str) -> Option<String> {
    let mut text = Vec::new();
    while !pattern.is_empty() {
        let length = if let Some((form, name)) = FORMS.iter().find(|(form, _)| pattern.starts_with(form)) {
            text.extend(name.bytes());
            form.len()
        } else {
            let (byte, length) = first_byte(pattern)?;
            text.push(byte);
            length
        };
        pattern = &pattern[length..];
    }
    String::from_utf8(text).ok()
}

/// The one byte that the start of `pattern` matches, and how long that start is.
fn first_byte(pattern: &str) -> Option<(u8, usize)> {
    match *pattern.as_bytes() {
        [b'\\', b'x', ..] => Some((u8::from_str_radix(pattern.get(2..4)?, 16).ok()?, 4)),
        [b'\\', mark, ..] if mark.is_ascii_punctuation() => Some((mark, 2)),
        [byte, ..] if byte.is_ascii() && !br"\^$.|?*+()[]{}".contains(&byte) => Some((byte, 1)),
        _ => None,
    }
}

/// A text with spaces is quoted, so that a client cannot make it read as another part of the rule.
fn shown(text: &str) -> String {
    if text.is_empty() || text.contains([' ', '"']) { format!("{text:?}") } else { printable(text) }
}

#[test]
fn a_pattern_is_read_back_as_its_text_or_else_shown_as_it_is() {
    for (part, pattern, words) in [
        (Trait::Target, r"^/search\x2ephp\x3fq=", "path begins with /search.php?q="),
        (Trait::Target, "^/", "everyone"),
        (Trait::Target, "^/$", "path is / with no query"),
        (Trait::Target, r"^/a\.b(?:\?|$)", "path is /a.b"),
        (Trait::Target, r"^/item/[0-9]+\?", "path is /item/NUMBER with a query"),
        (Trait::Target, "^/[^/?]*/commit(?:[/?]|$)", "path is or lies under /ANYTHING/commit"),
        (Trait::Target, r"^/feed(/|\?|$)", "path is or lies under /feed"),
        (Trait::Target, r"^(?:/a:b|/a\x253Ab)", "path begins with /a:b"),
        (Trait::Target, "^(?:/a|/b)", "path matches ^(?:/a|/b)"),
        (Trait::Target, "[?&]id=", "query has id="),
        (Trait::Target, r"^/price\$", "path begins with /price$"),
        (Trait::Target, r"^/caf\xc3\xa9", "path begins with /café"),
        (Trait::Target, r"^/\x1b\x0a", r"path begins with /\u{1b}\n"),
        (Trait::Target, "^/a.b", "path matches ^/a.b"),
        (Trait::Target, r"^/\xff\x", r"path matches ^/\xff\x"),
        (Trait::Method, "^GET$", "method is GET"),
        (Trait::Referer, "^$", "referer is missing"),
        (Trait::Agent, "-bot$", "agent ends with -bot"),
        (Trait::Agent, r"a\x22\x20and\x20b", r#"agent contains "a\" and b""#),
        (Trait::Agent, r"Chrome/(?:[1-8][0-9])\d", r"agent matches Chrome/(?:[1-8][0-9])\d"),
    ] {
        assert_eq!(selector_words(&Selector::default().with(part, pattern.into())), words);
    }
    let all_posts = Selector::default().with(Trait::Target, "^/".into()).with(Trait::Method, "^POST$".into());
    assert_eq!(selector_words(&all_posts.within(vec!["192.0.2.1".into()])), "method is POST and address in 192.0.2.1");
}
