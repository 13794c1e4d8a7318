//! Incidents and their botnets, as plain values that are stored and shown.
//!
//! `watch` stores these as JSON: add fields only with defaults. Times are the log's.

mod evidence;
mod load;
mod record;
mod series;
mod strain;

use botbuster_core::detector::{Finding, Verdict, When};

pub use botbuster_core::detector::{Botnet, Cohort, Incident};
pub use evidence::{Evidence, WeighedRequest};
pub use load::{LOAD_S, Load};
pub use record::{Caller, Fate, Held, Record, Turnout};
pub use series::Series;
pub use strain::{ApplicationStatus, Condition, Fates, Strain};

/// What the binary asks of an [`Incident`] to choose its words, and whom to wake.
pub trait IncidentExt {
    fn has(&self, finding: Finding) -> bool;

    fn has_answer(&self) -> bool;

    /// Whether the detector is waiting to see what the newcomers do. Most crowds begin so.
    fn is_undecided(&self) -> bool;

    /// Whether it is worth waking someone for.
    fn is_alarming(&self) -> bool;

    /// Whether scrapers are all that is wrong in it. Mostly they came with no surge.
    fn is_scraping(&self) -> bool;

    /// Whether it is of scrapers that are at most served last.
    fn is_no_emergency(&self) -> bool;

    /// Whether throwaway addresses send a part of it.
    fn is_swarm(&self) -> bool;

    /// Sorts the gravest last, and among equals the present one, then one with an answer, then the heaviest.
    fn gravity(&self) -> (bool, Verdict, bool, bool, u64);
}

impl IncidentExt for Incident {
    fn has(&self, finding: Finding) -> bool {
        self.cohorts.iter().any(|cohort| cohort.findings.contains(&finding))
    }

    fn has_answer(&self) -> bool {
        self.bans > 0 || self.suspects > 0 || self.all_rules().next().is_some()
    }

    fn is_undecided(&self) -> bool {
        self.verdict == Verdict::Doubt
            && !self.has_answer()
            && (self.has(Finding::TooEarly) || self.has(Finding::Entrance))
    }

    fn is_alarming(&self) -> bool {
        self.verdict > Verdict::Crowd && !self.is_undecided() && !self.is_no_emergency()
    }

    fn is_scraping(&self) -> bool {
        let are_others_people = self.cohorts.iter().all(|cohort| cohort.verdict == Verdict::Crowd);
        self.verdict > Verdict::Crowd && are_others_people && !self.scrapers.is_empty()
    }

    fn is_no_emergency(&self) -> bool {
        self.is_scraping() && self.bans + self.suspects == 0 && self.all_rules().all(|rule| rule.when == When::Strain)
    }

    fn is_swarm(&self) -> bool {
        self.cohorts
            .iter()
            .any(|cohort| cohort.verdict > Verdict::Crowd && cohort.findings.contains(&Finding::ComeOnce))
    }

    fn gravity(&self) -> (bool, Verdict, bool, bool, u64) {
        let may_be_urgent = self.verdict > Verdict::Crowd && !self.is_no_emergency();
        (may_be_urgent, self.verdict, !self.ended, self.has_answer(), self.requests)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const INCIDENT: &str = include_str!("../../tests/fixtures/incident-2.json");
    const BOTNET: &str = include_str!("../../tests/fixtures/botnet-2.json");

    fn stored_again<T: serde::Serialize + serde::de::DeserializeOwned>(json: &str) -> String {
        serde_json::to_string(&serde_json::from_str::<T>(json).unwrap()).unwrap()
    }

    /// `serde_json` may read a fraction's last digit wrongly.
    fn with_short_fractions(json: &str) -> String {
        regex::Regex::new(r"(\.[0-9]{8})[0-9]+").unwrap().replace_all(json.trim_end(), "$1").into()
    }

    #[test]
    fn what_version_2_stored_is_stored_again_in_the_same_shape() {
        let carried = INCIDENT.replace(r#""carriers":[]"#, r#""carriers":["192.0.2.1","2001:db8::/64","a.example"]"#);
        assert_ne!(carried, INCIDENT);
        assert_eq!(with_short_fractions(&stored_again::<Incident>(&carried)), with_short_fractions(&carried));
        assert_eq!(with_short_fractions(&stored_again::<Botnet>(BOTNET)), with_short_fractions(BOTNET));
    }

    #[test]
    fn a_long_timeline_is_stored_in_at_most_720_buckets() {
        let load = |width: u64, count: u64| json!({ "width": width, "buckets": Vec::from_iter((0..count).map(|place| (place * width, width))) });
        for (given, stored) in [(load(10, 720), load(10, 720)), (load(10, 2000), load(40, 500))] {
            let mut incident: Value = serde_json::from_str(INCIDENT).unwrap();
            incident["cohorts"][0]["load"] = given;
            let again: Value = serde_json::from_str(&stored_again::<Incident>(&incident.to_string())).unwrap();
            assert_eq!(again["cohorts"][0]["load"], stored);
        }
    }
}
