//! The file has the same form in calm and in a flood, so a config that loads it once goes on loading it.
//!
//! Maps work out which limit a request falls under. One zone then counts all limits, so that a site with a `limit_req`
//! of its own has one line to copy, which never changes. That zone lets a key send one request a second, and a limit
//! spreads its requests over as many keys as its budget.

use std::io::{self, Write};

use botbuster_core::{Client, Trait};

use super::plan::{Effect, Limit, Plan, ROUNDABOUT_PATH, Spelling};
use super::{BURST_S, MAX_RULES, matches_missing};
use crate::render::words;

/// `split_clients` takes shares in hundredths of a percent, so this is also the largest budget.
const SHARES: u64 = 10_000;
const NOTHING: &str = r#""""#;
const SUSPECTS: &str = "suspect";
const DENIED: &str = "denied";
/// The target with its escapes undone. It may hold a line break, so it is the last line of a map's text.
const ROUTED_TARGET: &str = "$uri$is_args$args";

const HEADER: &str = "\
# botbuster's rate limits. Include this in the http block, below any map_hash_ setting.
# Requests over a limit get your limit_req_status: set it to 429.
# Add this line to each server, above any rewrite, for denials and for locations that use $1:
#     if ($botbuster_denied) { return 403; }
# A server or location with a limit_req of its own needs this line too:";

pub fn write(plan: &Plan<'_>, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{HEADER}\nlimit_req zone=botbuster burst={BURST_S} nodelay;")?;
    writeln!(out, "limit_req_zone $botbuster_key zone=botbuster:4m rate=1r/s;")?;
    choose_limit(plan, out)?;
    writeln!(out, "map $botbuster_limit $botbuster_denied {{ default {NOTHING}; {DENIED} 1; }}")?;
    let budgets = budgets(plan);
    choose_key(&budgets, out)?;
    earlier_zones(&budgets, out)
}

/// Sets `$botbuster_limit` to the name of the request's limit. Each step wraps the one before it, and so comes first.
fn choose_limit(plan: &Plan<'_>, out: &mut impl Write) -> io::Result<()> {
    let (stricter, milder) = plan.around_suspects();
    let mut limit = first_match("$botbuster_mild", milder, NOTHING, out)?;
    if !plan.suspects.is_empty() {
        writeln!(out, "\n# {}", words::suspects_limit(plan.suspects.len(), plan.suspect_rate))?;
        geo("$botbuster_listed", plan.suspects, out)?;
        writeln!(out, "map $botbuster_listed $botbuster_sender {{ default {limit}; 1 {SUSPECTS}; }}")?;
        limit = "$botbuster_sender";
    }
    limit = first_match("$botbuster_strict", stricter, limit, out)?;
    if !plan.forgeable_allowances.is_empty() && limit != NOTHING {
        let allowance = first_match("$botbuster_claimed", &plan.forgeable_allowances, limit, out)?;
        writeln!(
            out,
            "map {limit} $botbuster_held {{ default {allowance}; {NOTHING} {NOTHING}; {DENIED} {DENIED}; }}"
        )?;
        limit = "$botbuster_held";
    }
    if !plan.sure_allowances.is_empty() && limit != NOTHING {
        let allowance = first_match("$botbuster_known", &plan.sure_allowances, limit, out)?;
        writeln!(out, "map {limit} $botbuster_kept {{ default {allowance}; {NOTHING} {NOTHING}; }}")?;
        limit = "$botbuster_kept";
    }
    writeln!(out, "\n# The allowlist, which nothing limits.")?;
    geo("$botbuster_allowed", plan.allowlist, out)?;
    writeln!(out, "map $botbuster_allowed $botbuster_limit {{ default {limit}; 1 {NOTHING}; }}")
}

/// Returns what gives the name of the first of `limits` that matches, or else `otherwise`.
///
/// A pattern that matches makes nginx forget the location's `$1`. So a rule is one pattern, over a text with a line for
/// each trait, and a request that matches only a part of it is left as it was.
fn first_match<'a>(
    variable: &'a str,
    limits: &[Limit],
    otherwise: &'a str,
    out: &mut impl Write,
) -> io::Result<&'a str> {
    if limits.is_empty() {
        return Ok(otherwise);
    }
    writeln!(out)?;
    let mut lines = Vec::new();
    for limit in limits.iter().filter(|limit| !limit.selector.networks().is_empty()) {
        geo(&in_networks(limit), limit.selector.networks(), out)?;
        lines.push(in_networks(limit));
    }
    let mut parts: Vec<Trait> = limits.iter().flat_map(|one| one.selector.patterns()).map(|(part, _)| part).collect();
    // Only a pattern for the target can run on into the next line.
    parts.sort_by_key(|&part| (part == Trait::Target, part));
    parts.dedup();
    lines.extend(parts.into_iter().filter_map(source).map(String::from));
    lines.extend(limits.iter().any(|limit| limit.spelling == Spelling::Any).then(|| ROUTED_TARGET.into()));

    writeln!(out, "map \"{}\\n\" {variable} {{\n    default {otherwise};", lines.join(r"\n"))?;
    for limit in limits {
        let value = if limit.effect == Effect::Exempt { NOTHING.into() } else { name(limit) };
        writeln!(out, "    # {}\n    \"~{}\" {value};", limit.comment, pattern(limit, &lines).replace('\\', r"\\"))?;
    }
    writeln!(out, "}}")?;
    Ok(variable)
}

/// A look ahead for each part of the rule, into its line.
fn pattern(limit: &Limit, lines: &[String]) -> String {
    let found_in = |source: &str, pattern: &str| {
        let line = lines.iter().position(|line| line == source).unwrap_or_default();
        format!(r"(?:.*+\n){{{line}}}.*?(?:{pattern})")
    };
    let mut tests = String::from(r"(?m)\A");
    if !limit.selector.networks().is_empty() {
        tests += &format!("(?={})", found_in(&in_networks(limit), "1"));
    }
    for (part, pattern) in limit.selector.patterns() {
        let source = source(part).unwrap_or_default();
        let test = found_in(source, pattern);
        tests += &match (part, limit.spelling) {
            (Trait::Target, Spelling::Any) => format!("(?={test}|{})", found_in(ROUTED_TARGET, pattern)),
            (Trait::Target, Spelling::Plain) => format!("(?={test})(?!{})", found_in(source, ROUNDABOUT_PATH)),
            // A log cannot tell a header that is missing from a dash.
            _ if matches_missing(pattern) => format!("(?={test}|{})", found_in(source, "^-$")),
            _ => format!("(?={test})"),
        };
    }
    tests
}

fn in_networks(limit: &Limit) -> String {
    format!("$botbuster_in{}", limit.number)
}

fn name(limit: &Limit) -> String {
    if limit.effect == Effect::Refuse { DENIED.into() } else { format!("rule{}", limit.number) }
}

/// Sets `variable` for the requests of `clients`.
fn geo(variable: &str, clients: &[Client], out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "geo {variable} {{\n    default {NOTHING};")?;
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

/// The name of each limit that has a budget, with its requests a second.
fn budgets(plan: &Plan<'_>) -> Vec<(String, u64)> {
    let of_rules = plan.rules().filter_map(|limit| match limit.effect {
        Effect::Budget(rate) => Some((name(limit), rate)),
        _ => None,
    });
    (!plan.suspects.is_empty()).then(|| (SUSPECTS.into(), plan.suspect_rate)).into_iter().chain(of_rules).collect()
}

/// Sets `$botbuster_key`. A request with no key is not counted. The denied have one, for a server that lacks the `if`.
fn choose_key(budgets: &[(String, u64)], out: &mut impl Write) -> io::Result<()> {
    let mut rates: Vec<u64> = budgets.iter().map(|&(_, rate)| rate).filter(|&rate| rate > 1).collect();
    rates.sort_unstable();
    rates.dedup();
    for rate in rates {
        let keys = rate.min(SHARES);
        write!(out, "split_clients $request_id $botbuster_of{rate} {{")?;
        for key in 1..keys {
            let share = key * SHARES / keys - (key - 1) * SHARES / keys;
            write!(out, " {}.{:02}% {key};", share / 100, share % 100)?;
        }
        writeln!(out, " * {keys}; }}")?;
    }
    write!(out, "map $botbuster_limit $botbuster_key {{ default $botbuster_limit;")?;
    for (name, rate) in budgets.iter().filter(|&&(_, rate)| rate > 1) {
        write!(out, " {name} {name}:$botbuster_of{rate};")?;
    }
    writeln!(out, " }}")
}

/// Earlier releases had a zone for each limit, and told people to copy the lines that name them. Each stays.
fn earlier_zones(budgets: &[(String, u64)], out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\n# For limit_req lines that were copied from an earlier release.")?;
    for name in [SUSPECTS.into()].into_iter().chain((1..=MAX_RULES).map(|number| format!("rule{number}"))) {
        let zone = format!("botbuster_{name}");
        match budgets.iter().find(|(known, _)| *known == name) {
            Some((_, rate)) => {
                writeln!(out, "map $botbuster_limit ${zone} {{ default {NOTHING}; {name} 1; }}")?;
                writeln!(out, "limit_req_zone ${zone} zone={zone}:1m rate={rate}r/s;")?;
            }
            // nginx refuses a reload that gives a zone another key, unless its size changes too.
            None => writeln!(out, "limit_req_zone {NOTHING} zone={zone}:512k rate=1r/s;")?,
        }
    }
    Ok(())
}
