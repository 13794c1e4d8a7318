//! What became of some requests.

use botbuster_logs::handling::{Group, Outcome};

use crate::incident::Outcomes;
use crate::text::{counted, grouped, listed};

pub fn title(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Served => "Served",
        Outcome::Cached => "From the cache",
        Outcome::Challenged => "Challenged",
        Outcome::Refused => "Refused",
        Outcome::Failed => "Failed",
    }
}

pub fn group(group: Group) -> &'static str {
    match group {
        Group::EarlierVisitors => "Earlier visitors",
        Group::Newcomers => "Newcomers",
        Group::RuledOut => "Stopped by a rule for everyone",
        Group::UnderOwnRules => "Held by your rules",
        Group::Unwanted => "Banned, held or malformed",
    }
}

/// `98 served, 12 from the cache and 2 failed`. It always says how many were served.
pub fn parts(outcomes: Outcomes) -> String {
    let told = Outcome::ALL.into_iter().filter(|&outcome| outcome == Outcome::Served || outcomes[outcome] > 0);
    listed(&Vec::from_iter(told.map(|one| format!("{} {}", grouped(outcomes[one]), title(one).to_lowercase()))))
}

/// `Of 100 requests in the last minute: 98 served and 2 failed.`
pub fn sentence(outcomes: Outcomes, which: &str) -> String {
    format!("Of {} {which}: {}.", counted(outcomes.all(), "request"), parts(outcomes))
}

/// `in the last 5 s`.
pub fn within(seconds: i64) -> String {
    if seconds >= 60 { "in the last minute".into() } else { format!("in the last {seconds} s") }
}
