//! A scan: runs the detector over whole logs, and writes what it finds.

mod answers;
mod ban_list;
mod counts;
mod findings;
mod holds;
mod paper;
mod records;
mod report;
mod rerun;
mod summary;
mod totals;
#[cfg(feature = "full")]
mod trials;

use std::cmp::Reverse;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use ban_list::BanList;
use botbuster_access::Exemptions;
use botbuster_core::detector::{self, Decision, Detector, Rule, Verdict, When};
use findings::Findings;
use holds::Holds;
use records::Record;
use report::ReportData;
use totals::LogTotals;
use tracing::warn;

use crate::incident::{Incident, IncidentExt, Series};
use crate::input;
use crate::options::{DetectorFlags, InputFlags, Output, Period, PortFlags};
use crate::render::rate_limit::{RateLimits, Server};
use crate::render::words;

pub use rerun::Rerun;

/// What to read, and what to write. The flags of the same names say what each field means.
pub struct Scan {
    pub logs: Vec<PathBuf>,
    pub output: Output,
    pub rate_limit: Option<Server>,
    pub adopt: bool,
    pub refuse_empty: bool,
    pub report: Option<PathBuf>,
    pub ports: PortFlags,
    pub period: Period,
    pub input: InputFlags,
    pub detection: DetectorFlags,
    /// For the published algorithm in place of the detector: its epsilon, and the seconds of a window.
    pub paper: Option<(f64, i64)>,
}

/// Says what the rules of the config at `path` would have done.
#[cfg(feature = "full")]
pub fn try_rules(scan: &Scan, path: &std::path::Path) -> Result<()> {
    let exempt = scan.detection.exempt(&scan.input.options()?)?;
    let mut trials = trials::Trials::new(path, exempt, scan.detection.ipv6_prefix())?;
    let findings = find(scan, &mut None, |request| trials.note(request), &mut std::io::sink())?;
    let mut out = BufWriter::new(std::io::stdout().lock());
    trials.write(&findings, &mut out)?;
    findings.notes().iter().for_each(|warning| warn!("{warning}"));
    out.flush()?;
    findings.reading.check()
}

pub fn run(scan: &Scan, rerun: &Rerun) -> Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, std::io::stdout().lock());
    let mut report_data = scan.report.as_ref().map(|_| ReportData::default());
    let findings = find(scan, &mut report_data, |_| {}, &mut out)?;
    let answers = answers::answers(&findings, rerun, &scan.ports, !scan.input.trusted_proxy.is_empty());
    // Before the summary, whose reader may close the pipe; but its failure must not cost the summary.
    let reported = scan.report.as_ref().zip(report_data).map_or(Ok(()), |(path, report_data)| {
        std::fs::write(path, report::render(&findings, &answers, rerun, &report_data)?)
            .with_context(|| format!("cannot write {}", path.display()))
    });
    findings.check_not_empty(scan)?;
    if let Some(server) = scan.rate_limit {
        findings.limits.write(server, &mut out)?;
    } else if let Some(format) = scan.output.list_format() {
        format.write(findings.ban_list.clients(), scan.ports.ports(), &mut out)?;
    }
    if scan.rate_limit.is_none() && scan.output == Output::Summary {
        summary::write(&findings, &answers, rerun, &mut out)?;
    } else {
        warn_of_omissions(&findings, scan);
    }
    out.flush()?;
    reported.and(findings.reading.check())
}

/// An output for a program has no room for these, and an empty one must not pass for "all is well".
fn warn_of_omissions(findings: &Findings, scan: &Scan) {
    let flood = findings.incidents.first().filter(|gravest| gravest.verdict > Verdict::Crowd);
    let has_bans = findings.ban_list.clients().len() > 0;
    if findings.totals.requests == 0 {
        warn!("there were no requests to judge");
    } else if scan.rate_limit.is_some() {
        findings.limits.left_out.iter().for_each(|(rule, obstacle)| warn!("{}", obstacle.sentence(rule.id)));
        if findings.limits.rules_to_adopt().next().is_some() {
            warn!("--adopt makes rate limits of the rules that hold only under strain");
        }
        if findings.limits.is_empty() && findings.limits.left_out.is_empty() {
            let bans = if has_bans { "; there are bans, which --output gives" } else { "" };
            warn!("there is no suspect and no rule, so there is nothing to limit{bans}");
        }
    } else if scan.output != Output::Events {
        if !findings.limits.is_empty() {
            warn!("this output has only bans. There are suspects or rules too, which --rate-limit gives");
        } else if let Some(flood) = flood.filter(|_| !has_bans) {
            warn!("nobody is banned, but read the summary. {}", words::headline(flood));
        } else if let Some(trouble) = findings.accounts.trouble.filter(|_| !has_bans) {
            warn!("nobody is banned, but read the summary. {}", words::trouble_headline(&trouble));
        }
    }
    flood.and_then(|flood| words::carriers_advice(&flood.carriers)).into_iter().for_each(|warning| warn!("{warning}"));
    findings.notes().iter().for_each(|warning| warn!("{warning}"));
}

/// Runs the chosen method over the logs. Events, and records of bans, are written as it goes, and `see` is given
/// each request.
fn find(
    scan: &Scan,
    report_data: &mut Option<ReportData>,
    mut see: impl FnMut(&botbuster_logs::Request<'_>),
    out: &mut impl Write,
) -> Result<Findings> {
    let options = scan.input.options()?;
    let period = scan.period.seconds(&options)?;
    let exemptions = Exemptions::new(&scan.detection.exempt(&options)?);
    let (mut totals, mut ban_list) = (LogTotals::new(exemptions.clone()), BanList::new(exemptions.clone()));
    let mut holds = Holds::default();
    let mut records = records::Writer::new(scan.output, exemptions.clone(), out)?;
    let mut detector = Detector::new(scan.detection.settings());
    scan.detection.give_owners(&mut detector)?;
    let mut windows = scan.paper.map(|(epsilon, window)| paper::Windows::new(epsilon, window));

    // `None` means that the log has ended.
    let mut step = |requests: Option<Vec<detector::Request<'_>>>| -> Result<()> {
        let seen = requests.as_deref().unwrap_or_default();
        totals.count(seen);
        if let Some(report_data) = report_data {
            seen.iter().for_each(|request| report_data.note_request(request));
        }
        let mut bans: Vec<Record> = Vec::new();
        match (&mut windows, requests) {
            (Some(windows), Some(requests)) => requests
                .into_iter()
                .try_for_each(|request| windows.step(Some(request)).map(|some| bans.extend(some)))?,
            (Some(windows), None) => bans = windows.step(None)?,
            (None, Some(requests)) => detector.observe_all(requests),
            (None, None) => detector.finish(),
        }
        let mut admit = |ban: Record, ban_list: &mut BanList, records: &mut records::Writer<_>| -> Result<()> {
            if ban_list.admit(&ban.client, ban.group) {
                records.write(&ban)?;
                report_data.iter_mut().for_each(|report_data| report_data.note_ban(&ban));
            }
            Ok(())
        };
        for decision in detector.take_decisions() {
            records.write_event(&decision)?;
            match &decision {
                Decision::Ban(ban) => admit(ban.into(), &mut ban_list, &mut records)?,
                Decision::Suspect(suspect) if ban_list.spares(&suspect.client) => {}
                _ => holds.note(decision),
            }
        }
        bans.into_iter().try_for_each(|ban| admit(ban, &mut ban_list, &mut records))
    };
    let mut retries = 0;
    let reading = input::read_chunks(&scan.logs, &options, |requests| {
        let mut within = Vec::with_capacity(requests.len());
        let prefix = scan.detection.ipv6_prefix();
        within.extend(
            requests
                .iter()
                .filter(|request| period.contains(&request.seconds()))
                .inspect(|request| see(request))
                .inspect(|request| retries += u64::from(request.is_retry()))
                .filter(|request| !request.is_retry())
                .map(|request| botbuster_access::for_detector(request, prefix)),
        );
        step(Some(within))
    })?;
    reading.check_any()?;
    step(None)?;

    let mut incidents = detector.incidents();
    for incident in &mut incidents {
        (incident.rules, incident.trait_rules) = holds.rules_of(incident.id).into_iter().partition(Rule::is_plain);
    }
    incidents.sort_by_key(|incident| Reverse(incident.gravity()));
    let mut botnets = detector.botnets();
    botnets.sort_by_key(|botnet| Reverse(botnet.clients));
    Ok(Findings {
        reading,
        span: totals.span(),
        totals,
        has_more_suspects: holds.overflowed,
        limits: rate_limits(holds, &incidents, &ban_list, &exemptions, scan.adopt),
        accounts: detector.accounts(),
        ban_list,
        incidents,
        botnets,
        traffic: Series::whole(detector.traffic()),
        hosts: detector.traffic_by_host().into_iter().map(|(host, timeline)| (host, Series::whole(timeline))).collect(),
        shed: detector.shed(),
        retries,
        is_paper: windows.is_some(),
        largest_set: windows.and_then(|windows| windows.largest),
    })
}

fn rate_limits(
    holds: Holds,
    incidents: &[Incident],
    ban_list: &BanList,
    exemptions: &Exemptions,
    adopts: bool,
) -> RateLimits {
    let floods = || incidents.iter().filter(|incident| incident.verdict > Verdict::Crowd);
    let mut rules: Vec<Rule> = floods().flat_map(Incident::all_rules).cloned().collect();
    if adopts {
        rules.iter_mut().for_each(|rule| rule.when = When::Always);
    }
    RateLimits::new(
        holds.into_suspects().filter(|suspect| !ban_list.is_banned(suspect)).collect(),
        floods().find_map(|flood| flood.usual_rate),
        rules,
        exemptions,
    )
}
