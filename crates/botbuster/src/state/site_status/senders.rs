//! Who sends the load now? The detector keeps an incident open for minutes after its load has gone, and looks only every
//! ten seconds, so its word is weighed against the present rate.

use std::sync::Arc;

use botbuster_core::detector::Verdict;

use crate::incident::{Incident, IncidentExt, leading_bots};
use crate::render::words;
use crate::state::Status;
use crate::text::{moment, rate};

/// A load under this many times the usual one is ordinary.
const ORDINARY_TIMES: f64 = 2.0;
/// Another load must be this many times the usual one, as a surge is.
const SURGE_TIMES: f64 = 3.0;
/// On a small site one page with its parts is more. So a load is also ordinary if it has under this share of the
/// flood's excess, and at most so many requests a second above the usual.
const REMNANT_SHARE: f64 = 0.25;
const REMNANT_RATE: f64 = 10.0;
/// The detector has seen a load that goes on within this many seconds. In a fleet, its word takes this many more to come.
const LOOKED_WITHIN_S: i64 = 15;
const FLEET_DELAY_S: i64 = 25;
/// One that shows only in its scripts, or over a long time, it may not see for this many.
const SLOWEST_LOOK_S: i64 = 120;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Course {
    Stopped,
    /// Its load has stopped, and there is one again that the detector has not looked at yet.
    Followed,
    GoesOn,
}

pub struct Senders {
    pub incident: Option<(Arc<Incident>, Course)>,
    pub lines: Vec<String>,
    /// Something other than the usual visitors weighs on the site now.
    pub is_load: bool,
}

impl Senders {
    pub fn of(status: &Status) -> Self {
        let with_course = status.incidents.iter().map(|incident| (incident.clone(), course(status, incident)));
        // The gravest of those that go on, or else the one that stopped last.
        let incident = with_course.max_by_key(|(incident, course)| {
            ((*course == Course::GoesOn).then(|| incident.gravity()), incident.last_seen)
        });
        let is_explained = status.incidents.iter().any(|one| one.has_answer() || !one.scrapers.is_empty());
        let is_in_question =
            status.learning || status.is_strained() || status.incidents.iter().any(|one| one.is_undecided());
        let bots = leading_bots(&status.accounts).filter(|_| is_in_question && !is_explained);
        let meanwhile = || match status.applications.iter().any(|one| !one.is_observed) {
            true => "Meanwhile nobody is banned. Whenever room is short, earlier visitors go first.".to_string(),
            false => "Meanwhile nobody is held.".into(),
        };

        let lines = match (&incident, bots) {
            (_, Some(bots)) => {
                let [headline, rule] = words::too_early(bots);
                vec![headline, meanwhile(), rule]
            }
            (Some((incident, Course::GoesOn)), _) if incident.is_undecided() && !incident.is_a_job() => {
                vec![words::headline(incident), meanwhile()]
            }
            (Some((incident, Course::GoesOn)), _) => vec![words::headline(incident), words::meaning(incident).into()],
            (Some((_, Course::Followed)), _) => {
                vec!["The load has just risen, and it is too early to tell who sends it.".into(), meanwhile()]
            }
            (Some((incident, Course::Stopped)), _) => stopped(status, incident),
            (None, None) => Vec::new(),
        };
        let is_load = bots.is_some() || incident.as_ref().is_some_and(|(_, course)| *course != Course::Stopped);
        Self { incident, lines, is_load }
    }
}

fn stopped(status: &Status, incident: &Incident) -> Vec<String> {
    let what = match incident.verdict {
        _ if incident.is_scraping() => "The scraping",
        _ if incident.is_only_strain => return vec![words::headline_in_the_past(incident)],
        Verdict::Attack | Verdict::Doubt if incident.is_alarming() => "The flood",
        _ => "The rise in the load",
    };
    // A scraper's peak counts its own requests alone, so the site's load cannot be compared with it.
    let now = status.present.rate.filter(|&now| now < incident.peak_rate && !incident.is_scraping());
    let (now, peak) = (now.map(rate), rate(incident.peak_rate));
    let figures = now.map(|now| format!(": {now} requests a second now, after a peak of {peak}"));
    let holds = if incident.has_answer() { " Its holds stay for now, in case it comes back." } else { "" };
    vec![
        format!("{what} seems to have stopped{}.", figures.unwrap_or_default()),
        format!("Incident {} began at {}.{holds}", incident.id, moment(incident.onset)),
    ]
}

pub(super) fn course(status: &Status, incident: &Incident) -> Course {
    let delay = if status.fleet.is_some() { FLEET_DELAY_S } else { 0 };
    let unseen_s = status.now.map_or(0, |now| now - incident.last_seen - delay);
    // A log that is not read, or an application that hangs, is as silent as a flood that has stopped.
    let is_hanging = status.applications.iter().any(|one| one.report.stalled_seconds >= 1.0);
    if !status.problems().is_empty() || (is_hanging && status.present.rate == Some(0.0)) {
        return Course::GoesOn;
    }
    let usual = usual_rate(status, incident);
    let ordinary =
        (ORDINARY_TIMES * usual).max(usual + (REMNANT_SHARE * (incident.peak_rate - usual)).min(REMNANT_RATE));
    // A botnet that hides in the usual load cannot be seen to leave.
    let is_high =
        status.present.rate.filter(|_| incident.peak_rate >= ORDINARY_TIMES * ordinary).map(|now| now > ordinary);
    let has_stopped = match is_high {
        _ if incident.is_only_strain => !status.is_strained() && (status.fleet.is_none() || unseen_s > 0),
        _ if incident.is_scraping() => unseen_s > incident.silence_s(),
        Some(is_high) => !is_high || unseen_s > LOOKED_WITHIN_S,
        // Just after a start there is no rate yet.
        None if status.present.rate.is_none() => incident.bans == 0 && unseen_s > LOOKED_WITHIN_S,
        None => incident.bans == 0 && unseen_s > SLOWEST_LOOK_S,
    };
    // With no usual load, the visitors alone may look like a rise.
    let has_risen = usual > 0.0 && status.present.rate > Some((SURGE_TIMES * usual).max(usual + REMNANT_RATE));
    match has_stopped {
        false => Course::GoesOn,
        true if has_risen && !incident.is_only_strain => Course::Followed,
        true => Course::Stopped,
    }
}

/// That of all hosts together, as the present rate is.
fn usual_rate(status: &Status, incident: &Incident) -> f64 {
    let before =
        status.traffic.buckets.iter().take_while(|&&(start, _)| start + status.traffic.width <= incident.onset);
    let (requests, first): (u64, _) = (before.clone().map(|(_, count)| count).sum(), before.clone().next());
    match (first, incident.usual_rate) {
        (_, Some(usual)) if incident.hosts.is_empty() => usual,
        (Some((first, _)), _) => requests as f64 / (incident.onset - first) as f64,
        (None, usual) => usual.unwrap_or(0.0),
    }
}
