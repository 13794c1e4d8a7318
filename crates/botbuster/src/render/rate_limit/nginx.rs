//! nginx counts a request in a zone unless the zone's key is empty.

use std::io::{self, Write};

use botbuster_core::{Client, Trait};

use super::{BURST_S, RateLimits, budget, matches_missing};
use crate::render::words;

pub fn write(limits: &RateLimits, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "# Include this in the http block. Requests over a limit get status 429.")?;
    writeln!(out, "# A server or location with a limit_req of its own needs these limit_req lines too.")?;
    writeln!(out, "limit_req_status 429;")?;
    if !limits.suspects.is_empty() {
        writeln!(out, "\n# {}", words::suspects_limit(limits.suspects.len(), limits.suspect_rate))?;
        geo("$botbuster_suspect", &limits.suspects, out)?;
        limit("botbuster_suspect", limits.suspect_rate, out)?;
    }
    for (number, rule) in (1..).zip(&limits.rules) {
        writeln!(out, "\n# {}", words::rule_cost(rule, budget(rule)))?;
        // Each map hands on the one before it, so the last is empty unless all have matched.
        let (name, selector) = (format!("botbuster_rule{number}"), rule.selector());
        let variable = |left: usize| if left == 0 { format!("${name}") } else { format!("${name}_{left}") };
        let (patterns, mut value) = (Vec::from_iter(selector.patterns()), "1".to_string());
        if !selector.networks().is_empty() {
            value = variable(patterns.len());
            geo(&value, selector.networks(), out)?;
        }
        for (left, &(part, pattern)) in patterns.iter().enumerate().rev() {
            let missing =
                if matches_missing(pattern) { format!(r#" "" {value}; "-" {value};"#) } else { String::new() };
            let (source, pattern) = (source(part).unwrap_or_default(), pattern.replace('\\', r"\\"));
            writeln!(out, r#"map {source} {} {{ default "";{missing} "~{pattern}" {value}; }}"#, variable(left))?;
            value = variable(left);
        }
        limit(&name, budget(rule), out)?;
    }
    Ok(())
}

/// Sets `variable` for the requests of `clients`.
fn geo(variable: &str, clients: &[Client], out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "geo {variable} {{\n    default \"\";")?;
    clients.iter().try_for_each(|client| writeln!(out, "    {client} 1;"))?;
    writeln!(out, "}}")
}

/// `None` if the server cannot match it.
pub fn source(part: Trait) -> Option<&'static str> {
    match part {
        Trait::Method => Some("$request_method"),
        Trait::Target => Some("$request_uri"),
        Trait::Agent => Some("$http_user_agent"),
        Trait::Host => Some("$host"),
        Trait::Referer => Some("$http_referer"),
        Trait::Protocol => Some("$server_protocol"),
        _ => None,
    }
}

/// A zone is named after its key, since nginx refuses a reload that gives a zone another key.
fn limit(name: &str, rate: u64, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "limit_req_zone ${name} zone={name}:1m rate={rate}r/s;")?;
    writeln!(out, "limit_req zone={name} burst={} nodelay;", BURST_S.saturating_mul(rate))
}
