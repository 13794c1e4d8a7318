//! A variable names the request's limit, and one stick table counts what each limit has let through.
//!
//! HAProxy has no `include`, and a file must begin with a section. So the text opens a `defaults` section for a backend
//! to inherit, unless it finds that it has been pasted into a section.

use std::io::{self, Write};

use botbuster_core::{Client, Trait};

use super::plan::{Effect, Limit, Plan, ROUNDABOUT_PATH, Spelling};
use super::{BURST_S, matches_missing};
use crate::render::words;

/// HAProxy takes at most 64 words on a line.
const ADDRESSES_PER_LINE: usize = 56;
/// The suspects' key in the table. Rules count from 1.
const SUSPECTS: usize = 0;
const HAS_LIMIT: &str = "{ var(txn.botbuster) -m found }";
const ROUTED_TARGET: &str = "pathq,url_dec,regsub(/+,/,g)";

pub fn write(plan: &Plan<'_>, out: &mut impl Write) -> io::Result<()> {
    let table = format!("stick-table type integer size 1k expire 1m store gpc0_rate({BURST_S}s)");
    writeln!(
        out,
        r#"# botbuster's rate limits. Requests over a limit get status 429.
# Load this with -f before your config, and write `from botbuster` after a backend's name.
# Or paste it into a frontend that has no stick-table.
.if streq("${{.SECTION}}",)
backend botbuster_budgets
    timeout connect 1s
    timeout server 1s
    {table}
defaults botbuster
    mode http
.else
    {table}
.endif"#
    )?;
    choose_limit(plan, out)?;
    writeln!(
        out,
        r#"
.if streq("${{.SECTION}}",botbuster)
    http-request track-sc2 var(txn.botbuster) table botbuster_budgets if {HAS_LIMIT}
.else
    http-request track-sc2 var(txn.botbuster) if {HAS_LIMIT}
.endif"#
    )?;
    let suspects = (!plan.suspects.is_empty()).then_some((SUSPECTS, Effect::Budget(plan.suspect_rate)));
    for (key, effect) in suspects.into_iter().chain(plan.rules().map(|limit| (limit.number, limit.effect))) {
        let chosen = format!("{{ var(txn.botbuster) -m int {key} }}");
        match effect {
            Effect::Refuse => writeln!(out, "    http-request deny deny_status 403 if {chosen}")?,
            Effect::Budget(rate) => {
                let most = BURST_S.saturating_mul(rate);
                writeln!(out, "    http-request deny deny_status 429 if {chosen} {{ sc2_gpc0_rate ge {most} }}")?;
            }
            Effect::Exempt => {}
        }
    }
    writeln!(out, "    http-request sc-inc-gpc0(2) if {HAS_LIMIT}")
}

/// Sets `txn.botbuster` to the key of the request's limit, if it has one.
fn choose_limit(plan: &Plan<'_>, out: &mut impl Write) -> io::Result<()> {
    let ((stricter, milder), has_none) = (plan.around_suspects(), format!("!{HAS_LIMIT}"));
    stricter.iter().try_for_each(|limit| choose(limit, &has_none, out))?;
    if !plan.suspects.is_empty() {
        writeln!(out, "\n    # {}", words::suspects_limit(plan.suspects.len(), plan.suspect_rate))?;
        addresses("botbuster_suspect", plan.suspects, out)?;
        writeln!(out, "    http-request set-var(txn.botbuster) int({SUSPECTS}) if {has_none} botbuster_suspect")?;
    }
    milder.iter().try_for_each(|limit| choose(limit, &has_none, out))?;
    // Denials have the first keys.
    let is_not_denied = match plan.holds.iter().rfind(|limit| limit.effect == Effect::Refuse) {
        Some(last) => format!("{HAS_LIMIT} !{{ var(txn.botbuster) -m int 1:{} }}", last.number),
        None => HAS_LIMIT.into(),
    };
    // The last allowance that matches stands.
    plan.forgeable_allowances.iter().rev().try_for_each(|limit| choose(limit, &is_not_denied, out))?;
    plan.sure_allowances.iter().rev().try_for_each(|limit| choose(limit, HAS_LIMIT, out))?;
    if !plan.allowlist.is_empty() {
        writeln!(out, "\n    # The allowlist, which nothing limits.")?;
        addresses("botbuster_allowed", plan.allowlist, out)?;
        writeln!(out, "    http-request unset-var(txn.botbuster) if {HAS_LIMIT} botbuster_allowed")?;
    }
    Ok(())
}

fn choose(limit: &Limit, condition: &str, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\n    # {}", limit.comment)?;
    let tests = tests(limit, out)?.join(" ");
    match limit.effect {
        Effect::Exempt => writeln!(out, "    http-request unset-var(txn.botbuster) if {condition} {tests}"),
        _ => writeln!(out, "    http-request set-var(txn.botbuster) int({}) if {condition} {tests}", limit.number),
    }
}

/// The name of a test for each part of the rule. It writes those tests: lines of one name are alternatives.
fn tests(Limit { number, selector, spelling, .. }: &Limit, out: &mut impl Write) -> io::Result<Vec<String>> {
    let (name, mut tests) = (format!("botbuster_rule{number}"), Vec::new());
    for (part, pattern) in selector.patterns() {
        let (acl, source) = (format!("{name}_{}", part.name()), source(part).unwrap_or_default());
        writeln!(out, "    acl {acl} {source} -m reg -- '{pattern}'")?;
        // No pattern is tried on a header that is missing.
        if let Some(header) = header(part).filter(|_| matches_missing(pattern)) {
            writeln!(out, "    acl {acl} req.fhdr_cnt({header}) eq 0")?;
            writeln!(out, "    acl {acl} {source} -m str -- -")?;
        }
        match (part, spelling) {
            (Trait::Target, Spelling::Any) => writeln!(out, "    acl {acl} {ROUTED_TARGET} -m reg -- '{pattern}'")?,
            (Trait::Target, Spelling::Plain) => tests.push(format!("!{{ {source} -m reg -- '{ROUNDABOUT_PATH}' }}")),
            _ => {}
        }
        tests.push(acl);
    }
    if !selector.networks().is_empty() {
        addresses(&name, selector.networks(), out)?;
        tests.push(name);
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
