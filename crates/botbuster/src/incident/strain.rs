//! How an application is doing, as its governor sees it.

use botbuster_core::governor::{BusyRoute, Counts, Report};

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

/// What became of one group's requests during a strain.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Fates {
    pub served: u64,
    pub challenged: u64,
    pub shed: u64,
}

impl Fates {
    pub fn between(before: Counts, after: Counts) -> Self {
        let (served, challenged) = (after.served - before.served, after.challenged - before.challenged);
        Self { served, challenged, shed: after.shed - before.shed }
    }

    pub fn all(self) -> u64 {
        self.served + self.challenged + self.shed
    }
}

impl std::ops::AddAssign for Fates {
    fn add_assign(&mut self, other: Self) {
        self.served += other.served;
        self.challenged += other.challenged;
        self.shed += other.shed;
    }
}

/// A time in which requests were turned away.
#[derive(Clone, Default)]
pub struct Strain {
    pub began: i64,
    pub ended: Option<i64>,
    /// The mean seconds of its answers at their slowest, and what those answers usually take.
    pub slowest: Option<(f64, f64)>,
    /// Of those who came before it, and of the others.
    pub known: Fates,
    pub new: Fates,
    /// The routes that took the time, when requests were last turned away.
    pub routes: Vec<BusyRoute>,
    /// The routes whose demand had grown by then.
    pub causes: Vec<BusyRoute>,
}

impl Strain {
    pub fn turned_away(&self) -> u64 {
        self.known.challenged + self.known.shed + self.new.challenged + self.new.shed
    }
}

#[derive(Clone, Default)]
pub struct ApplicationStatus {
    /// The operator's name for it: its address, or its server's name. It may be empty.
    pub name: String,
    /// Nothing is really held back.
    pub is_observed: bool,
    pub condition: Condition,
    pub report: Report,
    /// The present one, or else the last.
    pub strain: Option<Strain>,
}
