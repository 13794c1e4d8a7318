//! `scan --report`: one page that loads nothing from elsewhere.

use std::cmp::Reverse;
use std::hash::Hash;

use ahash::AHashMap;
use askama::Template;
use base64::prelude::{BASE64_STANDARD, Engine};
use botbuster_core::Client;
use botbuster_core::detector::Request;
use sha2::{Digest, Sha256};

use super::records::Record;
use super::{Args, Findings, summary};
use crate::incident::Incident;
use crate::pages::{self, BotnetPart, Chart, Ranking};
use crate::text::{grouped, percent, timestamp};

const SCRIPT: &str = include_str!("../../templates/report.js");
const BOTNETS_SHOWN: usize = 12;
const BANS_SHOWN: usize = 25;
/// Keeps the page under 5 MB.
const LIST_BYTES: usize = 3_500_000;
const MAX_KEYS: usize = 100_000;

/// What only the report needs, gathered as the scan goes.
#[derive(Default)]
pub struct Notebook {
    /// A line for each ban, with tabs between its cells.
    bans: String,
    paths: AHashMap<Vec<u8>, u64>,
    clients: AHashMap<Client, u64>,
}

impl Notebook {
    pub fn note_request(&mut self, request: &Request<'_>) {
        let path = request.target.split(|&byte| byte == b'?').next().unwrap_or_default();
        count(&mut self.paths, [request.method, b" ", path].concat().into_iter().take(200).collect());
        count(&mut self.clients, request.client.clone());
    }

    pub fn note_ban(&mut self, Record { client, at, group, evidence, .. }: &Record) {
        if self.bans.len() < LIST_BYTES {
            self.bans += &format!(
                "{client}\t{}\t{group}\t{:.0}\n",
                timestamp(*at).strftime("%F %T"),
                evidence.unwrap_or_default().0.ceil()
            );
        }
    }
}

/// When the table is full its rarer half goes, so the counts of rare keys may be low.
fn count<K: Hash + Eq>(table: &mut AHashMap<K, u64>, key: K) {
    *table.entry(key).or_default() += 1;
    if table.len() > MAX_KEYS {
        let median = *table.values().copied().collect::<Vec<_>>().select_nth_unstable(MAX_KEYS / 2).1;
        table.retain(|_, count| *count > median);
    }
}

fn ranked<K>(table: &AHashMap<K, u64>, name: impl Fn(&K) -> String) -> Vec<(String, u64)> {
    let mut all: Vec<_> = table.iter().map(|(key, &count)| (name(key), count)).collect();
    all.sort_unstable_by(|a, b| (Reverse(a.1), &a.0).cmp(&(Reverse(b.1), &b.0)));
    all
}

#[derive(Template)]
#[template(path = "report.html")]
struct Report<'a> {
    policy: String,
    verdict: String,
    outline: Vec<String>,
    notes: Vec<String>,
    traffic: Vec<(&'static str, Chart)>,
    botnets: Vec<(String, BotnetPart)>,
    botnets_left_out: usize,
    rankings: [Ranking; 2],
    banned: usize,
    command: String,
    first_bans: Vec<[&'a str; 4]>,
    all_bans: &'a str,
    left_out: Option<String>,
    what_was_read: String,
}

pub fn render(findings: &Findings, notebook: &Notebook, args: &Args) -> askama::Result<String> {
    let hash = |text: &str| BASE64_STANDARD.encode(Sha256::digest(text));
    let (incidents, banned, listed) =
        (&findings.incidents, findings.ledger.clients().len(), notebook.bans.lines().count());
    let part = |incident: &Incident| (summary::title(incident, findings), incident.into());
    let cells = |line| str::split(line, '\t').collect::<Vec<_>>().try_into().ok();
    let report = Report {
        policy: format!(
            "default-src 'none'; style-src 'sha256-{}'; script-src 'sha256-{}'; img-src data:; base-uri 'none'; form-action 'none'",
            hash(pages::STYLE),
            hash(SCRIPT)
        ),
        verdict: summary::verdict(findings),
        outline: outline(findings),
        notes: summary::notes(findings, args),
        traffic: traffic(findings),
        botnets: incidents.iter().take(BOTNETS_SHOWN).map(part).collect(),
        botnets_left_out: incidents.len().saturating_sub(BOTNETS_SHOWN),
        rankings: [
            Ranking::new(["Busiest targets", "Target", "Requests"], &ranked(&notebook.paths, |path| String::from_utf8_lossy(path).into())),
            Ranking::new(["Busiest clients", "Client", "Requests"], &ranked(&notebook.clients, Client::to_string)),
        ],
        banned,
        command: summary::block_command(args),
        first_bans: notebook.bans.lines().take(BANS_SHOWN).filter_map(cells).collect(),
        all_bans: &notebook.bans,
        left_out: (listed < banned).then(|| {
            let (listed, rest) = (grouped(listed as u64), grouped((banned - listed) as u64));
            format!("To stay small, this page holds the first {listed} bans and leaves out {rest}. The command above blocks them all, and --output csv lists them.")
        }),
        what_was_read: summary::what_was_read(findings),
    };
    report.render()
}

fn outline(findings: &Findings) -> Vec<String> {
    let incidents = &findings.incidents;
    if incidents.is_empty() {
        let advice = "No group of addresses behaved like a botnet, so there is nobody to block. If the site was slow, the \
            chart and tables below show when it was busy and what was asked for. A surge of real visitors calls for \
            caching or capacity, not bans.";
        return Vec::from_iter(findings.span.filter(|_| findings.swarm.is_none()).map(|_| advice.into()));
    }
    let stopped: u64 = incidents.iter().flat_map(|incident| &incident.after_ban.buckets).map(|bucket| bucket.1).sum();
    let sent: u64 = incidents.iter().map(|incident| incident.requests).sum();
    let effect = format!(
        "These addresses sent {} requests. Banning each as soon as it was found would have stopped {} of those.",
        grouped(sent),
        percent(stopped as f64 / sent.max(1) as f64)
    );
    [effect].into_iter().chain(summary::safety(findings)).collect()
}

/// A short attack in a long log gets a chart of its own.
fn traffic(findings: &Findings) -> Vec<(&'static str, Chart)> {
    let Some((first, last)) = findings.span else { return Vec::new() };
    let chart = |period| pages::traffic(&findings.traffic, &findings.incidents, period, true);
    let close_up = findings.incidents.first().and_then(|largest| {
        let margin = (largest.last_seen - largest.onset).max(900);
        let period = (largest.onset - margin).max(first)..(largest.last_seen + margin).min(last) + 1;
        ((period.end - period.start) * 3 < last - first).then(|| ("Around the largest attack", chart(period)))
    });
    [("Requests over time", chart(first..last + 1))].into_iter().chain(close_up).collect()
}
