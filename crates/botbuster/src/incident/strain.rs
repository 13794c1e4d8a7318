//! How an application is doing, as its governor sees it.

use botbuster_core::governor::{BusyRoute, Counts, Report};

use super::Outcomes;

/// From the best to the worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    #[default]
    Well,
    /// Its answers take far longer than usual, and nobody is being turned away.
    Slow,
    /// Requests are being turned away.
    Strained,
    /// It gives errors, or no answers.
    Failing,
}

impl Condition {
    pub const ALL: [Self; 4] = [Self::Well, Self::Slow, Self::Strained, Self::Failing];

    pub fn name(self) -> &'static str {
        match self {
            Self::Well => "well",
            Self::Slow => "slow",
            Self::Strained => "strained",
            Self::Failing => "failing",
        }
    }
}

/// What became of the requests that came to one governor.
#[derive(Clone, Copy, Debug, Default)]
pub struct Governed {
    /// Of those who came before any strain, and of the others.
    pub known: Outcomes,
    pub new: Outcomes,
}

impl Governed {
    /// What a governor that only observes would have done.
    pub fn as_decided(report: &Report) -> Self {
        let outcomes = |counts: Counts| [counts.served, 0, counts.challenged, counts.shed, 0].into();
        Self { known: outcomes(report.known), new: outcomes(report.new) }
    }

    pub fn since(self, earlier: Self) -> Self {
        Self { known: self.known.since(earlier.known), new: self.new.since(earlier.new) }
    }

    pub fn everyone(mut self) -> Outcomes {
        self.known += self.new;
        self.known
    }
}

/// A time in which requests were turned away.
#[derive(Clone, Default)]
pub struct Strain {
    pub began: i64,
    pub ended: Option<i64>,
    /// The mean seconds of its answers at their slowest, and what those answers usually take.
    pub slowest: Option<(f64, f64)>,
    pub requests: Governed,
    /// The routes that took the time, when requests were last turned away.
    pub routes: Vec<BusyRoute>,
    /// The routes whose demand had grown by then.
    pub causes: Vec<BusyRoute>,
}

#[derive(Clone, Default)]
pub struct ApplicationStatus {
    /// The operator's name for it: its address, or its server's name. It may be empty.
    pub name: String,
    /// Nothing is really held back.
    pub is_observed: bool,
    pub condition: Condition,
    pub report: Report,
    /// Since the process began.
    pub requests: Governed,
    /// The present one, or else the last.
    pub strain: Option<Strain>,
}
