//! The site's status. The first screen, `/health`, the metrics, the log, the webhook and `doctor` all tell this one.
//!
//! [`SiteStatus::of`] is a pure function. It asks first how the visitors fare, and then who sends the load.

mod senders;
#[cfg(test)]
mod tests;
mod visitors;

use std::sync::Arc;

use serde_json::{Value, json};

use super::{Role, Status};
use crate::incident::{Incident, IncidentExt};
use crate::render::{json, words};
pub use senders::Course;
use senders::Senders;
pub use visitors::Visitors;

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SiteState {
    Well,
    /// Too little has been seen to say that it is well.
    Unsure,
    /// There is a flood, a scraper, a crowd or a strain, and the visitors are served.
    UnderLoad,
    /// It is slow, or some requests fail.
    Struggling,
    /// We refuse visitors.
    TurningAway,
    /// The application fails them.
    Failing,
}

impl SiteState {
    pub const ALL: [Self; 6] =
        [Self::Well, Self::Unsure, Self::UnderLoad, Self::Struggling, Self::TurningAway, Self::Failing];

    /// As `/health`, the metrics and the webhook give it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Well => "well",
            Self::Unsure => "unsure",
            Self::UnderLoad => "under_load",
            Self::Struggling => "struggling",
            Self::TurningAway => "turning_away",
            Self::Failing => "failing",
        }
    }

    pub fn harms_visitors(self) -> bool {
        self >= Self::Struggling
    }
}

pub struct SiteStatus {
    pub state: SiteState,
    /// It has none of the clients' text.
    pub headline: String,
    /// The lines below the headline.
    pub details: Vec<String>,
    pub visitors: Visitors,
    /// The incident that it tells of, and whether that is still going on.
    pub incident: Option<(Arc<Incident>, Course)>,
    /// A flood or a botnet that is worth waking someone for is going on.
    pub is_flooded: bool,
}

impl SiteStatus {
    pub fn of(status: &Status) -> Self {
        let Senders { incident, lines: of_senders, is_load } = Senders::of(status);
        let going_on = going_on(&incident);
        let is_flooded = going_on.is_some_and(Incident::is_alarming) || (status.botnets > 0 && incident.is_none());
        let visitors = Visitors::of(status, going_on);
        let is_unsure =
            status.learning || (status.now.is_none() && status.role == Role::Watch) || !status.problems().is_empty();
        let state = visitors.state.max(match is_unsure {
            _ if is_load || is_flooded => SiteState::UnderLoad,
            true => SiteState::Unsure,
            false => SiteState::Well,
        });

        // How the visitors fare comes before who sends the load, unless they are merely being defended against it.
        let mut lines = Vec::from_iter(visitors.headline.clone().filter(|_| visitors.is_pressing || !is_flooded));
        let is_beside_trouble = visitors.is_pressing && going_on.is_some_and(Incident::is_no_emergency);
        lines.extend(if is_beside_trouble { vec![words::BESIDE_TROUBLE.into()] } else { of_senders });
        if lines.is_empty() || (status.botnets > 0 && incident.is_none()) {
            lines.push(without_incident(status, state).into());
        }
        Self { state, headline: lines.remove(0), details: lines, visitors, incident, is_flooded }
    }

    pub fn going_on(&self) -> Option<&Incident> {
        going_on(&self.incident)
    }

    /// The incident that it tells of, if that has a verdict.
    pub fn judged_incident(&self) -> Option<&Incident> {
        self.incident.as_ref().map(|(incident, _)| &**incident).filter(|incident| !incident.is_only_strain)
    }
}

/// The site's status, as `/health`, the API and the webhook give it.
pub fn public(status: &Status) -> Value {
    let site = SiteStatus::of(status);
    json!({
        "state": site.state.name(),
        "headline": site.headline,
        "visitors_served": site.visitors.short,
        "incident": site.incident.map(|(incident, _)| incident.id),
        "last_minute": json::outcomes(status.present.minute.load.outcomes),
    })
}

/// Whether the load of an open incident is gone.
pub fn has_stopped(status: &Status, incident: &Incident) -> bool {
    senders::course(status, incident) != Course::GoesOn
}

fn going_on(incident: &Option<(Arc<Incident>, Course)>) -> Option<&Incident> {
    incident.as_ref().filter(|(_, course)| *course == Course::GoesOn).map(|(incident, _)| &**incident)
}

fn without_incident(status: &Status, state: SiteState) -> &'static str {
    match status.now {
        _ if !status.faults.is_empty() => "The site is not protected.",
        _ if status.role == Role::Ship => "This server ships its requests, and the workers have told of no incident.",
        None => "Waiting for the first requests.",
        Some(_) => words::without_incident(status.botnets > 0, state != SiteState::Well),
    }
}
