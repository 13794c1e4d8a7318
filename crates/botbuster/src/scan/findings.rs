//! Everything that a scan learned, and what the reader must know to trust it.

use anyhow::{Result, ensure};
use botbuster_core::detector::{Accounts, Rule, Verdict};

use super::Scan;
use super::ban_list::{BanList, MAX_BANS};
use super::holds::MAX_SUSPECTS;
use super::paper;
use super::totals::LogTotals;
use crate::incident::{Botnet, Incident, IncidentExt, Series, leading_bots};
use crate::input::{MASKED, Reading};
use crate::render::rate_limit::{Obstacle, RateLimits};
use crate::render::words::{self, Opening, Takers};
use crate::text::{counted, grouped, moment};

/// A shorter log cannot show that its load is the usual one.
const LEARNING_S: i64 = 360;
/// A scraper that shows this soon was likely there from the log's first line.
const FIRST_LOOK_S: i64 = 120;
/// With more of its lines unread than this, a log cannot show that all is well.
const MAX_UNREAD_SHARE: f64 = 0.1;
const NO_CAUSE: &str =
    "No flood or scraper was found to explain it. See who takes the time, and the application's own log.";
const PAPER_WARNING: &str = "This is BotBuster as published. It bans real visitors on sites with shared assets, \
    often a third of them. Do not load its list into a firewall.";

pub struct Findings {
    pub reading: Reading,
    pub totals: LogTotals,
    pub ban_list: BanList,
    /// The gravest first.
    pub incidents: Vec<Incident>,
    /// The largest first.
    pub botnets: Vec<Botnet>,
    pub limits: RateLimits,
    pub accounts: Accounts,
    pub has_more_suspects: bool,
    pub traffic: Series,
    pub hosts: Vec<(String, Series)>,
    /// The first and last second of the log.
    pub span: Option<(i64, i64)>,
    pub shed: u64,
    /// Requests that only repeat one which the proxy had refused. Like the live detector, a scan leaves them out.
    pub retries: u64,
    pub is_paper: bool,
    /// The largest set that the published algorithm found in one window.
    pub largest_set: Option<paper::Set>,
}

impl Findings {
    pub fn opening(&self) -> Opening {
        let trouble = self.accounts.trouble.as_ref();
        if let Some(gravest) = self.incidents.first() {
            let present = self.incidents.iter().find(|incident| !incident.ended);
            let mut opening = Opening::of_incidents(gravest, present, trouble, self.span.map_or(0, |(_, last)| last));
            if gravest.is_scraping() && self.span.is_some_and(|(first, _)| gravest.onset < first + FIRST_LOOK_S) {
                opening.details.push("The scraping may have begun long before the log does.".into());
            }
            let bots = leading_bots(&self.accounts).filter(|_| gravest.is_undecided() && !gravest.ended);
            opening.details.extend(bots.into_iter().flat_map(words::too_early));
            return opening;
        }
        if let Some(trouble) = trouble {
            return Opening::of_trouble(trouble, NO_CAUSE);
        }
        let Some((first, last)) = self.span else { return Opening::of_empty_log() };
        let is_partial = self.reading.check().is_err()
            || self.reading.skipped as f64 > MAX_UNREAD_SHARE * (self.reading.skipped + self.reading.requests) as f64;
        if self.is_paper {
            Opening::of_paper(self.ban_list.clients().len() as u64)
        } else if is_partial {
            Opening::of_partial_log()
        } else if let Some(bots) = leading_bots(&self.accounts).filter(|_| last - first < LEARNING_S) {
            Opening::of_suspected_scraper(bots, last - first + 1)
        } else if last - first < LEARNING_S {
            Opening::of_short_log(last - first + 1)
        } else {
            Opening::of_calm_log()
        }
    }

    /// The incidents to tell in full, at most `most`, and the rest. A crowd is told only if it is the main news.
    pub fn told_and_rest(&self, most: usize) -> (Vec<&Incident>, Vec<&Incident>) {
        let (mut told, mut rest) = (Vec::new(), Vec::new());
        for incident in &self.incidents {
            let has_room = told.len() < most && incident.verdict > Verdict::Crowd;
            if told.is_empty() || has_room || !incident.ended { &mut told } else { &mut rest }.push(incident);
        }
        (told, rest)
    }

    pub fn takers(&self) -> Option<Takers> {
        Takers::new(&self.accounts, self.incidents.iter().flat_map(|incident| &incident.scrapers))
    }

    /// The [notes](Self::notes), and the rules that no command in a summary or a report would apply.
    pub fn notes_for_people(&self) -> Vec<String> {
        let unusable = self.limits.left_out.iter().filter(|(_, obstacle)| *obstacle != Obstacle::OnlyUnderStrain);
        let note = |(rule, obstacle): &(Rule, Obstacle)| {
            format!(
                "{} {} It is for: {}",
                obstacle.sentence(rule.id),
                words::rule_end(rule),
                words::rule_patterns(rule)
            )
        };
        let masked = self.reading.is_masked.then(|| format!("Fix this first: {MASKED}."));
        masked.into_iter().chain(self.notes()).chain(unusable.map(note)).collect()
    }

    /// How many of the banned a block list can hold.
    pub fn listed_bans(&self) -> u64 {
        self.ban_list.clients().len() as u64 - self.ban_list.host_names
    }

    /// Carries out `--refuse-empty`.
    pub fn check_not_empty(&self, scan: &Scan) -> Result<()> {
        let is_empty = match scan.rate_limit {
            Some(_) => self.limits.is_empty(),
            None => scan.output.list_format().is_some() && self.listed_bans() == 0,
        };
        ensure!(!(scan.refuse_empty && is_empty), "these logs give nothing to load. Have they been rotated?");
        Ok(())
    }

    pub fn botnet_title(&self, botnet: &Botnet) -> String {
        let banned = self.ban_list.by_group.get(&botnet.id).copied().unwrap_or(0);
        words::botnet_title(botnet, banned)
    }

    /// What the reader must know, whatever the output.
    pub fn notes(&self) -> Vec<String> {
        let (ban_list, mut notes) = (&self.ban_list, Vec::new());
        if self.is_paper {
            notes.push(PAPER_WARNING.into());
        }
        for (exemption, &count) in &ban_list.spared_by_reason {
            let (count, reason) = (counted(count, "address"), exemption.reason());
            notes.push(format!("Spared {count} that would have been banned or suspected: {reason}."));
        }
        for crowd in self.incidents.iter().filter(|one| one.verdict == Verdict::Crowd && one.bans > 0) {
            notes.push(format!(
                "Incident {} drew {} before it proved to be a crowd, so block lists hold real people. Scan again \
                 without --ban-suspects.",
                crowd.id,
                counted(crowd.bans, "ban")
            ));
        }
        if ban_list.host_names > 0 {
            notes.push(format!(
                "Block lists leave out {} that the log gives by host name. Make the server log addresses (in Apache, \
                 HostnameLookups Off).",
                counted(ban_list.host_names, "bot")
            ));
        }
        if let Some(proxies) = self.totals.likely_proxies() {
            notes.push(format!(
                "The site seems to be behind a proxy: nearly all requests come from {}. {} Add --log-format if the \
                 header is not right after the agent.",
                counted(proxies.len() as u64, "address"),
                words::proxy_advice(&proxies)
            ));
        }
        if self.shed > 0 {
            let shed = counted(self.shed, "little-used client");
            notes.push(format!(
                "The log has more clients at once than --max-clients allows, so {shed} were forgotten early."
            ));
        }
        let cuts = [
            (ban_list.overflowed, MAX_BANS, "bans"),
            (self.has_more_suspects, MAX_SUSPECTS, "suspects"),
            (self.limits.rules_past_limit > 0, self.limits.rules.len(), "rules"),
        ];
        for (_, kept, what) in cuts.into_iter().filter(|&(is_cut, ..)| is_cut) {
            notes.push(format!("Only the first {} {what} are kept: scan a shorter period.", grouped(kept as u64)));
        }
        notes
    }

    pub fn what_was_read(&self) -> String {
        let Self { reading, totals, span, .. } = self;
        let mut text = format!("Read {} from {}", counted(totals.requests, "request"), counted(reading.files, "file"));
        if let Some((first, last)) = span {
            text += &format!(", {} to {}", moment(*first), moment(*last));
        }
        if let outside @ 1.. = reading.requests.saturating_sub(totals.requests + self.retries) {
            text += &format!("; --since and --until left out {}", grouped(outside));
        }
        if self.retries > 0 {
            text += &format!("; left out {} that the proxy had asked for", counted(self.retries, "repeat"));
        }
        if reading.skipped > 0 {
            text += &format!("; skipped {}", counted(reading.skipped, "unreadable line"));
        }
        text + "."
    }
}
