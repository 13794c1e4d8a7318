//! A governor sees strain within a second, long before any verdict. The strain belongs to the incident that is going on,
//! or else opens one, which a surge, a script or a scraper may then take over.

use crate::detector::incident::{Context, OpenIncident};
use crate::detector::traffic::SLOT_S;

/// A strain outlasts its cause by up to this many seconds, while the queue empties.
const AFTERMATH_S: u32 = 20;

/// Takes the strain of the slot that has just ended, if it had any.
pub fn follow(incidents: &mut Vec<OpenIncident>, site: &mut Context<'_>) {
    let Some(strain) = site.load.strain.take() else { return };
    let explains = |incident: &OpenIncident| {
        let goes_on = incident.episode.strain.is_some_and(|earlier| earlier.last + SLOT_S >= strain.first);
        let slack = if goes_on { AFTERMATH_S } else { 0 };
        incident.is_only_strain() || incident.last_load(&site.traffic.samples, site.now) + slack > strain.first
    };
    let episode = match incidents.iter().rposition(explains) {
        Some(place) => &mut incidents[place].episode,
        None => &mut incidents.push_mut(OpenIncident::of_strain(strain, site)).episode,
    };
    strain.add_to(&mut episode.strain);
    episode.open_until = episode.open_until.max(site.now + site.tuning.surge.strain_quiet_s);
}
