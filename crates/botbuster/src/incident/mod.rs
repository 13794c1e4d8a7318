//! Incidents and their botnets, as plain values that are stored and shown.
//!
//! `watch` stores these as JSON: add fields only with defaults. Times are the log's.

mod evidence;
mod load;
mod record;
mod series;
mod strain;

use std::ops::Range;

use botbuster_core::detector::{Accounts, Behaviour, Finding, Leaning, Sender, Verdict, When};

pub use botbuster_core::detector::{Botnet, Cohort, Incident};
pub use evidence::{Evidence, WeighedRequest};
pub use load::{ByGroup, LOAD_S, Load, Outcomes};
pub use record::{Caller, Fate, Held, Record, Turnout};
pub use series::Series;
pub use strain::{ApplicationStatus, Condition, Governed, Strain};

/// What the binary asks of an [`Incident`] to choose its words, and whom to wake.
pub trait IncidentExt {
    fn has(&self, finding: Finding) -> bool;

    fn has_answer(&self) -> bool;

    /// Whether the detector is waiting to see what the newcomers do. Most crowds begin so.
    fn is_undecided(&self) -> bool;

    /// Whether it is of machines that each fetch some files once, and nobody is held.
    fn is_a_job(&self) -> bool;

    /// Whether it is called a crowd only for want of anything against it.
    fn is_only_harmless(&self) -> bool;

    /// For how many seconds its scrapers or its strain must have been silent to count as stopped.
    fn silence_s(&self) -> i64;

    /// The whole [`LOAD_S`] seconds that its requests fall in.
    fn period(&self) -> Range<i64>;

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
        // Its cohorts may all pass for people while a scraper among them is being watched.
        let seem_people = !self.cohorts.is_empty() && self.cohorts.iter().all(|one| one.verdict == Verdict::Crowd);
        self.verdict == Verdict::Doubt
            && !self.has_answer()
            && (self.is_only_strain || seem_people || self.has(Finding::TooEarly) || self.has(Finding::Entrance))
    }

    fn is_a_job(&self) -> bool {
        self.verdict < Verdict::Attack && !self.is_overruled && !self.has_answer() && self.has(Finding::OnceEach)
    }

    fn is_only_harmless(&self) -> bool {
        let mut findings = self.cohorts.iter().flat_map(|cohort| &cohort.findings);
        self.verdict == Verdict::Crowd
            && !self.is_overruled
            && !findings.any(|finding| finding.leaning() == Leaning::People)
    }

    fn silence_s(&self) -> i64 {
        /// Only a sample of the requests is seen, so the silence must be as long as this many of them would take.
        const REQUESTS: f64 = 30.0;
        ((REQUESTS / self.peak_rate) as i64).clamp(5, 60) + 1
    }

    fn period(&self) -> Range<i64> {
        let round_down = |time: i64| time - time.rem_euclid(LOAD_S);
        round_down(self.onset)..round_down(self.last_seen.max(self.onset + 1) + LOAD_S - 1)
    }

    fn is_alarming(&self) -> bool {
        self.verdict > Verdict::Crowd && !self.is_undecided() && !self.is_no_emergency() && !self.is_a_job()
    }

    fn is_scraping(&self) -> bool {
        let are_others_people = self.cohorts.iter().all(|cohort| cohort.verdict == Verdict::Crowd);
        // With no calm past, the cohort that is in doubt is the scraper itself.
        let scraped: u64 = self.scrapers.iter().map(|scraper| scraper.requests).sum();
        let is_all_there_is = self.usual_rate.is_none() && self.bans == 0 && 2 * scraped > self.requests;
        self.verdict > Verdict::Crowd && (are_others_people || is_all_there_is) && !self.scrapers.is_empty()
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
        let may_be_urgent = self.verdict > Verdict::Crowd && !self.is_no_emergency() && !self.is_only_strain;
        (may_be_urgent, self.verdict, !self.ended, self.has_answer(), self.requests)
    }
}

/// The largest sender, if it behaves as bots do and takes about as much of the server's time as everyone else.
pub fn leading_bots(accounts: &Accounts) -> Option<&Sender> {
    const SHARE: f64 = 0.45;
    /// So few requests are a visit or two.
    const FEW_REQUESTS: u64 = 100;
    let leads = |sender: &&Sender| sender.share >= SHARE && sender.requests >= FEW_REQUESTS;
    // Those that are banned already have no findings.
    accounts.senders.first().filter(leads).filter(|it| it.behaviour == Behaviour::Bots && !it.findings.is_empty())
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
