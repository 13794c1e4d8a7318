//! The result of a scan, for a worried person.

use std::io::{self, Write};

use botbuster_core::detector::Sign;
use botbuster_core::paper::Indicators;

use super::Findings;
use super::args::{Args, Method};
use super::ledger::MAX_BANS;
use crate::incident::Incident;
use crate::limits::Limit;
use crate::text::{counted, grouped, moment, percent, printable, rate, shell_word, shortened};

const BOTNETS_SHOWN: usize = 8;
const PAPER_WARNING: &str = "This is BotBuster as published. It bans real visitors on sites with shared assets, \
    often a third of them. Do not load its list into a firewall.";

pub fn write(findings: &Findings, args: &Args, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{}", verdict(findings))?;
    if let Some(set) = &findings.largest_set {
        writeln!(
            out,
            "Its largest set has {}, in the window that ends {}.",
            counted(set.clients, "client"),
            moment(set.at)
        )?;
        writeln!(out, "Per second: {}.", indicators(set.indicators))?;
    }
    for botnet in findings.incidents.iter().take(BOTNETS_SHOWN) {
        describe(botnet, findings, out)?;
    }
    if findings.incidents.len() > BOTNETS_SHOWN {
        writeln!(out, "\nSmaller botnets are not shown; --output csv lists every ban.")?;
    }
    if let Some(safety) = safety(findings) {
        writeln!(out, "\n{safety}")?;
    }
    if findings.ledger.clients().len() as u64 > findings.ledger.host_names && args.method == Method::Default {
        writeln!(out, "\nTo block them on ports 80 and 443:\n  {}", block_command(args))?;
        writeln!(out, "To undo that:\n  sudo nft delete table inet botbuster")?;
        writeln!(out, "Behind a CDN or proxy, or without nftables, use --output nginx, haproxy, ipset or list.\n")?;
    }
    for note in notes(findings, args) {
        writeln!(out, "Note: {note}")?;
    }
    writeln!(out, "{}", what_was_read(findings))
}

pub fn verdict(findings: &Findings) -> String {
    let banned = findings.ledger.clients().len() as u64;
    let Some(onset) = findings.incidents.iter().map(|botnet| botnet.onset).min() else {
        return match findings.largest_set {
            Some(_) => format!("The published algorithm names {}.", counted(banned, "client")),
            None if findings.census.requests == 0 => "There are no requests to judge.".into(),
            None if let Some(swarm) = &findings.swarm => {
                format!(
                    "A swarm of throwaway addresses hit this site from {}. Bans will not help.",
                    moment(swarm.onset)
                )
            }
            None => "No botnet found.".into(),
        };
    };
    let subject = match findings.ledger.by_group.keys().max().map_or(0, |&id| id as usize).max(findings.incidents.len())
    {
        1 => "A botnet".into(),
        many => format!("{many} botnets"),
    };
    let last_seen = findings.incidents.iter().map(|botnet| botnet.last_seen).max().unwrap_or(onset);
    let when = match findings.span {
        Some((_, end)) if end - last_seen > 60 => format!("from {} to {}", moment(onset), moment(last_seen)),
        _ => format!("from {} to the end of the log", moment(onset)),
    };
    format!("{subject} attacked this site {when}: {} to ban.", counted(banned, "address"))
}

pub fn title(botnet: &Incident, findings: &Findings) -> String {
    format!(
        "Botnet {}: {}",
        botnet.id,
        counted(findings.ledger.by_group.get(&botnet.id).copied().unwrap_or(0), "address")
    )
}

fn describe(botnet: &Incident, findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    let rates = botnet.indicators();
    writeln!(out, "\n{}", title(botnet, findings))?;
    writeln!(out, "  Since       {}; first ban after {} s", moment(botnet.onset), botnet.first_ban - botnet.onset)?;
    writeln!(
        out,
        "  Load        {} of all requests since then, {} a second",
        percent(botnet.share),
        rate(rates.lambda)
    )?;
    writeln!(out, "  Evidence    {}", botnet.sign())?;
    writeln!(out, "  Indicators  {}", indicators(rates))?;
    for (place, (target, requests)) in botnet.targets.iter().take(5).enumerate() {
        let (label, share) = (if place == 0 { "Asks for" } else { "" }, *requests as f64 / botnet.requests as f64);
        writeln!(out, "  {label:10}  {:6} {}", percent(share), shortened(target, 78))?;
    }
    Ok(())
}

fn indicators(Indicators { lambda, rho, alpha }: Indicators) -> String {
    format!(
        "requests (lambda) {}, new messages (rho) {}, dictionary growth (alpha) {}",
        rate(lambda),
        rate(rho),
        rate(alpha)
    )
}

/// How the test fared on the calm period.
pub fn safety(findings: &Findings) -> Option<String> {
    let &Incident { calm_banned: banned, calm_clients: clients, .. } =
        findings.incidents.iter().find(|botnet| botnet.sign != Sign::Refused)?;

    Some(match clients {
        0 => {
            "The log has no calm period to try the test on, so a stricter one was used. Add an earlier log if you can."
                .into()
        }
        _ => format!(
            "As a check, the same test was tried on {} from the calm period before the attack. It would have banned {banned} of them, so expect it to ban between 0 and {} of your visitors (95% confidence).",
            counted(clients.into(), "client"),
            percent(upper_bound(banned.into(), clients.into()))
        ),
    })
}

/// The top of Wilson's 95% interval. Its bottom would mislead: the trial leaves out that a client
/// which was here before the attack is spared.
fn upper_bound(banned: f64, clients: f64) -> f64 {
    let z2 = 1.96 * 1.96;
    (banned + z2 / 2.0 + (z2 * (banned * (clients - banned) / clients + z2 / 4.0)).sqrt()) / (clients + z2)
}

/// The command that was run, with the output that blocks.
pub fn block_command(args: &Args) -> String {
    let mut words = Vec::new();
    let mut given = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
    while let Some(word) = given.next() {
        match word.as_str() {
            "--output" | "-o" | "--report" => _ = given.next(),
            _ if ["--output=", "-o", "--report="].iter().any(|flag| word.starts_with(flag)) => {}
            _ => words.push(printable(&shell_word(&word))),
        }
    }
    words.insert(words.len().min(2), "--output nftables".into());
    let feed = if args.logs.iter().any(|log| log == "-") { "(the same input) | " } else { "" };
    format!("{feed}{} | sudo nft -f -", words.join(" "))
}

/// What the reader must know to trust the result, whatever the output.
pub fn notes(findings: &Findings, args: &Args) -> Vec<String> {
    let Findings { ledger, census, .. } = findings;
    let mut notes = Vec::new();
    if args.method == Method::Paper {
        notes.push(PAPER_WARNING.into());
    }
    for (exemption, &count) in &ledger.exemptions {
        notes.push(format!(
            "Spared {} that would have been banned: {}.",
            counted(count, "address"),
            exemption.reason()
        ));
    }
    if ledger.host_names > 0 {
        notes.push(format!(
            "Block lists leave out {} that the log gives by host name. Make the server log addresses (in Apache, HostnameLookups Off).",
            counted(ledger.host_names, "bot")
        ));
    }
    if let Some(proxy) = census.likely_proxy() {
        notes.push(format!(
            "The site seems to be behind a proxy: nearly all requests come from a few addresses such as {proxy}, so visitors cannot be told apart. It needs X-Forwarded-For in the log, the proxy named with --trusted-proxy, and --log-format if the header is not right after the agent."
        ));
    }
    if let Some(swarm) = &findings.swarm {
        let limit = Limit::new(swarm, &findings.traffic);
        let targets: Vec<String> = swarm.targets.iter().take(3).map(|target| shortened(&target.name, 50)).collect();
        notes.push(format!(
            "From {}, at least {} sent a request or two each and never came back, so banning them is useless. They asked most for {}. A rate limit on {} {}: add --rate-limit nginx or --rate-limit haproxy to get it. A viral link to a page whose parts are served elsewhere would look the same.",
            moment(swarm.onset), counted(swarm.clients, "address"), targets.join(", "), counted(limit.targets.len() as u64, "target"), limit.effect()
        ));
    }
    if let Some(doubt) = &findings.doubt {
        let targets: Vec<String> = doubt.targets.iter().map(|target| shortened(target, 50)).collect();
        notes.push(format!(
            "About {} sent up to {} requests a second from {}, mostly {}. They were not banned, because {}. If that is no app of yours, rate-limit those targets.",
            counted(doubt.clients, "address"), rate(doubt.rate), moment(doubt.onset), targets.join(", "), doubt.reason
        ));
    }
    if findings.shed > 0 {
        let shed = counted(findings.shed, "little-used client");
        notes.push(format!(
            "The log has more clients at once than --max-clients allows, so {shed} were forgotten early."
        ));
    }
    if ledger.overflowed {
        notes.push(format!("Only the first {} bans are kept: scan a shorter period.", grouped(MAX_BANS as u64)));
    }
    notes
}

pub fn what_was_read(Findings { reading, census, span, .. }: &Findings) -> String {
    let mut text = format!("Read {} from {}", counted(census.requests, "request"), counted(reading.files, "file"));
    if let Some((first, last)) = span {
        text += &format!(", {} to {}", moment(*first), moment(*last));
    }
    if reading.requests > census.requests {
        text += &format!("; --since and --until left out {}", grouped(reading.requests - census.requests));
    }
    if reading.skipped > 0 {
        text += &format!("; skipped {}", counted(reading.skipped, "unreadable line"));
    }
    text + "."
}

#[test]
fn the_bound_is_wilsons() {
    assert!((upper_bound(0.0, 100.0) - 0.0370).abs() < 1e-4 && (upper_bound(10.0, 100.0) - 0.1744).abs() < 1e-4);
}
