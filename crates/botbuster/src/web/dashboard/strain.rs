//! One application's part of the dashboard.

use askama::Template;

use super::outcomes::OutcomesTable;
use crate::incident::{ApplicationStatus, Condition, Governed};
use crate::render::pages::Facts;
use crate::render::words::strain as words;
use crate::text::{counted, duration, grouped, moment, now, percent};

#[derive(Template)]
#[template(path = "application.html")]
pub struct ApplicationPart {
    title: String,
    facts: Facts,
    /// Of the present strain, or the last.
    strain_title: Option<String>,
    slowest: Option<String>,
    cause: Option<String>,
    requests: Option<OutcomesTable>,
    /// Each with its share of the time, and its usual time.
    routes: Vec<[String; 3]>,
}

impl From<&ApplicationStatus> for ApplicationPart {
    fn from(status: &ApplicationStatus) -> Self {
        let (report, strain) = (&status.report, status.strain.as_ref());
        let seconds = |seconds: Option<f64>| seconds.map_or("–".into(), words::seconds);
        let state = match status.condition {
            Condition::Well => "Keeping up",
            Condition::Slow => "Slow",
            Condition::Strained => "Under strain",
            Condition::Failing => "Failing",
        };
        let tiles = vec![
            ("Condition", state.into()),
            ("Responses take", seconds(report.recent_seconds)),
            ("They usually take", seconds(report.usual_seconds)),
            ("At work", counted(report.in_flight as u64, "request")),
            ("Waiting", grouped(report.waiting as u64)),
        ];
        let table = |Governed { known, new }| OutcomesTable::new(&[("Earlier visitors", known), ("Newcomers", new)]);
        let routes = strain.map_or(&report.routes, |strain| &strain.routes);
        let observed = if status.is_observed { ": what would have been done" } else { "" };
        Self {
            title: words::title(status),
            facts: Facts { tiles },
            strain_title: strain.map(|strain| match strain.ended {
                None => format!("This strain, for {} so far{observed}", duration(now() - strain.began)),
                Some(ended) => format!(
                    "The last strain, for {} from {}{observed}",
                    duration(ended - strain.began),
                    moment(strain.began)
                ),
            }),
            cause: strain.and_then(words::cause),
            slowest: strain.and_then(words::slowest),
            requests: strain.map(|strain| table(strain.requests)),
            routes: routes
                .iter()
                .map(|route| [route.name.clone(), percent(route.share), words::seconds(route.seconds)])
                .collect(),
        }
    }
}
