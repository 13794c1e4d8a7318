//! How an application is doing, and what its governor does about it.

use super::outcomes;
use crate::incident::{ApplicationStatus, Strain};
use crate::text::{duration, listed, percent};

/// Routes that take less than this share of the time are not named in a sentence.
const NAMED_SHARE: f64 = 0.1;
const NAMED_ROUTES: usize = 3;
/// A smaller share of failures is not why an application counts as failing.
const TOLD_FAILURES: f64 = 0.3;

/// `80 ms`, `1.4 s`.
pub fn seconds(seconds: f64) -> String {
    if seconds < 0.9995 { format!("{:.0} ms", seconds * 1000.0) } else { format!("{seconds:.1} s") }
}

pub fn title(status: &ApplicationStatus) -> String {
    ["The application ", &status.name].concat().trim_end().into()
}

/// `None` if the governor has not seen enough.
pub fn speed(status: &ApplicationStatus) -> Option<String> {
    let (now, usual) = status.report.recent_seconds.zip(status.report.usual_seconds)?;
    Some(format!("Responses take {}, and usually {}.", seconds(now), seconds(usual)))
}

pub fn began(status: &ApplicationStatus) -> String {
    format!("{} is under strain: it is asked for more than it can do. {}", title(status), account(status))
}

pub fn ended(status: &ApplicationStatus) -> String {
    let length = status.strain.as_ref().and_then(|strain| Some(strain.ended? - strain.began)).unwrap_or(0);
    format!("{} is no longer under strain, after {}. {}", title(status), duration(length), account(status))
}

pub fn failing(status: &ApplicationStatus) -> String {
    let report = &status.report;
    let share = report.recent_failures / (report.recent_failures + report.recent_answers);
    let sign = match report.stalled_seconds {
        1.0.. => format!("a request is {:.0} s overdue, and no later one was answered in time", report.stalled_seconds),
        _ if share >= TOLD_FAILURES => format!("{} of its latest requests failed", percent(share)),
        _ => "its requests have failed, or had no response in time".into(),
    };
    format!("{} is failing: {sign}. Check that it runs, and read its own log.", title(status))
}

pub fn recovered(status: &ApplicationStatus) -> String {
    format!("{} answers again.", title(status))
}

pub fn slowest(strain: &Strain) -> Option<String> {
    let (slowest, usual) = strain.slowest?;
    Some(format!("At their slowest, responses took {}, where they usually take {}.", seconds(slowest), seconds(usual)))
}

/// The routes whose demand has grown. Those that took the most time may only be the ones that were let in.
pub fn cause(strain: &Strain) -> Option<String> {
    let routes = strain.causes.iter().take(NAMED_ROUTES).filter(|route| route.share >= NAMED_SHARE);
    let routes: Vec<String> = routes.map(|route| format!("{} ({})", route.name, percent(route.share))).collect();
    (!routes.is_empty()).then(|| format!("The extra demand was for {}.", listed(&routes)))
}

fn account(status: &ApplicationStatus) -> String {
    let Some(strain) = &status.strain else { return String::new() };
    slowest(strain).into_iter().chain([fates(status, strain)]).chain(cause(strain)).collect::<Vec<_>>().join(" ")
}

fn fates(status: &ApplicationStatus, strain: &Strain) -> String {
    let would = if status.is_observed { ", had the proxy acted" } else { "" };
    let groups = [("earlier visitors", strain.requests.known), ("newcomers", strain.requests.new)];
    let told = groups.into_iter().filter(|(_, requests)| requests.all() > 0);
    Vec::from_iter(told.map(|(who, requests)| outcomes::sentence(requests, &format!("from {who}{would}")))).join(" ")
}
