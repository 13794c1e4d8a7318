//! Reads a format as it was pasted from an nginx or Apache config.

use crate::roles::{Name, RankedRole};

pub enum Part {
    Literal(String),
    /// `shape` is a pattern for what only the server writes. Anything else is free text.
    Variable {
        role: Option<RankedRole>,
        shape: Option<String>,
    },
}

const ADDRESS: &str = r"[0-9A-Za-z.:_%-]+";
const NUMBER: &str = r"-|[0-9]+(?:[.,][0-9]+)?";
const CLF_TIME: &str = r"[0-9]{2}/[A-Za-z]{3}/[0-9]{4}:[0-9:]{8} [+-][0-9]{4}";

pub fn parts(directive: &str) -> Result<Vec<Part>, String> {
    // A path that runs straight into its query is one field.
    let format = bare(directive.trim()).replace("%U%q", "%U").replace("$uri$is_args$args", "$uri");
    let marker = if format.contains('$') { '$' } else { '%' };
    let variable = if marker == '$' { nginx } else { apache };
    let (mut parts, mut rest) = (Vec::new(), format.trim());
    while let Some((literal, after)) = rest.split_once(marker) {
        let (more, after) = variable(after).ok_or_else(|| format!("{marker}{after:.20} is not a variable"))?;
        parts.extend((!literal.is_empty()).then(|| Part::Literal(literal.into())));
        parts.extend(more);
        rest = after;
    }
    parts.push(Part::Literal(rest.into()));
    Ok(parts)
}

/// The format without the directive's name, quotes and escapes.
fn bare(directive: &str) -> String {
    let unescaped = |text: &str| text.replace("\\\"", "\"").replace("\\'", "'").replace("\\t", "\t");
    let keyword =
        ["log_format", "logformat", "customlog"].iter().any(|word| directive.to_lowercase().starts_with(word));
    // Without the keyword, quotes are the config's only if they wrap every variable.
    let (mut quoted, mut outside, mut quote) = (String::new(), String::new(), None);
    let mut characters = directive.chars();
    while let Some(character) = characters.next() {
        match (quote, character) {
            (None, '"' | '\'') => quote = Some(character),
            (None, _) => outside.push(character),
            (Some(_), '\\') => {
                quoted.extend(characters.next().filter(|&next| next != '\n').into_iter().flat_map(|next| ['\\', next]))
            }
            (Some(open), _) if open == character => quote = None,
            (Some(_), _) => quoted.push(character),
        }
    }
    let one_string =
        directive.starts_with('"') && directive.matches('"').count() - directive.matches("\\\"").count() == 2;
    let wrapped = (directive.starts_with('\'') || one_string) && !outside.contains(['$', '%']);
    match directive.find(['$', '%']) {
        Some(start) if keyword && outside.contains(['$', '%']) => unescaped(directive[start..].trim_end_matches(';')),
        _ if keyword || wrapped => unescaped(&quoted),
        _ => unescaped(directive),
    }
}

fn variable(name: &str, shape: Option<&str>) -> Part {
    Part::Variable { role: Name::EMPTY.and(name.as_bytes()).role(), shape: shape.map(String::from) }
}

fn nginx(text: &str) -> Option<(Vec<Part>, &str)> {
    let (name, rest) = match text.strip_prefix('{') {
        Some(braced) => braced.split_once('}')?,
        None => text.split_at(text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len())),
    };
    let part = match name {
        "" => return None,
        "remote_addr" => variable(name, Some(ADDRESS)),
        "realip_remote_addr" | "proxy_protocol_addr" => variable("addr", Some(ADDRESS)),
        "time_local" => variable(name, Some(CLF_TIME)),
        "time_iso8601" => variable(name, Some(r"[0-9-]{10}T[0-9:]{8}[+-][0-9:]{5}")),
        "msec"
        | "status"
        | "body_bytes_sent"
        | "bytes_sent"
        | "request_length"
        | "request_time"
        | "remote_port"
        | "server_port"
        | "connection"
        | "connection_requests"
        | "pid" => variable(name, Some(NUMBER)),
        "request_method" => variable(name, Some("[A-Z_-]*")),
        "host" => variable(name, Some(r"[0-9A-Za-z._:\[\]-]*")),
        "request"
        | "request_uri"
        | "uri"
        | "args"
        | "query_string"
        | "http_host"
        | "server_name"
        | "http_user_agent"
        | "http_x_forwarded_for"
        | "proxy_add_x_forwarded_for"
        | "http_x_real_ip"
        | "http_cf_connecting_ip" => variable(name, None),
        // A variable of the user's own may be filled from a header, whatever it is called.
        _ => variable("", None),
    };
    Some((vec![part], rest))
}

fn apache(text: &str) -> Option<(Vec<Part>, &str)> {
    let modifier = |c: char| "<>!,".contains(c) || c.is_ascii_digit();
    let text = text.trim_start_matches(modifier);
    let (argument, text) = text.strip_prefix('{').map_or(Some(("", text)), |braced| braced.split_once('}'))?;
    let (letter, rest) = text.trim_start_matches(modifier).split_at_checked(1)?;
    let part = match (letter, argument.trim_start_matches("begin:").trim_start_matches("end:")) {
        ("%", _) => Part::Literal("%".into()),
        ("t", "") => {
            let time = variable("time", Some(CLF_TIME));
            return Some((vec![Part::Literal("[".into()), time, Part::Literal("]".into())], rest));
        }
        ("t", "sec" | "msec" | "usec") => variable("time", Some(NUMBER)),
        ("t", "msec_frac" | "usec_frac") => variable("", Some(NUMBER)),
        // A zone that stands apart, as after milliseconds, is joined to the time as a date would be.
        ("t", "%z") => variable("date", Some("[+-][0-9]{4}")),
        ("t", pattern) => variable("time", Some(&strftime(pattern))),
        ("a", "") => variable("remoteaddr", Some(ADDRESS)),
        ("h", _) => variable("remotehost", Some(ADDRESS)),
        ("a", _) => variable("addr", Some(ADDRESS)),
        ("r", _) => variable("request", None),
        ("m", _) => variable("method", Some("[A-Za-z_-]*")),
        ("U", _) => variable("path", None),
        ("q", _) => variable("query", None),
        ("v" | "V", _) => variable("vhost", None),
        ("s", _) => variable("status", Some(NUMBER)),
        ("b" | "B" | "D" | "T" | "I" | "O" | "S" | "p" | "P" | "k", _) => variable("", Some(NUMBER)),
        ("i", header) => {
            let known = ["user-agent", "host", "x-forwarded-for", "x-real-ip", "cf-connecting-ip"];
            let known = known.iter().any(|name| header.eq_ignore_ascii_case(name));
            variable(&if known { format!("http{header}") } else { String::new() }, None)
        }
        _ if letter.chars().all(|c| c.is_ascii_alphabetic()) => variable("", None),
        _ => return None,
    };
    Some((vec![part], rest))
}

fn strftime(pattern: &str) -> String {
    let (mut shape, mut characters) = (String::new(), pattern.chars());
    while let Some(character) = characters.next() {
        match (character == '%').then(|| characters.next()).flatten() {
            Some('F' | 'T' | 'D' | 'R' | 'X' | 'z') => shape += "[0-9:/+-]+",
            Some(_) => shape += " ?[0-9A-Za-z]+",
            None => shape += &regex::escape(&character.to_string()),
        }
    }
    shape
}
