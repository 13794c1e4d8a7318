//! Reads HAProxy's `log-format`.

use super::directive;
use super::shape::Shape;
use super::variables::{Part, header, timer, variable};
use crate::duration::Unit;
use crate::roles::Role;

/// The variable that holds the request's captured headers.
pub const CAPTURES: &str = "hr";
const HTTP_LOG: &str =
    "%ci:%cp [%tr] %ft %b/%s %TR/%Tw/%Tc/%Tr/%Ta %ST %B %CC %CS %tsc %ac/%fc/%bc/%sc/%rc %sq/%bq %hr %hs %{+Q}r";
const NUMBERS: &str = "B U Tc Td Th Ti Tq TR Tw ac bc bp bq cp fc fp lc ms pid rc rt sc sp sq";
/// The best first: `Tu` adds the handshake, and `Tt` the idle time before the request too.
const WHOLE_TIMES: [&str; 3] = ["Ta", "Tu", "Tt"];

pub fn is_format(text: &str) -> bool {
    ["%ci", "}ci", "%[", "HAPROXY_HTTP_LOG_FMT"].iter().any(|mark| text.contains(mark))
        || text.trim_start().starts_with("log-format")
}

pub fn parts(text: &str) -> Result<Vec<Part>, String> {
    let text = text.trim().replace("${HAPROXY_HTTP_LOG_FMT}", HTTP_LOG).replace("$HAPROXY_HTTP_LOG_FMT", HTTP_LOG);
    let format = match text.strip_prefix("log-format").map(str::trim) {
        Some(unquoted) if !unquoted.starts_with(['"', '\'']) => unquoted.into(),
        _ => directive::bare(&text),
    };
    let format = format.replace("\\ ", " ").split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
    // With no captures, these leave not even their spaces.
    let format =
        format.replace(" %hr %hs", "%hr").replace(" %hr", "%hr").replace(" %hs", "%hs").replace("%HP%HQ", "%HP");
    let mut are_all_quoted = false;
    directive::split(&format, '%', |text| {
        let (flags, text) = text.strip_prefix('{').map_or(Some(("", text)), |braced| braced.split_once('}'))?;
        let is_quoted = flags.contains("+Q") || (are_all_quoted && !flags.contains("-Q"));
        let (name, rest) = match text.strip_prefix('[') {
            Some(expression) => expression.split_once(']')?,
            None if text.starts_with('%') => return Some((vec![Part::Literal("%".into())], &text[1..])),
            None => text.split_at(text.find(|c: char| !c.is_ascii_alphanumeric()).unwrap_or(text.len())),
        };
        if name == "o" {
            are_all_quoted = is_quoted;
            return Some((Vec::new(), rest.trim_start()));
        }
        let part = item(name)?;
        let is_text = !matches!(part, Part::Variable { shape: Shape::Number | Shape::Time, .. }) && name != CAPTURES;
        let quote = || Part::Literal("\"".into());
        Some((if is_quoted && is_text { vec![quote(), part, quote()] } else { vec![part] }, rest))
    })
}

fn item(name: &str) -> Option<Part> {
    let fetch = name.split(',').next()?;
    let of_header = ["req.hdr(", "req.fhdr(", "req.hdr_ip(", "hdr("].iter().find_map(|start| fetch.strip_prefix(start));
    let (like, shape) = match fetch {
        "" => return None,
        _ if let Some(own) = of_header => return Some(header(name, own.trim_end_matches(')'))),
        "ci" | "src" => ("remoteaddr", Shape::Address),
        "tr" | "trg" | "trl" | "t" | "T" | "Tl" => ("time", Shape::Time),
        "Ts" | "date" => ("msec", Shape::Number),
        "ST" | "status" => ("status", Shape::Number),
        "Tr" => return Some(timer(name, Role::UpstreamDuration, 0, Unit::Millis)),
        _ if let Some(rank) = WHOLE_TIMES.iter().position(|&own| own == fetch) => {
            return Some(timer(name, Role::Duration, rank as u16, Unit::Millis));
        }
        "r" => ("request", Shape::Free),
        "HM" | "method" | "capture.req.method" => ("method", Shape::Free),
        "HU" | "url" | "capture.req.uri" => ("uri", Shape::Free),
        "HP" | "HPO" | "path" => ("path", Shape::Free),
        "HV" => ("protocol", Shape::Free),
        "HQ" | "query" => ("query", Shape::Free),
        _ if NUMBERS.split(' ').any(|number| number == name) => ("", Shape::Number),
        "f" | "ft" | "b" | "s" | "fi" | "bi" | "si" | "ts" | "tsc" | "H" | "sslc" | "sslv" => ("", Shape::Word),
        _ => ("", Shape::Free),
    };
    Some(variable(name, like, shape))
}
