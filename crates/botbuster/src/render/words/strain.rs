//! How an application is doing, and what its governor does about it.

use crate::incident::{ApplicationStatus, Condition, Fates, Strain};
use crate::text::{counted, duration, grouped, listed, percent};

/// Routes that take less than this share of the time are not named in a sentence.
const NAMED_SHARE: f64 = 0.1;
const NAMED_ROUTES: usize = 3;

/// `80 ms`, `1.4 s`.
pub fn seconds(seconds: f64) -> String {
    if seconds < 0.9995 { format!("{:.0} ms", seconds * 1000.0) } else { format!("{seconds:.1} s") }
}

pub fn title(status: &ApplicationStatus) -> String {
    ["The application ", &status.name].concat().trim_end().into()
}

/// `None` if the application is well.
pub fn headline(status: &ApplicationStatus) -> Option<&'static str> {
    match status.condition {
        Condition::Well => None,
        Condition::Slow => Some("The application is slow, and nobody is being turned away."),
        Condition::Strained if status.is_observed => Some("Under strain, and only observing: nobody is protected."),
        Condition::Strained => Some("Under strain: your own visitors are being served first."),
        Condition::Failing => Some("The application is failing."),
    }
}

/// The state of things in a sentence or two.
pub fn present(status: &ApplicationStatus) -> String {
    let times = status.report.recent_seconds.zip(status.report.usual_seconds);
    let speed = times.map(|(now, usual)| format!("Answers take {}, and usually {}.", seconds(now), seconds(usual)));
    match (status.condition, &status.strain) {
        (Condition::Failing, _) => failing(status),
        (Condition::Strained, Some(strain)) => fates(status, strain),
        _ => speed.unwrap_or_default(),
    }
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
        _ if share.is_nan() => "its last requests failed".into(),
        _ => format!("{} of its latest requests failed", percent(share)),
    };
    format!("{} is failing: {sign}. Check that it runs, and read its own log.", title(status))
}

pub fn recovered(status: &ApplicationStatus) -> String {
    format!("{} answers again.", title(status))
}

pub fn slowest(strain: &Strain) -> Option<String> {
    let (slowest, usual) = strain.slowest?;
    Some(format!("At their slowest, answers took {}, where they usually take {}.", seconds(slowest), seconds(usual)))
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
    let group = |who: &str, fates: Fates| {
        let [served, challenged, shed] = [fates.served, fates.challenged, fates.shed].map(grouped);
        let were = match fates.served {
            _ if status.is_observed => "would have been",
            1 => "was",
            _ => "were",
        };
        let all = counted(fates.all(), "request");
        (fates.all() > 0)
            .then(|| format!("Of {all} from {who}, {served} {were} served, {challenged} challenged and {shed} shed."))
    };
    let groups = [group("earlier visitors", strain.known), group("newcomers", strain.new)];
    groups.into_iter().flatten().collect::<Vec<_>>().join(" ")
}
