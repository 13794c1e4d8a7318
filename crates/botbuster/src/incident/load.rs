//! Requests, counted by how they ended. Every figure about them, in any view, is a sum of these.

use std::ops::{AddAssign, Index, IndexMut};

use botbuster_logs::handling::{Group, Outcome};

/// A [`Load`] is stored for each so many seconds.
pub const LOAD_S: i64 = 10;

/// How many requests had each [`Outcome`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outcomes([u64; Outcome::ALL.len()]);

impl Outcomes {
    pub fn all(self) -> u64 {
        self.0.iter().sum()
    }

    /// Those that got what they asked for.
    pub fn answered(self) -> u64 {
        self[Outcome::Served] + self[Outcome::Cached]
    }

    pub fn turned_away(self) -> u64 {
        self[Outcome::Challenged] + self[Outcome::Refused]
    }

    /// `count` as a share of them all.
    pub fn share(self, count: u64) -> f64 {
        count as f64 / self.all().max(1) as f64
    }

    /// What has been added since these totals were `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        Self(std::array::from_fn(|place| self.0[place].saturating_sub(earlier.0[place])))
    }
}

/// In the order of [`Outcome::ALL`].
impl From<[u64; Outcome::ALL.len()]> for Outcomes {
    fn from(counts: [u64; Outcome::ALL.len()]) -> Self {
        Self(counts)
    }
}

impl Index<Outcome> for Outcomes {
    type Output = u64;

    fn index(&self, outcome: Outcome) -> &u64 {
        &self.0[outcome as usize]
    }
}

impl IndexMut<Outcome> for Outcomes {
    fn index_mut(&mut self, outcome: Outcome) -> &mut u64 {
        &mut self.0[outcome as usize]
    }
}

impl AddAssign for Outcomes {
    fn add_assign(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(own, more)| *own += more);
    }
}

/// The [`Outcomes`] of each [`Group`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ByGroup([Outcomes; Group::ALL.len()]);

impl ByGroup {
    pub fn of(self, groups: &[Group]) -> Outcomes {
        let mut sum = Outcomes::default();
        groups.iter().for_each(|&group| sum += self[group]);
        sum
    }

    pub fn everyone(self) -> Outcomes {
        self.of(&Group::ALL)
    }
}

impl Index<Group> for ByGroup {
    type Output = Outcomes;

    fn index(&self, group: Group) -> &Outcomes {
        &self.0[group as usize]
    }
}

impl IndexMut<Group> for ByGroup {
    fn index_mut(&mut self, group: Group) -> &mut Outcomes {
        &mut self.0[group as usize]
    }
}

impl AddAssign for ByGroup {
    fn add_assign(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(own, more)| *own += more);
    }
}

/// The requests of a stretch of time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    pub requests: u64,
    /// A request with no status has none.
    pub outcomes: Outcomes,
    /// How many of those that the application had have a response time, and the sum of those times.
    pub timed: u64,
    pub seconds: f64,
}

impl Load {
    pub fn of_one(request: &botbuster_logs::Request<'_>) -> Self {
        let (mut load, outcome) = (Self { requests: 1, ..Self::default() }, request.outcome());
        outcome.into_iter().for_each(|outcome| load.outcomes[outcome] = 1);
        // A flood of quick refusals must not make a slow site look fast, nor a WebSocket a fast one slow.
        let was_worked_on = matches!(outcome, None | Some(Outcome::Served | Outcome::Failed)) && request.status != 101;
        if let Some(seconds) = request.response_seconds().filter(|_| was_worked_on) {
            (load.timed, load.seconds) = (1, seconds);
        }
        load
    }

    pub fn mean_seconds(&self) -> Option<f64> {
        (self.timed > 0).then(|| self.seconds / self.timed as f64)
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.outcomes += other.outcomes;
        self.timed += other.timed;
        self.seconds += other.seconds;
    }
}
