//! nginx counts a request in a zone unless the zone's key is empty.

use std::io::{self, Write};

use botbuster_core::Trait;

use super::{BURST_S, RateLimits, budget};
use crate::render::words;

pub fn write(limits: &RateLimits, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "# Include this in the http block. Requests over a limit get status 429.")?;
    writeln!(out, "# A server or location with a limit_req of its own needs these limit_req lines too.")?;
    writeln!(out, "limit_req_status 429;")?;
    if !limits.suspects.is_empty() {
        writeln!(out, "\n# {}", words::suspects_limit(limits.suspects.len(), limits.suspect_rate))?;
        writeln!(out, "geo $botbuster_suspect {{\n    default \"\";")?;
        limits.suspects.iter().try_for_each(|client| writeln!(out, "    {client} 1;"))?;
        writeln!(out, "}}")?;
        limit("botbuster_suspect", limits.suspect_rate, out)?;
    }
    for (number, rule) in (1..).zip(&limits.rules) {
        writeln!(out, "\n# {}", words::rule_cost(rule, budget(rule)))?;
        // Each map hands on the one before it, so the last is empty unless all have matched.
        let (name, selector, mut value) = (format!("botbuster_rule{number}"), rule.selector(), "1".to_string());
        let patterns: Vec<_> = selector.patterns().collect();
        for (left, (part, pattern)) in patterns.iter().enumerate().rev() {
            let variable = if left == 0 { format!("${name}") } else { format!("${name}_{left}") };
            let pattern = pattern.replace('\\', r"\\");
            writeln!(
                out,
                "map {} {variable} {{ default \"\"; \"~{pattern}\" {value}; }}",
                source(*part).unwrap_or_default()
            )?;
            value = variable;
        }
        limit(&name, budget(rule), out)?;
    }
    Ok(())
}

/// `None` if the server cannot match it.
pub fn source(part: Trait) -> Option<&'static str> {
    match part {
        Trait::Method => Some("$request_method"),
        Trait::Target => Some("$request_uri"),
        Trait::Agent => Some("$http_user_agent"),
        _ => None,
    }
}

/// A zone is named after its key, since nginx refuses a reload that gives a zone another key.
fn limit(name: &str, rate: u64, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "limit_req_zone ${name} zone={name}:1m rate={rate}r/s;")?;
    writeln!(out, "limit_req zone={name} burst={} nodelay;", BURST_S.saturating_mul(rate))
}
