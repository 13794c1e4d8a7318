//! Every way to a ban, but for one that the operator adds by hand.
//!
//! A ban shuts a person out, so it needs evidence that no person or honest app could give. Nobody is banned at a look
//! while the log's addresses may be those of proxies. [`BanCause`] has the three ways to a ban at a look, and [`Conduct`]
//! the two that a live site adds. The caller then still spares the addresses that it never bans.

use super::input::{Action, Belief, CohortFindings, Findings, Judged, Judgement};

use crate::detector::cohort::{Addresses, Script};
use crate::detector::evidence::Finding;
use crate::detector::terms::{CohortKind, Sign};
use crate::detector::tuning::{self, Tuning};

/// Whom a look bans.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BanCause {
    /// The sure members of a group whose script [`is_certain`]. `dictionary::Group::judge` says who those are.
    Script { group: usize },
    /// The sure members of a fast cohort that [`is_certain`]. `pace::is_sure_member` says who those are.
    Pace,
    /// The suspects of this look, because the operator has asked for that.
    Suspected,
}

/// What one client has done on a live site, outside any look.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Conduct {
    /// It was banned as a bot, and since that ended its requests have given this much evidence of the same attack.
    Returned {
        /// The natural log of how much likelier they are from its botnet than from a visitor.
        evidence: f32,
    },
    /// It has opened challenges, and answered none.
    IgnoredChallenges {
        /// How many of late.
        count: u16,
        /// Someone at its address has passed one, so a person is there too.
        has_passed: bool,
    },
}

impl Conduct {
    /// The evidence that a returning bot must exceed.
    pub const RETURNING_EVIDENCE: f32 = tuning::DEFAULT.policy.returning_evidence;
    /// The challenges that a client must ignore.
    pub const IGNORED_CHALLENGES: u16 = tuning::DEFAULT.policy.ignored_challenges;

    /// Whether the client is to be banned for it.
    pub fn earns_ban(self) -> bool {
        match self {
            Self::Returned { evidence } => evidence > Self::RETURNING_EVIDENCE,
            Self::IgnoredChallenges { count, has_passed } => count >= Self::IGNORED_CHALLENGES && !has_passed,
        }
    }
}

pub fn ban_causes(judged: &[Judged], findings: &Findings, belief: &Belief) -> Vec<BanCause> {
    if findings.addresses != Addresses::OfClients {
        return Vec::new();
    }
    let proved = judged.iter().filter(|one| one.judgement.action == Action::Ban).filter_map(|one| one.group);
    // Once a fast flood is proved, the few who come late need not be a cohort of their own. One client proves no flood.
    let is_flood = |(fast, reasons): &(Judgement, Vec<Finding>)| {
        fast.action == Action::Ban && !reasons.contains(&Finding::Insists)
    };
    let is_proved_now =
        judged.iter().any(|one| one.reported_as == CohortKind::Fast && one.judgement.action == Action::Ban);
    let is_pace_proved = is_proved_now || belief.cohorts.get(&CohortKind::Fast).is_some_and(is_flood);
    let others = [(BanCause::Pace, is_pace_proved), (BanCause::Suspected, findings.bans_suspects)];
    let others = others.into_iter().filter(|&(_, holds)| holds && !findings.is_partial).map(|(ground, _)| ground);
    proved.map(|group| BanCause::Script { group }).chain(others).collect()
}

/// Whether no person or honest app sends what `cohort` does.
pub fn is_certain(cohort: &CohortFindings, tuning: &Tuning) -> bool {
    let has_pace =
        cohort.found.iter().any(|finding| matches!(finding, Finding::Pace { .. })) && !cohort.has(Finding::Alone);
    let leave = cohort.found.iter().any(|finding| matches!(finding, Finding::Leave { .. }));
    let has_entrance = cohort.has(Finding::Entrance);
    let surely_stay = cohort.has(Finding::NoneLeave) && !has_entrance;
    match cohort.script {
        // However fast and alike they are, they will be done.
        None if cohort.has(Finding::OnceEach) => false,
        // A game can poll as fast, so those that opened a page first must be seen to stay.
        None if has_entrance => has_pace && cohort.has(Finding::Stay),
        None => has_pace && !leave,
        // One replayed visit is a visit.
        Some(Script { sign: Sign::Replay, .. }) => false,
        Some(Script { is_known: true, .. }) => true,
        Some(Script { sign: Sign::Dictionary, size, .. }) if size < tuning.policy.app_targets => false,
        // People pick at random from a list too, but they leave, and they never pick stylesheets.
        Some(Script { sign: Sign::Dictionary, is_even: true, is_mixed, .. }) => is_mixed || surely_stay,
        // An office's address asks for the visitors' favourites at random, but a site has only so many offices.
        Some(Script { sign: Sign::Dictionary, .. }) => surely_stay && cohort.clients >= tuning.script.gateways,
        // A mirror walks a site too, and is then done.
        Some(Script { sign: Sign::Walk, .. }) => !leave,
        // Private dictionaries.
        Some(_) => true,
    }
}
