//! The first lines of a summary or a report.

use botbuster_core::detector::{Sender, Trouble};

use super::accounts::{trouble, trouble_at_worst, trouble_headline};
use super::verdict::{BESIDE_TROUBLE, headline_at, meaning, too_early};
use crate::incident::{Incident, IncidentExt};
use crate::text::{counted, duration};

/// The answer to "am I under attack?".
pub struct Opening {
    pub headline: String,
    pub details: Vec<String>,
}

impl Opening {
    /// `present` is the incident that is still open at the `end` of the log.
    pub fn of_incidents(gravest: &Incident, present: Option<&Incident>, worst: Option<&Trouble>, end: i64) -> Self {
        if let Some(worst) = worst.filter(|worst| worst.is_ongoing && gravest.is_no_emergency()) {
            return Self::of_trouble(worst, BESIDE_TROUBLE);
        }
        let mut details = Vec::from_iter([meaning(gravest).into()].into_iter().chain(worst.map(trouble)));
        match present {
            None if worst.is_some_and(|worst| worst.is_ongoing) => {}
            None => details.push("By the end of the log, the load is ordinary again.".into()),
            Some(present) if present.id != gravest.id => {
                details.push(format!("At the end of the log there is another incident. {}", headline_at(present, end)));
            }
            Some(_) => {}
        }
        Self { headline: headline_at(gravest, end), details }
    }

    /// `cause` is what is known of that.
    pub fn of_trouble(trouble: &Trouble, cause: &str) -> Self {
        Self::new(&trouble_headline(trouble), &[&trouble_at_worst(trouble), cause])
    }

    pub fn of_empty_log() -> Self {
        Self::new("There are no requests to judge.", &[])
    }

    pub fn of_paper(banned: u64) -> Self {
        match banned {
            0 => Self::new("No botnet found.", &[]),
            _ => Self::new(&format!("The published algorithm names {}.", counted(banned, "client")), &[]),
        }
    }

    pub fn of_partial_log() -> Self {
        Self::new("No flood found in the lines that could be read.", &["The rest may hold one: see the warnings."])
    }

    pub fn of_short_log(seconds: i64) -> Self {
        let length = duration(seconds);
        let why = format!("It covers {length}, with no calm past to compare its load with. Add an earlier log.");
        Self::new("No flood found, but the log is too short to be sure.", &[&why])
    }

    /// For a short log in which bots take most of the time.
    pub fn of_suspected_scraper(sender: &Sender, seconds: i64) -> Self {
        let [headline, rule] = too_early(sender);
        let why = format!("The log covers {}, so nobody is held yet. Scan again in a minute.", duration(seconds));
        Self { headline, details: vec![why, rule] }
    }

    pub fn of_calm_log() -> Self {
        let limit = "Ordinary means usual for this log. If the trouble began before the log does, add an earlier one.";
        Self::new("All is well: the load stayed ordinary, and no botnet was found.", &[limit])
    }

    fn new(headline: &str, details: &[&str]) -> Self {
        Self { headline: headline.into(), details: details.iter().map(|&detail| detail.into()).collect() }
    }
}
