//! `scan --report`: one page that loads nothing from elsewhere.

use std::borrow::Cow;
use std::cmp::Reverse;

use askama::Template;
use base64::prelude::{BASE64_STANDARD, Engine};
use botbuster_core::Client;
use botbuster_core::detector::{Request, Verdict};
use sha2::{Digest, Sha256};

use super::answers::{self, Answer};
use super::counts::Counts;
use super::findings::Findings;
use super::records::Record;
use super::rerun::Rerun;
use crate::incident::{Botnet, Incident, IncidentExt};
use crate::render::pages::{self, BotnetPart, Chart, Ranking, StoryPart, TakersPart};
use crate::render::words::{self, Opening};
use crate::text::{grouped, timestamp};

const SCRIPT: &str = include_str!("../../templates/report.js");
const INCIDENTS_TOLD: usize = 5;
const INCIDENTS_LISTED: usize = 100;
const BOTNETS_SHOWN: usize = 12;
const ROWS_SHOWN: usize = 25;
/// These keep the page under 5 MB.
const LIST_BYTES: usize = 3_500_000;
const SUSPECTS_LISTED: usize = 25_000;
/// A close-up shows at least this much on each side of its incident, and must magnify this many times.
const CLOSE_UP_MARGIN_S: i64 = 900;
const CLOSE_UP_GAIN: i64 = 3;

/// What only the report needs, gathered as the scan goes.
#[derive(Default)]
pub struct ReportData {
    /// A line for each ban, with tabs between its cells.
    bans: String,
    paths: Counts<Vec<u8>>,
    clients: Counts<Client>,
}

impl ReportData {
    pub fn note_request(&mut self, request: &Request<'_>) {
        let path = request.target.split(|&byte| byte == b'?').next().unwrap_or_default();
        self.paths.add([request.method, b" ", path].concat().into_iter().take(200).collect());
        self.clients.add(request.client.clone());
    }

    pub fn note_ban(&mut self, Record { client, at, group, evidence, .. }: &Record) {
        if self.bans.len() < LIST_BYTES {
            self.bans += &format!(
                "{client}\t{}\t{group}\t{:.0}\n",
                timestamp(*at).strftime("%F %T"),
                evidence.map_or(0.0, |weight| weight.total.ceil())
            );
        }
    }
}

/// The banned or the suspects, for the page's search.
struct List<'a> {
    id: &'static str,
    title: &'static str,
    /// The headings after that of the address, each with its cells' class.
    columns: Vec<(&'static str, &'static str)>,
    /// A line for each client, with tabs between its cells.
    lines: Cow<'a, str>,
    left_out: Option<String>,
}

impl List<'_> {
    fn extent(&self) -> String {
        match self.lines.lines().count() {
            ..=ROWS_SHOWN => "All are shown.".into(),
            all => format!("The first {ROWS_SHOWN} of {} are shown.", grouped(all as u64)),
        }
    }

    /// Each address, with its other cells.
    fn first_rows(&self) -> Vec<(&str, Vec<&str>)> {
        let rows = self.lines.lines().take(ROWS_SHOWN).filter_map(|line| line.split_once('\t'));
        rows.map(|(client, rest)| (client, rest.split('\t').collect())).collect()
    }
}

#[derive(Template)]
#[template(path = "report.html")]
struct Report<'a> {
    policy: String,
    opening: Opening,
    is_alarming: bool,
    notes: Vec<String>,
    takers: Option<TakersPart>,
    traffic: Vec<(String, Chart)>,
    has_estimates: bool,
    stories: Vec<StoryPart>,
    other_incidents: Vec<String>,
    incidents_left_out: usize,
    answers: &'a [Answer],
    without_answer: Option<&'static str>,
    explain_command: String,
    effect_of_bans: Option<String>,
    botnets: Vec<(String, BotnetPart)>,
    botnets_left_out: usize,
    rankings: Vec<Ranking>,
    lists: Vec<List<'a>>,
    what_was_read: String,
}

pub fn render(
    findings: &Findings,
    answers: &[Answer],
    rerun: &Rerun,
    report_data: &ReportData,
) -> askama::Result<String> {
    let hash = |text: &str| BASE64_STANDARD.encode(Sha256::digest(text));
    let (told, rest) = findings.told_and_rest(INCIDENTS_TOLD);
    let part = |botnet: &Botnet| (findings.botnet_title(botnet), botnet.into());
    let report = Report {
        policy: format!(
            "default-src 'none'; style-src 'sha256-{}'; script-src 'sha256-{}'; img-src data:; base-uri 'none'; form-action 'none'",
            hash(pages::STYLE),
            hash(SCRIPT)
        ),
        opening: findings.opening(),
        is_alarming: findings.incidents.iter().any(Incident::is_alarming)
            || findings.accounts.trouble.is_some_and(|trouble| trouble.is_ongoing),
        notes: findings.notes_for_people(),
        takers: findings.takers().map(|takers| TakersPart { takers }),
        traffic: traffic(findings),
        has_estimates: findings.incidents.iter().any(|incident| !incident.cohorts.is_empty()),
        stories: told.into_iter().map(StoryPart::from).collect(),
        other_incidents: rest.iter().take(INCIDENTS_LISTED).map(|incident| words::one_line(incident)).collect(),
        incidents_left_out: rest.len().saturating_sub(INCIDENTS_LISTED),
        answers,
        without_answer: answers::without_answer(findings).filter(|_| answers.is_empty()),
        explain_command: rerun.with("explain ADDRESS"),
        effect_of_bans: words::effect_of_bans(&findings.botnets),
        botnets: findings.botnets.iter().take(BOTNETS_SHOWN).map(part).collect(),
        botnets_left_out: findings.botnets.len().saturating_sub(BOTNETS_SHOWN),
        rankings: rankings(findings, report_data),
        lists: [bans(findings, report_data), suspects(findings, report_data)]
            .into_iter()
            .filter(|list| !list.lines.is_empty())
            .collect(),
        what_was_read: findings.what_was_read(),
    };
    report.render()
}

fn unit(is_exact: bool) -> &'static str {
    if is_exact { "Requests" } else { "Requests (at least)" }
}

/// A botnet has rankings of its own. In any flood the busiest clients may be visitors, and must not look like its senders.
fn rankings(findings: &Findings, ReportData { paths, clients, bans }: &ReportData) -> Vec<Ranking> {
    let mut rankings = Vec::new();
    if bans.is_empty() {
        let targets = paths.ranked(|path| String::from_utf8_lossy(path).into());
        rankings.push(Ranking::new(["Busiest targets", "Target", unit(paths.is_exact())], &targets));
    }
    if findings.incidents.iter().all(|incident| incident.verdict == Verdict::Crowd) && bans.is_empty() {
        let title = "Busiest clients, none of them held";
        rankings.push(Ranking::new([title, "Client", unit(clients.is_exact())], &clients.ranked(Client::to_string)));
    }
    rankings
}

fn bans<'a>(findings: &Findings, report_data: &'a ReportData) -> List<'a> {
    let (all, listed) = (findings.ban_list.clients().len(), report_data.bans.lines().count());
    List {
        id: "bans",
        title: "The ban list",
        columns: vec![("Banned at (UTC)", ""), ("Botnet", "number"), ("Evidence", "number")],
        lines: report_data.bans.as_str().into(),
        left_out: left_out(listed, all, "bans", "The command above blocks them all, and --output csv lists them."),
    }
}

/// The busiest first.
fn suspects(findings: &Findings, ReportData { clients, .. }: &ReportData) -> List<'static> {
    // Whoever was dropped from the counts has sent something.
    let mut all: Vec<_> = findings.limits.suspects.iter().map(|one| (clients.get(one).unwrap_or(1), one)).collect();
    all.sort_by_key(|&(requests, _)| Reverse(requests));
    let listed = &all[..all.len().min(SUSPECTS_LISTED)];
    List {
        id: "suspects",
        title: "The suspects",
        columns: vec![(unit(clients.is_exact()), "number")],
        lines: listed.iter().map(|(requests, client)| format!("{client}\t{}\n", grouped(*requests))).collect(),
        left_out: left_out(listed.len(), all.len(), "suspects", "The command above slows them all."),
    }
}

fn left_out(listed: usize, all: usize, what: &str, remedy: &str) -> Option<String> {
    (listed < all).then(|| {
        let (listed, rest) = (grouped(listed as u64), grouped((all - listed) as u64));
        format!("To stay small, this page holds the first {listed} {what} and leaves out {rest}. {remedy}")
    })
}

/// A short incident in a long log gets a chart of its own.
fn traffic(findings: &Findings) -> Vec<(String, Chart)> {
    let Findings { traffic, incidents, botnets, hosts, span: Some((first, last)), .. } = findings else {
        return Vec::new();
    };
    let whole = *first..last + 1;
    let mut charts = vec![("Requests over time".into(), pages::by_cohort(traffic, incidents, botnets, whole.clone()))];
    let mut closest = whole;
    if let Some(gravest) = incidents.first() {
        let margin = (gravest.last_seen - gravest.onset).max(CLOSE_UP_MARGIN_S);
        let end = gravest.last_seen + margin.max(traffic.width);
        let period = (gravest.onset - margin).max(*first)..(end - end % traffic.width).min(last + 1);
        if (period.end - period.start) * CLOSE_UP_GAIN < last - first {
            closest = period.clone();
            charts.push((
                format!("Around incident {}", gravest.id),
                pages::by_cohort(traffic, incidents, botnets, period),
            ));
        }
    }
    charts.extend(pages::by_host(traffic, hosts, closest).map(|chart| ("The same, by host".into(), chart)));
    charts
}
