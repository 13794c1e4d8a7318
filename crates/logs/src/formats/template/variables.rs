//! What the variables of nginx, Apache and Tomcat hold.

use super::shape::Shape;
use crate::duration::Unit;
use crate::roles::{Name, RankedRole, Role};

pub enum Part {
    Literal(Vec<u8>),
    /// `name` is as the format spells it, for `--field`.
    Variable {
        name: String,
        role: Option<RankedRole>,
        shape: Shape,
    },
}

/// Headers that have a role. Any other may hold anything, whatever it is called.
const HEADERS: &str = "user_agent referer host x_forwarded_for x_real_ip cf_connecting_ip true_client_ip \
    fastly_client_ip x_client_ip forwarded";

/// It has the role of a key that is called `like`.
pub fn variable(name: &str, like: &str, shape: Shape) -> Part {
    Part::Variable { name: name.into(), role: Name::EMPTY.and(like.as_bytes()).role(), shape }
}

/// A number that is the response time. Of several for one role, the lowest `rank` is read.
pub fn timer(name: &str, role: Role, rank: u16, unit: Unit) -> Part {
    Part::Variable { name: name.into(), role: Some(RankedRole { role, rank, unit }), shape: Shape::Number }
}

pub fn header(name: &str, header: &str) -> Part {
    let header = header.to_ascii_lowercase().replace('-', "_");
    let is_known = HEADERS.split(' ').any(|known| known == header);
    variable(name, &if is_known { format!("http{header}") } else { String::new() }, Shape::Free)
}

/// Reads the variable that `text` begins with, after its `$`. Returns what follows too.
pub fn nginx(text: &str) -> Option<(Vec<Part>, &str)> {
    let (name, rest) = match text.strip_prefix('{') {
        Some(braced) => braced.split_once('}')?,
        None => text.split_at(text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len())),
    };
    let (like, shape) = match name {
        "" => return None,
        _ if let Some(own) = name.strip_prefix("http_") => return Some((vec![header(name, own)], rest)),
        "remote_addr" => (name, Shape::Address),
        "realip_remote_addr" | "proxy_protocol_addr" => ("addr", Shape::Address),
        "time_local" | "time_iso8601" => (name, Shape::Time),
        // These four are not nginx's. They are for layouts that were inferred.
        "date_time" => ("time", Shape::Time),
        "private_addr" => ("", Shape::Private),
        "date" => ("date", Shape::Word),
        "time_of_day" => ("time", Shape::Word),
        "request_time" => return Some((vec![timer(name, Role::Duration, 0, Unit::Seconds)], rest)),
        "upstream_response_time" => (name, Shape::Free),
        // These two are for inferred layouts too, and may end with a unit, as `$duration_ms` does.
        _ if name.starts_with("duration") || name.starts_with("upstream_duration") => (name, Shape::Free),
        "msec" | "status" => (name, Shape::Number),
        "body_bytes_sent"
        | "bytes_sent"
        | "request_length"
        | "remote_port"
        | "server_port"
        | "connection"
        | "connection_requests"
        | "pid" => ("", Shape::Number),
        "scheme"
        | "ssl_protocol"
        | "ssl_cipher"
        | "request_id"
        | "upstream_cache_status"
        | "gzip_ratio"
        | "server_addr"
        | "hostname" => ("", Shape::Word),
        "host" => (name, Shape::Host),
        "request"
        | "request_method"
        | "request_uri"
        | "uri"
        | "args"
        | "query_string"
        | "server_name"
        | "server_protocol"
        | "proxy_add_x_forwarded_for" => (name, Shape::Free),
        // A variable of the user's own may be filled from a header, whatever it is called.
        _ => ("", Shape::Free),
    };
    Some((vec![variable(name, like, shape)], rest))
}

/// The same after a `%`, for Apache and for Tomcat.
pub fn apache(text: &str, is_tomcat: bool) -> Option<(Vec<Part>, &str)> {
    let modifier = |c: char| "<>!,".contains(c) || c.is_ascii_digit();
    let text = text.trim_start_matches(modifier);
    let (argument, text) = text.strip_prefix('{').map_or(Some(("", text)), |braced| braced.split_once('}'))?;
    let text = text.trim_start_matches(modifier);
    let (letter, rest) = text.split_at_checked(if text.starts_with('^') { 3 } else { 1 })?;
    let name = if argument.is_empty() { letter } else { argument };
    let (like, shape) = match (letter, argument.trim_start_matches("begin:").trim_start_matches("end:")) {
        ("%", _) => return Some((vec![Part::Literal("%".into())], rest)),
        ("t", "" | "begin" | "end") => {
            let time = variable(name, "time", Shape::Time);
            return Some((vec![Part::Literal("[".into()), time, Part::Literal("]".into())], rest));
        }
        ("i", own) => return Some((vec![header(name, own)], rest)),
        ("t", "sec" | "msec" | "usec" | "%s") => ("time", Shape::Number),
        ("t", "msec_frac" | "usec_frac" | "%z") => ("", Shape::Number),
        ("t", pattern) => time(pattern),
        ("a", "") => ("remoteaddr", Shape::Address),
        ("a", _) => ("addr", Shape::Address),
        ("h", _) => ("remotehost", Shape::Peer),
        ("l", _) => ("", Shape::Name),
        ("r", "") => ("request", Shape::Free),
        ("m", _) => ("method", Shape::Free),
        ("H", _) => ("protocol", Shape::Free),
        ("U", _) => ("path", Shape::Free),
        ("q", _) => ("query", Shape::Free),
        ("v" | "V", _) => ("vhost", Shape::Free),
        ("s", "") => ("status", Shape::Number),
        ("D" | "T", _) => {
            let unit = match (letter, argument) {
                // It counts milliseconds up to Tomcat 9, and microseconds since.
                ("D", _) if is_tomcat => Unit::Unknown,
                ("D", _) => Unit::Micros,
                (_, "" | "fracsec") => Unit::Seconds,
                _ => Unit::spelled(argument.as_bytes()).unwrap_or_default(),
            };
            let finest_first = [Unit::Nanos, Unit::Micros, Unit::Millis, Unit::Seconds];
            let rank = finest_first.iter().take_while(|&&finer| finer != unit).count() as u16;
            return Some((vec![timer(name, Role::Duration, rank, unit)], rest));
        }
        ("b" | "B" | "O" | "p" | "P" | "k", _) => ("", Shape::Number),
        // Apache's numbers, and Tomcat's thread and session.
        ("I" | "S" | "A" | "X", _) => ("", Shape::Word),
        _ if letter.chars().all(|c| c.is_ascii_alphabetic() || c == '^') => ("", Shape::Free),
        _ => return None,
    };
    Some((vec![variable(name, like, shape)], rest))
}

/// `pattern` is strftime's or Java's.
fn time(pattern: &str) -> (&'static str, Shape) {
    let has = |marks: &[&str]| marks.iter().any(|mark| pattern.contains(mark));
    match (has(&["%Y", "%y", "%F", "%D", "%c", "yy"]), has(&["%H", "%I", "%T", "%X", "%c", "HH", "hh"])) {
        (true, true) => ("time", Shape::Time),
        (true, false) => ("date", Shape::Word),
        (false, true) => ("time", Shape::Word),
        (false, false) => ("", Shape::Word),
    }
}
