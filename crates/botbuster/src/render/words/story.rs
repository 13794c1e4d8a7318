//! An incident told in full: the load, who sends it, and why we think so.

use botbuster_core::detector::{Finding, Sender, Verdict};

use super::accounts::MAX_SENDER_CHARACTERS;
use super::{Evidence, carriers_advice, cohort_kind, kind};
use crate::incident::{Cohort, Incident, IncidentExt};
use crate::text::{about_percent, counted, listed, moment, rate, roughly, shortened};

const TARGETS_SHOWN: usize = 3;
const AGENTS_SHOWN: usize = 3;
/// Browsers' agents differ at their ends.
const MAX_AGENT_CHARACTERS: usize = 160;
const MAX_TARGET_CHARACTERS: usize = 72;
const HOSTS_SHOWN: usize = 3;
/// A peak is compared with the usual load only if it is this many times as high.
const NOTABLE_RISE: f64 = 1.5;
/// Under this many requests a second, the usual load is too thin to give as a rate or to divide by.
const THIN_RATE: f64 = 0.1;
/// A cohort with less of the requests than this would only distract.
const NOTABLE_SHARE: f64 = 0.05;
/// A sample cannot tell smaller shares of a target apart.
const SMALLEST_SHARE: f64 = 0.01;

/// The clients' text in it is printable, but not escaped for a page.
pub struct Story {
    pub title: String,
    pub load: String,
    pub senders: Vec<Senders>,
    /// What could not be known or done.
    pub caveats: Vec<String>,
}

/// One cohort, or one scraper.
pub struct Senders {
    pub who: String,
    pub targets: Vec<Common>,
    pub agents: Vec<Common>,
    pub evidence: Vec<Evidence>,
}

/// A target or an agent, with its share of the senders' requests.
pub struct Common {
    pub share: String,
    pub name: String,
}

impl Common {
    fn new((name, share): &(String, f64), most_characters: usize) -> Self {
        let small = format!("under {:.0}%", 100.0 * SMALLEST_SHARE);
        Self {
            share: if *share < SMALLEST_SHARE { small } else { about_percent(*share) },
            name: if name.is_empty() { "(none)".into() } else { shortened(name, most_characters) },
        }
    }
}

impl From<&Incident> for Story {
    fn from(incident: &Incident) -> Self {
        let (id, onset, last_seen) = (incident.id, moment(incident.onset), moment(incident.last_seen));
        let cohorts = worth_telling(incident).map(|cohort| senders(cohort, incident));
        Self {
            title: format!("Incident {id} ({}), from {onset} to {last_seen}", kind(incident)),
            load: load(incident),
            senders: cohorts.chain(incident.scrapers.iter().map(scraper)).collect(),
            caveats: caveats(incident),
        }
    }
}

fn load(incident: &Incident) -> String {
    let mut hosts: Vec<String> = incident.hosts.iter().take(HOSTS_SHOWN).map(|host| shortened(host, 60)).collect();
    if incident.hosts.len() > HOSTS_SHOWN {
        hosts.push(counted((incident.hosts.len() - HOSTS_SHOWN) as u64, "other host"));
    }
    let place = if hosts.is_empty() { String::new() } else { format!(" to {}", listed(&hosts)) };
    let comparison = match incident.usual_rate {
        Some(usual) if usual < THIN_RATE => format!(", where {} is usual", thin_rate(usual)),
        Some(usual) if incident.peak_rate >= NOTABLE_RISE * usual => {
            format!(", about {} times the usual {}", roughly((incident.peak_rate / usual).round() as u64), rate(usual))
        }
        Some(usual) => format!(", where {} is usual", rate(usual)),
        None => String::new(),
    };
    // The detector does not count the requests of a strain, and a scan has no other record of them.
    if incident.requests == 0 {
        return "The application had no room for all requests.".into();
    }
    let (peak, all) = (rate(incident.peak_rate), counted(incident.requests, "request"));
    format!("Up to {peak} requests a second{place}{comparison}; {all} in all.")
}

fn thin_rate(per_second: f64) -> String {
    match (per_second * 3600.0).round() as u64 {
        0 => "under 1 an hour".into(),
        per_hour => format!("about {} an hour", roughly(per_hour)),
    }
}

fn share(cohort: &Cohort, incident: &Incident) -> f64 {
    (cohort.load.total() as f64 / incident.requests.max(1) as f64).min(1.0)
}

/// The heaviest, those that send a real part of the load, and whichever the verdict rests on.
fn worth_telling(incident: &Incident) -> impl Iterator<Item = &Cohort> {
    let decisive = incident.cohorts.iter().position(|cohort| cohort.verdict == incident.verdict);
    let is_worth = move |&(place, cohort): &(usize, &Cohort)| {
        place == 0 || Some(place) == decisive || share(cohort, incident) >= NOTABLE_SHARE
    };
    incident.cohorts.iter().enumerate().filter(is_worth).map(|(_, cohort)| cohort)
}

fn senders(cohort: &Cohort, incident: &Incident) -> Senders {
    let taken_for = match cohort.verdict {
        Verdict::Attack => "They are bots",
        Verdict::Doubt | Verdict::Crowd if cohort.findings.contains(&Finding::OnceEach) => "They seem to be at a job",
        Verdict::Doubt => "They may be bots",
        Verdict::Crowd if incident.is_only_harmless() => "They are left alone",
        Verdict::Crowd => "They seem to be people",
    };
    let addresses = match cohort.clients {
        0 | 1 => "only one at a time".into(),
        clients => format!("about {} of them", roughly(clients)),
    };
    // The load is shared out by a sample, which may hold none of theirs.
    let share =
        if cohort.load.total() == 0 { "an unknown part".into() } else { about_percent(share(cohort, incident)) };
    // A log that has no agents would show them all as missing.
    let has_agents = cohort.agents.iter().any(|(agent, _)| !agent.is_empty());
    let agents = cohort.agents.iter().take(if has_agents { AGENTS_SHOWN } else { 0 });
    Senders {
        who: format!(
            "Addresses that {}, {addresses}, sent {share} of the requests. {taken_for}.",
            cohort_kind(cohort.kind)
        ),
        targets: cohort.targets.iter().take(TARGETS_SHOWN).map(|one| Common::new(one, MAX_TARGET_CHARACTERS)).collect(),
        agents: agents.map(|one| Common::new(one, MAX_AGENT_CHARACTERS)).collect(),
        evidence: cohort.findings.iter().map(|&finding| finding.into()).collect(),
    }
}

fn scraper(sender: &Sender) -> Senders {
    let (who, share) = (shortened(&sender.words, MAX_SENDER_CHARACTERS), about_percent(sender.share));
    Senders {
        who: format!(
            "{who}: a scraper, which sent about {} requests. When found, it had {share} of the load.",
            roughly(sender.requests)
        ),
        targets: Vec::new(),
        agents: Vec::new(),
        evidence: sender.findings.iter().map(|&finding| finding.into()).collect(),
    }
}

fn caveats(incident: &Incident) -> Vec<String> {
    // A scraper is compared with the present visitors, and needs no calm time.
    let no_calm =
        (incident.usual_rate.is_none() && incident.scrapers.is_empty() && !incident.is_only_strain).then(|| {
            "The log shows no calm time before this, so the usual load is unknown, and so is what a rule would touch: \
         none is given. An earlier log would show both."
                .into()
        });
    let is_carried = incident.verdict > Verdict::Crowd || incident.has(Finding::CarriesVisitors);
    no_calm.into_iter().chain(carriers_advice(&incident.carriers).filter(|_| is_carried)).collect()
}
