//! Where one client stands in an incident.

use botbuster_core::detector::{Involvement, Verdict};

use super::{Evidence, cohort_kind, verdict};
use crate::incident::Incident;

/// Why the client is or is not a suspect, a sentence a line.
pub fn involvement(client: &Involvement, incident: Option<&Incident>) -> Vec<String> {
    let &Involvement { incident: id, likeness, threshold, .. } = client;
    let named = incident.map_or(format!("incident {id}"), |one| format!("incident {id} ({})", verdict(one.verdict)));
    let mut lines = vec![match client.cohort {
        Some(kind) => format!("In {named} it is one of the addresses that {}.", cohort_kind(kind)),
        None => format!("In {named} it is not among those who send the excess."),
    }];
    let cohort = incident.into_iter().flat_map(|one| &one.cohorts).find(|cohort| Some(cohort.kind) == client.cohort);
    let findings = cohort.into_iter().flat_map(|cohort| &cohort.findings);
    lines.extend(findings.map(|&finding| format!("  {}", Evidence::from(finding))));
    let spared = match cohort {
        _ if client.is_suspect => None,
        _ if client.carries_visitors => Some("It carries visitors, as a CDN or a gateway does, so it is never held."),
        Some(cohort) if cohort.verdict == Verdict::Crowd => Some("They seem to be people, so none of them is held."),
        _ if client.came_earlier => Some("It was here before the load rose."),
        _ => None,
    };
    lines.extend(spared.map(String::from));
    lines.push(format!(
        "Its likeness to the excess is {likeness:.1}. A suspect needs over {threshold:.1}, and to have come back at least once."
    ));
    lines
}
