//! Whether the logs are there, are understood, and show the real clients.

use anyhow::Result;
use botbuster_access::Exemptions;
use botbuster_logs::{Follower, Start};

use super::{Finding, Report};
use crate::config::Config;
use crate::health::{Senders, proxied_advice, readable_files};
use crate::input::MASKED;
use crate::text::{counted, percent};

/// Requests that are read of each log.
const SAMPLE: u64 = 50_000;
/// Any log has a few lines that are no request.
const TOLERATED_SHARE: f64 = 0.05;

/// Returns whether most requests come through a proxy.
pub fn check(config: &Config, report: &mut Report) -> Result<bool> {
    let mut is_proxied = false;
    for pattern in config.logs.iter().filter(|log| *log != "-") {
        match readable_files(pattern) {
            Ok(files) => {
                report
                    .add("log", Finding::Ok(format!("{pattern}: {} can be read", counted(files.len() as u64, "file"))));
                is_proxied |= check_lines(config, pattern, report)?;
            }
            Err(why) => report.add("log", Finding::Fault(why)),
        }
    }
    Ok(is_proxied)
}

fn check_lines(config: &Config, pattern: &str, report: &mut Report) -> Result<bool> {
    let options = config.input.options()?;
    let exemptions = Exemptions::new(&config.detection.exempt(&options)?);
    let absolute = std::path::absolute(pattern)?.display().to_string();
    let (mut follower, mut senders) = (Follower::new(vec![absolute], options, Start::RecentPast), Senders::default());
    while follower.tally.requests < SAMPLE
        && let parcel @ [_, ..] = &follower.poll()[..]
    {
        for request in parcel.iter().flat_map(|(batch, range)| range.clone().map(|index| batch.get(index))) {
            senders.note(botbuster_access::client(request.client, config.detection.ipv6_prefix()), &request);
        }
    }
    let tally = &follower.tally;
    let unread = tally.skipped as f64 / tally.lines.max(1) as f64;
    let format = match follower.troubles.first() {
        Some((_, why)) if unread > TOLERATED_SHARE || tally.requests == 0 => Finding::Fault(format!(
            "{} of the lines cannot be read ({why}). Set log_format to the format in your server's config. {}",
            percent(unread),
            tally.refusal.as_deref().unwrap_or_default()
        )),
        _ if tally.requests == 0 => Finding::Doubt("the log is empty: run this again after some visits".into()),
        _ if !tally.warnings.is_empty() => Finding::Doubt(tally.warnings.join(". ")),
        _ if let Some(note) = &tally.understood => Finding::Doubt(note.to_string()),
        _ => Finding::Ok(format!("{} understood", counted(tally.requests, "recent request"))),
    };
    report.add("format", format);
    if tally.requests == 0 {
        return Ok(false);
    }
    senders.count_forwards(tally);
    let has_enough = senders.has_enough();
    let clients = match proxied_advice(&senders.proxies(&exemptions, false)) {
        _ if tally.masked * 2 > tally.requests => Finding::Fault(MASKED.into()),
        _ if !has_enough => Finding::Doubt("too few requests to tell whether they show the real clients".into()),
        Some(advice) => Finding::Fault(advice),
        None => Finding::Ok("the log shows the clients' own addresses".into()),
    };
    report.add("clients", clients);
    Ok((tally.trusted_forwards + tally.without_peer) * 2 > tally.requests)
}
