//! Follows an application's reports, and says when its condition changes.

use std::sync::{Arc, Weak};

use botbuster_core::governor::Report;
use botbuster_edge::admission::Application;
use botbuster_logs::handling::Outcome;

use crate::incident::{ApplicationStatus, Condition, Governed, Strain};

/// It is failing when this share of the recent requests failed, and about this many. One broken page is no outage.
const FAILING_SHARE: f64 = 0.3;
const FAILURES: f64 = 2.5;
/// Or when this share did, however few they were.
const DEAD_SHARE: f64 = 0.95;
/// Or when it has answered nothing for this many seconds.
const STALLED_S: f64 = 5.0;
/// It is slow when answers take this many times as long as usual, and this many seconds longer.
const SLOW_TIMES: f64 = 3.0;
const SLOW_S: f64 = 0.75;
/// A condition gets better only after this many seconds, so that the news does not flicker.
const SETTLING_S: i64 = 5;
/// A strain's counts begin this many reports before it was declared, when its queue began to stand.
const EARLY_REPORTS: usize = 2;

/// What the operator is told of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum News {
    StrainBegan,
    StrainEnded,
    Failing,
    Recovered,
}

/// One for each application, for as long as that has its governor.
#[derive(Default)]
pub struct Monitors(Vec<(Weak<Application>, Monitor)>);

impl Monitors {
    pub fn of(&mut self, application: &Arc<Application>) -> &mut Monitor {
        self.0.retain(|(known, _)| known.strong_count() > 0);
        let place = self.0.iter().position(|(known, _)| known.as_ptr() == Arc::as_ptr(application));
        match place {
            Some(place) => &mut self.0[place].1,
            None => &mut self.0.push_mut((Arc::downgrade(application), Monitor::default())).1,
        }
    }
}

#[derive(Default)]
pub struct Monitor {
    pub status: ApplicationStatus,
    /// The totals at the last reports from before the strain.
    before: Vec<Governed>,
    /// When it was last seen failing, and slow.
    failing: Option<i64>,
    slow: Option<i64>,
    /// When a request last failed or had a copy in its place, and how many had been served by then.
    last_miss: Option<(i64, u64)>,
}

impl Monitor {
    /// `requests` are all that have come to its governor so far.
    pub fn update(&mut self, report: Report, requests: Governed, now: i64) -> Vec<News> {
        let answers_again = self.answers_again(requests, now) && report.stalled_seconds < STALLED_S;
        self.status.requests = requests;
        let mut news: Vec<News> = self.follow_strain(&report, now).into_iter().collect();
        let (was_failing, settled) = (self.failing.is_some(), |since: &i64| now - since < SETTLING_S);
        let requests = report.recent_answers + report.recent_failures;
        // Failures fade when nobody asks, and that is no recovery.
        let share = report.recent_failures / requests.max(f64::MIN_POSITIVE);
        let fails = (share >= FAILING_SHARE && (report.recent_failures >= FAILURES || was_failing))
            || share >= DEAD_SHARE
            || (was_failing && report.recent_answers == 0.0)
            || report.stalled_seconds >= STALLED_S;
        // An application that a flood is let loose on is overloaded, and not broken.
        let is_failing = fails && !(self.status.is_observed && report.is_strained && !was_failing);
        self.failing = is_failing.then_some(now).or(self.failing.filter(settled)).filter(|_| !answers_again);
        let times = report.recent_seconds.zip(report.usual_seconds);
        let is_slow = times.is_some_and(|(recent, usual)| recent >= (SLOW_TIMES * usual).max(usual + SLOW_S));
        self.slow = is_slow.then_some(now).or(self.slow.filter(settled));
        match (was_failing, self.failing.is_some()) {
            (false, true) => news.push(News::Failing),
            (true, false) => news.push(News::Recovered),
            _ => {}
        }
        self.status.condition = match (self.failing, self.slow) {
            (Some(_), _) => Condition::Failing,
            _ if report.is_strained => Condition::Strained,
            (None, Some(_)) => Condition::Slow,
            (None, None) => Condition::Well,
        };
        self.status.report = report;
        news
    }

    /// Whether the latest `requests` were all served. The governor's own count of failures takes longer to fade.
    fn answers_again(&mut self, requests: Governed, now: i64) -> bool {
        let (all, new) = (requests.everyone(), requests.since(self.status.requests).everyone());
        if new[Outcome::Failed] + new[Outcome::Cached] > 0 {
            self.last_miss = Some((now, all[Outcome::Served]));
        }
        self.last_miss.is_some_and(|(missed, served)| now - missed > SETTLING_S && all[Outcome::Served] > served)
    }

    fn follow_strain(&mut self, report: &Report, now: i64) -> Option<News> {
        let was_strained = self.status.report.is_strained;
        if !report.is_strained {
            self.before.push(self.status.requests);
            self.before.drain(..self.before.len().saturating_sub(EARLY_REPORTS));
            let strain = self.status.strain.as_mut().filter(|_| was_strained)?;
            strain.ended = Some(now);
            return (strain.requests.everyone().turned_away() > 0).then_some(News::StrainEnded);
        }
        if !was_strained {
            self.status.strain = Some(Strain { began: now, ..Strain::default() });
        }
        let (strain, before) = (self.status.strain.as_mut()?, self.before.first().copied().unwrap_or_default());
        let so_far = strain.requests.everyone().turned_away();
        strain.requests = self.status.requests.since(before);
        if !was_strained || strain.requests.everyone().turned_away() != so_far {
            (strain.routes, strain.causes) = (report.routes.clone(), report.causes.clone());
        }
        let times = report.recent_seconds.zip(report.usual_seconds);
        strain.slowest = times.into_iter().chain(strain.slowest).max_by(|one, other| one.0.total_cmp(&other.0));
        // It is told once somebody has been turned away, so that there is something to tell.
        (so_far == 0 && strain.requests.everyone().turned_away() > 0).then_some(News::StrainBegan)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(answers: f64, failures: f64) -> Report {
        let mut report = Report::default();
        (report.recent_answers, report.recent_failures) = (answers, failures);
        report
    }

    #[test]
    fn a_dead_application_is_failing_until_it_has_answered_again() {
        let mut monitor = Monitor::default();
        assert_eq!(monitor.update(report(50.0, 3.0), Governed::default(), 0), []);
        assert_eq!(monitor.update(report(5.0, 5.0), Governed::default(), 1), [News::Failing]);
        assert_eq!(monitor.update(report(1e-9, 1e-9), Governed::default(), 100), []);
        assert_eq!(monitor.update(report(0.0, 0.0), Governed::default(), 9000), []);
        assert_eq!(monitor.update(report(1.0, 0.0), Governed::default(), 9010), [News::Recovered]);
        assert_eq!(monitor.status.condition, Condition::Well);
    }
}
