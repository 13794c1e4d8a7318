//! Who goes first. This is the only place that decides the order.

use super::Tuning;
use super::request::{Credential, Request, Standing};

/// A client that ignored a challenge stands behind those that have asked for up to 2^this times as much.
const IGNORED_CHALLENGE_STEPS: u8 = 4;

/// In the order in which they are served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// Came before, or sends a form after being let in, and keeps to a fair share. Also the reserved shares.
    Front,
    /// Has logged in, and keeps to a fair share.
    Member,
    /// A newcomer with a pass, on a route that is not the cause, or whose visit began before the strain.
    PassedBystander,
    /// The same with no pass.
    Bystander,
    /// A newcomer with a pass on a route that is the cause, or a likely visitor whom the detector holds.
    PassedCause,
    /// A newcomer with no pass, on a route that is the cause. Also one that has ignored a challenge.
    Cause,
    /// Takes more than its share, and has a pass.
    PassedLast,
    /// Takes more than its share, is held by the detector, or is disguised as a browser.
    Last,
}

/// The lowest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub class: Class,
    /// The order within the class.
    step: u8,
}

/// What is known of a request's sender.
#[derive(Clone, Copy, Default)]
pub struct SenderHistory {
    pub came_before: bool,
    pub was_let_in: bool,
    /// Before the strain began, but too shortly before to count as having come before.
    pub was_let_in_early: bool,
    /// By a worker or from a copy: at any time, and just now.
    pub was_served: bool,
    pub is_loading_a_page: bool,
    /// It has not solved its last challenge.
    pub was_challenged: bool,
    /// This request is the one for which it has.
    pub has_just_solved: bool,
    /// For how many seconds it has been refused.
    pub waited: f64,
    /// What it has asked for of late, in ordinary pages.
    pub pages: f64,
    pub is_over_share: bool,
    pub is_over_front_share: bool,
}

impl SenderHistory {
    /// Whether `request` goes in front, whatever its route.
    pub fn has_a_place(&self, request: &Request<'_>) -> bool {
        let is_held = matches!(request.standing, Standing::Matched | Standing::Suspect);
        let is_ignoring = self.was_challenged && request.is_page;
        (self.came_before && !is_held && !is_ignoring && !self.is_over_front_share) || self.must_keep_form(request)
    }

    /// Whoever has asked for least goes first.
    fn usage_step(&self) -> u8 {
        1 + (1.0 + self.pages).log2() as u8
    }

    fn must_keep_form(&self, request: &Request<'_>) -> bool {
        request.is_form() && (self.came_before || self.was_let_in) && !self.is_over_front_share
    }
}

impl Rank {
    pub const FRONT: Self = Self { class: Class::Front, step: 0 };

    /// The rank of a request that has a place in front. Bots can have come before too, and they ask for more.
    /// While it `is_crowded`, a browser there is asked for a pass as a newcomer is.
    pub fn in_front(request: &Request<'_>, sender: &SenderHistory, is_crowded: bool) -> Self {
        let must_pass = is_crowded && request.is_page && !request.has_pass && !request.is_form() && !is_member(request);
        let class = if must_pass { Class::Bystander } else { Class::Front };
        Self { class, step: if request.has_pass { 0 } else { sender.usage_step() } }
    }

    /// The rank of a request that has no place in front. `is_cause` is said of its route.
    pub fn behind(request: &Request<'_>, sender: &SenderHistory, is_cause: bool) -> Self {
        let class = match (request.standing, request.has_pass) {
            (_, true) if sender.is_over_share => Class::PassedLast,
            (_, false) if sender.is_over_share => Class::Last,
            _ if is_member(request) => Class::Member,
            // A page that fetches by itself looks like a bot to the detector, and must not stop working for that.
            (Standing::Suspect, _) if sender.was_served && !request.is_page && !is_cause => Class::Bystander,
            (Standing::Matched | Standing::Suspect, true) => Class::PassedCause,
            // A rule matches visitors too, and an app of theirs cannot earn a pass.
            (Standing::Matched, false) if sender.came_before && !sender.is_over_front_share => Class::PassedCause,
            (Standing::Matched | Standing::Suspect, false) => Class::Last,
            (_, false) if request.is_disguised && !sender.came_before => Class::Last,
            (_, true) if is_cause && !sender.was_let_in_early && !sender.came_before => Class::PassedCause,
            (_, false) if is_cause || (sender.was_challenged && request.is_page) => Class::Cause,
            (_, true) => Class::PassedBystander,
            (_, false) => Class::Bystander,
        };
        let step = if class == Class::Member {
            sender.usage_step()
        } else if request.has_pass {
            // A visit that has begun is served to its end before another begins, and a challenge is a promise.
            let claims = [sender.was_let_in_early, sender.was_let_in, sender.has_just_solved];
            claims.iter().take_while(|&&has| !has).count() as u8
        } else if sender.is_loading_a_page && !request.is_page {
            0
        } else {
            sender.usage_step() + IGNORED_CHALLENGE_STEPS * u8::from(sender.was_challenged)
        };
        Self { class, step }
    }
}

fn is_member(request: &Request<'_>) -> bool {
    matches!(request.credential, Some(Credential::Login(_)))
}

impl Class {
    /// Whether it is served only from what the others leave.
    pub fn is_back(self) -> bool {
        self > Self::Bystander
    }

    /// How many places may be taken, its own included, for a request of this class to be let in.
    pub fn room(self, limit: f64, tuning: &Tuning) -> f64 {
        match self {
            Self::Front => tuning.front_room * limit + 2.0,
            Self::Member | Self::PassedBystander | Self::Bystander => tuning.middle_room * limit + 1.0,
            _ => limit,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rank(standing: Standing, has_pass: bool, sender: SenderHistory, is_cause: bool) -> Rank {
        let request = Request { standing, has_pass, is_page: true, ..Request::new("192.0.2.1".into(), b"GET", b"/") };
        if sender.has_a_place(&request) {
            Rank::in_front(&request, &sender, false)
        } else {
            Rank::behind(&request, &sender, is_cause)
        }
    }

    #[test]
    fn the_order_is_as_the_manual_gives_it() {
        let (new, ordinary) = (SenderHistory::default(), Standing::Ordinary);
        let known = SenderHistory { came_before: true, ..new };
        let greedy = SenderHistory { is_over_share: true, is_over_front_share: true, pages: 100.0, ..known };
        let member =
            Request { credential: Some(Credential::Login(1)), ..Request::new("192.0.2.1".into(), b"GET", b"/") };
        let order = [
            rank(ordinary, false, known, true),
            rank(ordinary, false, SenderHistory { pages: 3.0, ..known }, true),
            Rank::behind(&member, &new, true),
            rank(ordinary, true, SenderHistory { was_let_in: true, ..new }, false),
            rank(ordinary, true, new, false),
            rank(ordinary, false, new, false),
            rank(ordinary, true, new, true),
            rank(ordinary, false, new, true),
            rank(ordinary, false, SenderHistory { pages: 3.0, ..new }, true),
            rank(ordinary, false, SenderHistory { was_challenged: true, ..new }, true),
            rank(ordinary, true, greedy, false),
            rank(Standing::Suspect, false, known, false),
            rank(ordinary, false, greedy, false),
        ];
        assert!(order.is_sorted_by(|one, next| one < next), "{order:#?}");
    }

    #[test]
    fn a_disguised_newcomer_goes_last_until_it_has_a_pass() {
        let disguised = Request { is_disguised: true, ..Request::new("192.0.2.1".into(), b"GET", b"/") };
        let class = |request: &Request<'_>| Rank::behind(request, &SenderHistory::default(), false).class;
        assert_eq!(class(&disguised), Class::Last);
        assert!(SenderHistory { came_before: true, ..SenderHistory::default() }.has_a_place(&disguised));
        assert_eq!(class(&Request { has_pass: true, ..disguised }), Class::PassedBystander);
    }
}
