//! The parts that the report and the dashboard share. Templates escape all text.

mod answered;
mod botnet;
mod chart;
mod traffic;

use askama::Template;

use crate::incident::Incident;
use crate::render::words::{self, Story, Takers};
use crate::text::{grouped, percent, shortened};
pub use answered::Answered;
pub use botnet::BotnetPart;
pub use chart::Chart;
pub use traffic::{by_cohort, by_host};

pub const STYLE: &str = include_str!("../../../templates/style.css");

/// An incident's load, who sends it, and why we think so.
#[derive(Template)]
#[template(path = "story.html")]
pub struct StoryPart {
    pub story: Story,
}

impl From<&Incident> for StoryPart {
    fn from(incident: &Incident) -> Self {
        Self { story: incident.into() }
    }
}

/// The server's time by sender, and how the visitors fared.
#[derive(Template)]
#[template(path = "takers.html")]
pub struct TakersPart {
    pub takers: Takers,
}

/// Figures in tiles.
#[derive(Template)]
#[template(path = "facts.html")]
pub struct Facts {
    /// Each name, with its value.
    pub tiles: Vec<(&'static str, String)>,
}

#[derive(Template)]
#[template(path = "ranking.html")]
pub struct Ranking {
    title: &'static str,
    kind: &'static str,
    unit: &'static str,
    rows: Vec<(String, String)>,
}

impl Ranking {
    pub fn new([title, kind, unit]: [&'static str; 3], counts: &[(String, u64)]) -> Self {
        let rows = counts.iter().take(8).map(|(name, count)| (shortened(name, 120), grouped(*count))).collect();
        Self { title, kind, unit, rows }
    }
}
