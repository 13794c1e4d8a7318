//! A table of what became of some groups' requests.

use askama::Template;
use botbuster_logs::handling::Outcome;

use crate::incident::Outcomes;
use crate::render::words::outcomes::title;
use crate::text::grouped;

#[derive(Template)]
#[template(path = "outcomes.html")]
pub struct OutcomesTable {
    titles: Vec<&'static str>,
    rows: Vec<(&'static str, Vec<String>)>,
}

impl OutcomesTable {
    /// It leaves out the groups that had no requests, and the outcomes that none had, to fit a phone.
    pub fn new(groups: &[(&'static str, Outcomes)]) -> Self {
        let is_shown = |&outcome: &Outcome| outcome == Outcome::Served || groups.iter().any(|(_, of)| of[outcome] > 0);
        let shown: Vec<Outcome> = Outcome::ALL.into_iter().filter(is_shown).collect();
        let row = |&(who, outcomes): &(_, Outcomes)| (who, shown.iter().map(|&one| grouped(outcomes[one])).collect());
        let rows = groups.iter().filter(|(_, outcomes)| outcomes.all() > 0).map(row).collect();
        Self { rows, titles: shown.into_iter().map(title).collect() }
    }
}
