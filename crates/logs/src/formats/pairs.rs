//! Lines of `key=value` pairs.

use crate::fields::quoted;

/// Each word of `line`: a key and its value, still escaped, or `None` if it is no pair.
pub fn pairs(mut line: &[u8]) -> impl Iterator<Item = Option<(&[u8], &[u8])>> {
    std::iter::from_fn(move || {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return None;
        }
        let length = line.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"_.-@".contains(byte)).count();
        let value = line[length..].strip_prefix(b"=").filter(|_| length > 0);
        let (key, text) = (&line[..length], value.unwrap_or(line));
        let word = || text.split_at(text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len()));
        let (text, rest) = quoted(text).unwrap_or_else(word);
        line = rest;
        Some(value.map(|_| (key, text)))
    })
}
