//! Everything that the detector decided about one log.

use std::collections::BTreeSet;

use botbuster_core::detector::{Ban, Decision, Detector, Finding, Rule, Settings, Suspect, Verdict};
use botbuster_core::{Client, SelectorSet};

use crate::scene::{Line, feed};

pub struct Outcome {
    pub decisions: Vec<Decision>,
    pub detector: Detector,
}

impl Outcome {
    pub fn of(log: &[Line]) -> Self {
        Self::with(Settings::default(), log)
    }

    pub fn with(settings: Settings, log: &[Line]) -> Self {
        let mut detector = Detector::new(settings);
        log.iter().for_each(|line| feed(&mut detector, line));
        detector.finish();
        Self { decisions: detector.take_decisions(), detector }
    }

    /// The last verdict on each incident.
    pub fn verdicts(&self) -> Vec<Verdict> {
        self.detector.incidents().iter().map(|incident| incident.verdict).collect()
    }

    pub fn findings(&self) -> Vec<Finding> {
        let cohorts = self.detector.incidents().into_iter().flat_map(|incident| incident.cohorts);
        cohorts.flat_map(|cohort| cohort.findings).collect()
    }

    pub fn bans(&self) -> Vec<Ban> {
        self.pick(|decision| if let Decision::Ban(ban) = decision { Some(ban) } else { None })
    }

    pub fn suspicions(&self) -> Vec<Suspect> {
        self.pick(|decision| if let Decision::Suspect(suspect) = decision { Some(suspect) } else { None })
    }

    pub fn rules(&self) -> Vec<Rule> {
        self.pick(
            |decision| if let Decision::Rule(rule) | Decision::TraitRule(rule) = decision { Some(rule) } else { None },
        )
    }

    pub fn banned(&self) -> BTreeSet<Client> {
        self.bans().into_iter().map(|ban| ban.client).collect()
    }

    pub fn suspected(&self) -> BTreeSet<Client> {
        self.suspicions().into_iter().map(|suspect| suspect.client).collect()
    }

    /// The clients that were banned or suspected.
    pub fn held(&self) -> BTreeSet<Client> {
        &self.banned() | &self.suspected()
    }

    /// The share of `lines` that some rule matches.
    pub fn share_matched<'a>(&self, lines: impl Iterator<Item = &'a Line>) -> f64 {
        let rules = SelectorSet::new(&self.rules().iter().map(Rule::selector).collect::<Vec<_>>()).unwrap();
        let is_matched = |line: &Line| !rules.matches(&line.request()).is_empty();
        let matched: Vec<bool> = lines.map(is_matched).collect();
        matched.iter().filter(|&&is_matched| is_matched).count() as f64 / matched.len() as f64
    }

    fn pick<T>(&self, wanted: fn(Decision) -> Option<T>) -> Vec<T> {
        self.decisions.iter().cloned().filter_map(wanted).collect()
    }
}

pub fn time_of(decision: &Decision) -> i64 {
    match decision {
        Decision::Incident(revision) => revision.at,
        Decision::Ban(ban) => ban.at,
        Decision::Suspect(suspect) => suspect.at,
        Decision::Rule(rule) | Decision::TraitRule(rule) => rule.at,
        other => panic!("{other:?} is a new kind of decision"),
    }
}
