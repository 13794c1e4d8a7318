//! Learns from a log: who came, what routes cost, and the usual load.

use super::Governor;
use super::cost::Timing;
use super::fading::Fading;
use super::request::{LONGEST_S, Outcome};
use super::route_name::RouteNames;
use crate::Client;

/// Failures are averaged over this many lines. Above this share of them the site was under strain: its times are
/// those of a queue, and its clients may be the cause.
const LINES: f64 = 50.0;
const DISTRESS_SHARE: f64 = 0.05;
/// The load is averaged over this many seconds of the log, and needs this many to be known.
const LOAD_SPAN_S: f64 = 300.0;
const LEAST_SPAN_S: f64 = 30.0;

/// What has been seen of the log so far.
#[derive(Default)]
pub(super) struct PastRequests {
    failing_share: f64,
    began: Option<f64>,
    work: Fading,
}

impl Governor {
    /// Takes one line of a log from before the governor began. `at` is the line's time, in seconds on any clock.
    /// A line with no response time has [`Outcome::Unknown`], and still shows that its client came before.
    pub fn learn(&mut self, client: &Client, method: &[u8], target: &[u8], outcome: Outcome, at: f64) {
        let (past, tuning) = (&mut self.past, &self.tuning);
        past.failing_share += (f64::from(matches!(outcome, Outcome::Failed(_))) - past.failing_share) / LINES;
        let is_distress = past.failing_share > DISTRESS_SHARE;
        if !is_distress {
            self.clients.recall(client, false);
        }
        let Outcome::Answered(seconds @ 0.0..=LONGEST_S) = outcome else { return };
        let is_quick = seconds < tuning.quick_s;
        if !is_quick && is_distress {
            return;
        }
        let names = RouteNames::of(method, target);
        self.routes.learn(
            &names,
            &Timing { seconds, own_seconds: seconds, is_certain: true, is_strained: false },
            tuning,
        );
        self.routes.lower_confidence(&names);
        if !is_quick && seconds < tuning.long_s {
            self.demand.growth.add_calm(&self.routes.estimate(&names).route, seconds, at);
            past.work.add(seconds, LOAD_SPAN_S, at);
            let span = at - *past.began.get_or_insert(at);
            if span >= LEAST_SPAN_S {
                // The sum has had only `span` seconds to build up.
                let load = past.work.rate(LOAD_SPAN_S, at) / (1.0 - (-span / LOAD_SPAN_S).exp());
                self.working.capacity.recall(1.0 + load);
            }
        }
    }
}
