//! One stick table counts what each limit has let through. A request falls under the first limit that it matches.

use std::io::{self, Write};

use botbuster_core::{Client, Selector, Trait};

use super::{BURST_S, RateLimits, budget, matches_missing};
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
        addresses("botbuster_suspect", &limits.suspects, out)?;
        limit(SUSPECTS, "botbuster_suspect", limits.suspect_rate, out)?;
    }
    for (number, rule) in (1..).zip(&limits.rules) {
        writeln!(out, "\n    # {}", words::rule_cost(rule, budget(rule)))?;
        let tests = tests(&format!("botbuster_rule{number}"), &rule.selector(), out)?;
        limit(number, &tests.join(" "), budget(rule), out)?;
    }
    writeln!(out, "\n    http-request sc-inc-gpc0(2) if {{ sc2_tracked }}")
}

/// The test for each part of `selector`. It writes the lists that they need, whose names begin with `name`.
fn tests(name: &str, selector: &Selector, out: &mut impl Write) -> io::Result<Vec<String>> {
    let mut tests = Vec::new();
    for (part, pattern) in selector.patterns() {
        let source = source(part).unwrap_or_default();
        let test = format!("{source} -m reg -- '{pattern}'");
        if let Some(header) = header(part).filter(|_| matches_missing(pattern)) {
            // Lines of one name are alternatives.
            let acl = format!("{name}_{}", part.name());
            writeln!(out, "    acl {acl} {test}")?;
            writeln!(out, "    acl {acl} req.fhdr_cnt({header}) eq 0")?;
            writeln!(out, "    acl {acl} {source} -m str -- -")?;
            tests.push(acl);
        } else {
            tests.push(format!("{{ {test} }}"));
        }
    }
    if !selector.networks().is_empty() {
        addresses(name, selector.networks(), out)?;
        tests.push(name.into());
    }
    Ok(tests)
}

fn addresses(acl: &str, clients: &[Client], out: &mut impl Write) -> io::Result<()> {
    for some in clients.chunks(ADDRESSES_PER_LINE) {
        write!(out, "    acl {acl} src -n")?;
        some.iter().try_for_each(|client| write!(out, " {client}"))?;
        writeln!(out)?;
    }
    Ok(())
}

/// `None` if the server cannot match it.
pub fn source(part: Trait) -> Option<&'static str> {
    match part {
        Trait::Method => Some("method"),
        Trait::Target => Some("pathq"),
        Trait::Agent => Some("req.fhdr(user-agent)"),
        Trait::Host => Some("req.fhdr(host),field(1,:),lower"),
        Trait::Referer => Some("req.fhdr(referer)"),
        Trait::Protocol => Some("req.ver,regsub(^,HTTP/)"),
        _ => None,
    }
}

fn header(part: Trait) -> Option<&'static str> {
    match part {
        Trait::Agent => Some("user-agent"),
        Trait::Host => Some("host"),
        Trait::Referer => Some("referer"),
        _ => None,
    }
}

fn limit(key: usize, condition: &str, rate: u64, out: &mut impl Write) -> io::Result<()> {
    let (chosen, most) = (format!("{{ var(txn.botbuster) -m int {key} }}"), BURST_S.saturating_mul(rate));
    writeln!(out, "    http-request set-var(txn.botbuster) int({key}) if !{{ sc2_tracked }} {condition}")?;
    writeln!(out, "    http-request track-sc2 int({key}) if {chosen}")?;
    writeln!(out, "    http-request deny deny_status 429 if {chosen} {{ sc2_gpc0_rate ge {most} }}")
}
