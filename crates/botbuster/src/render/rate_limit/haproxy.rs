//! One stick table counts what each limit has let through. A request falls under the first limit that it matches.

use std::io::{self, Write};

use botbuster_core::Trait;

use super::{BURST_S, RateLimits, budget};
use crate::render::words;

/// HAProxy takes at most 64 words on a line.
const ADDRESSES_PER_LINE: usize = 56;
/// The suspects' key in the table. Rules count from 1.
const SUSPECTS: usize = 0;

pub fn write(limits: &RateLimits, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "    # Put this in a frontend that has no stick-table. Requests over a limit get status 429.")?;
    writeln!(out, "    stick-table type integer size 100 expire 1m store gpc0_rate({BURST_S}s)")?;
    if !limits.suspects.is_empty() {
        writeln!(out, "\n    # {}", words::suspects_limit(limits.suspects.len(), limits.suspect_rate))?;
        for some in limits.suspects.chunks(ADDRESSES_PER_LINE) {
            write!(out, "    acl botbuster_suspect src -n")?;
            some.iter().try_for_each(|client| write!(out, " {client}"))?;
            writeln!(out)?;
        }
        limit(SUSPECTS, "botbuster_suspect", limits.suspect_rate, out)?;
    }
    for (number, rule) in (1..).zip(&limits.rules) {
        writeln!(out, "\n    # {}", words::rule_cost(rule, budget(rule)))?;
        let test = |(part, pattern)| format!("{{ {} -m reg -- '{pattern}' }}", source(part).unwrap_or_default());
        let tests: Vec<String> = rule.selector().patterns().map(test).collect();
        limit(number, &tests.join(" "), budget(rule), out)?;
    }
    writeln!(out, "\n    http-request sc-inc-gpc0(2) if {{ sc2_tracked }}")
}

/// `None` if the server cannot match it.
pub fn source(part: Trait) -> Option<&'static str> {
    match part {
        Trait::Method => Some("method"),
        Trait::Target => Some("pathq"),
        Trait::Agent => Some("req.fhdr(user-agent)"),
        _ => None,
    }
}

fn limit(key: usize, condition: &str, rate: u64, out: &mut impl Write) -> io::Result<()> {
    let (chosen, most) = (format!("{{ var(txn.botbuster) -m int {key} }}"), BURST_S.saturating_mul(rate));
    writeln!(out, "    http-request set-var(txn.botbuster) int({key}) if !{{ sc2_tracked }} {condition}")?;
    writeln!(out, "    http-request track-sc2 int({key}) if {chosen}")?;
    writeln!(out, "    http-request deny deny_status 429 if {chosen} {{ sc2_gpc0_rate ge {most} }}")
}
