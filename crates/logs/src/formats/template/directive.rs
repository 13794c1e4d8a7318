//! Reads a format as it was pasted from the config of nginx, Apache or Tomcat.

use std::sync::LazyLock;

use regex::bytes::{Regex, RegexBuilder};

use super::variables::{Part, apache, nginx};
use crate::fields::unescape;

pub fn parts(directive: &str) -> Result<Vec<Part>, String> {
    // A path that runs straight into its query is one field.
    let format = bare(directive.trim()).replace("%U%q", "%U").replace("$uri$is_args$args", "$uri");
    if format.contains('$') {
        return split(&format, '$', nginx);
    }
    let is_tomcat = directive.contains("pattern=\"") || directive.contains("&quot;");
    split(&with_times_joined(&format), '%', |text| apache(text, is_tomcat))
}

/// Cuts `format` at each `marker`. `variable` reads what follows one, and returns the rest.
pub fn split(
    format: &str,
    marker: char,
    mut variable: impl FnMut(&str) -> Option<(Vec<Part>, &str)>,
) -> Result<Vec<Part>, String> {
    let literal = |text: &str| Part::Literal(unescape(text.as_bytes()).into());
    let (mut parts, mut rest) = (Vec::new(), format.trim_end_matches("\\n").trim());
    while let Some((before, after)) = rest.split_once(marker) {
        let (more, after) = variable(after).ok_or_else(|| format!("{marker}{after:.20} is not a variable"))?;
        parts.extend([literal(before)].into_iter().chain(more));
        rest = after;
    }
    parts.push(literal(rest));
    Ok(parts)
}

/// Apache needs several variables for one time with milliseconds.
fn with_times_joined(format: &str) -> String {
    static TIMES: LazyLock<Regex> = LazyLock::new(|| {
        let pattern = r"%\{[^}]*%[YyFD][^}]*\}t(?:[ T.,:]?%\{[^}]+\}t)+Z?";
        RegexBuilder::new(pattern).unicode(false).build().expect("a valid pattern")
    });
    String::from_utf8_lossy(&TIMES.replace_all(format.as_bytes(), &b"%{%F %T}t"[..])).into()
}

/// The format without the directive's name, quotes and comments.
pub fn bare(directive: &str) -> String {
    // Tomcat's is an attribute in XML.
    if let Some((_, attribute)) = directive.split_once("pattern=\"") {
        return attribute.split('"').next().unwrap_or_default().replace("&quot;", "\"").replace("&amp;", "&");
    }
    let directive = &directive.replace("&quot;", "\"").replace("\\\r\n", "").replace("\\\n", "");
    let keywords = ["log_format", "logformat", "customlog", "log-format"];
    let has_keyword = keywords.iter().any(|word| directive.to_lowercase().starts_with(word));
    let (mut strings, outside) = strings(directive);
    let is_variable = |c: char| c == '$' || c == '%';
    // Apache's file name is no part of the format.
    if directive.to_lowercase().starts_with("customlog") {
        strings.drain(..strings.len().saturating_sub(1));
    }
    // Without the keyword, quotes are the config's only if they wrap every variable.
    let is_wrapped = directive.starts_with('\'') || (directive.starts_with('"') && strings.len() == 1);
    let is_outside = outside.split(' ').any(|word| word.contains(is_variable) && !word.starts_with("${APACHE"));
    let format = match directive.find(is_variable) {
        Some(start) if has_keyword && is_outside => directive[start..].trim_end_matches(';').into(),
        _ if has_keyword || (is_wrapped && !is_outside) => strings.concat(),
        _ => directive.clone(),
    };
    format.replace("\\'", "'")
}

/// The quoted strings up to the directive's end, still escaped, and the text between them.
fn strings(directive: &str) -> (Vec<String>, String) {
    let (mut strings, mut outside, mut open) = (Vec::new(), String::new(), None::<(char, String)>);
    let mut characters = directive.chars();
    while let Some(character) = characters.next() {
        match (&mut open, character) {
            (None, '"' | '\'') => open = Some((character, String::new())),
            (None, '#') if outside.ends_with(char::is_whitespace) => _ = characters.find(|&next| next == '\n'),
            (None, ';') if !strings.is_empty() && !characters.as_str().starts_with(['$', '%', '"']) => break,
            (None, _) => outside.push(character),
            (Some((_, string)), '\\') => string.extend(['\\'].into_iter().chain(characters.next())),
            (Some((quote, _)), _) if *quote == character => strings.extend(open.take().map(|(_, string)| string)),
            (Some((_, string)), _) => string.push(character),
        }
    }
    strings.extend(open.map(|(_, string)| string));
    (strings, outside)
}
