//! Stage 4. What do we believe, and how far may the answer go?
//!
//! A ban shuts a person out, so it needs evidence that no person or honest app could give. A
//! suspicion or a rule costs a person a second at a challenge, so it needs only that nothing speaks for people.

mod overlap;
mod revision;

use super::cohort::Cohort;
use super::evidence::{Evidence, Presence, Script, Sight};
use super::told::{CohortKind, Sign, Verdict};
pub use overlap::drop_needless;
pub use revision::is_settled;

/// An app has up to about this many evenly used targets. A dictionary as small may be its screens.
const APP_TARGETS: f64 = 15.0;

/// A site has fewer shared addresses than this. Each asks for the visitors' favourites at random, as some bots do.
const GATEWAYS: f32 = 150.0;

/// The strongest answer that a cohort has earned. Each allows those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Earned {
    Nothing,
    Rules,
    Suspects,
    Bans,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Judgement {
    pub verdict: Verdict,
    pub earned: Earned,
}

/// A cohort, and what is made of it.
pub struct Judged<'a> {
    pub cohort: &'a Cohort<'a>,
    /// Its place among the review's groups, if it follows a script.
    pub group: Option<usize>,
    /// The kind under which the incident tells of it.
    pub told_as: CohortKind,
    pub evidence: Evidence,
    pub judgement: Judgement,
}

impl<'a> Judged<'a> {
    pub fn new(cohort: &'a Cohort<'a>, group: Option<usize>, evidence: Evidence) -> Self {
        Self { cohort, group, told_as: cohort.kind, judgement: judge(&evidence), evidence }
    }

    pub fn has_earned(&self, least: Earned) -> bool {
        self.judgement.earned >= least
    }
}

fn judge(evidence: &Evidence) -> Judgement {
    let is_people = matches!(evidence.presence, Presence::Leave(_) | Presence::Brief) || evidence.browse_on.is_some();
    let is_telling = evidence.script.is_some_and(|script| is_telling(script, evidence));
    let (verdict, earned) = match evidence.sight {
        _ if evidence.has_usual_mix => (Verdict::Crowd, Earned::Nothing),
        // What an address does is the sum of many clients, so nothing is certain and nobody can be named.
        Sight::Proxies => (Verdict::Doubt, Earned::Rules),
        // A CDN's addresses are fast too. Which these are shows within half a minute.
        Sight::Unknown if evidence.kind == CohortKind::Fast => (Verdict::Doubt, Earned::Rules),
        Sight::Clients if is_certain(evidence) => (Verdict::Attack, Earned::Bans),
        _ if is_certain(evidence) || is_telling => (Verdict::Doubt, Earned::Suspects),
        _ if is_people => (Verdict::Crowd, Earned::Nothing),
        _ if evidence.presence == Presence::TooEarly && evidence.kind != CohortKind::Fast => {
            (Verdict::Doubt, Earned::Nothing)
        }
        _ => (Verdict::Doubt, Earned::Suspects),
    };
    Judgement { verdict, earned }
}

/// Whether `script` is so unlike people that it earns suspicion even if its members leave, as bots can.
fn is_telling(script: Script, evidence: &Evidence) -> bool {
    script.sign == Sign::Replay
        || (script.size >= APP_TARGETS && evidence.is_even && evidence.presence != Presence::TooEarly)
}

/// Whether no person or honest app sends this.
fn is_certain(evidence: &Evidence) -> bool {
    let Evidence { presence, has_entrance, is_even, is_medley, clients, .. } = *evidence;
    let surely_stays = presence == Presence::Stay { sure: true } && !has_entrance;
    match evidence.script {
        // A game can poll as fast, so those that opened a page first must be seen to stay.
        None if has_entrance => evidence.pace.is_some() && matches!(presence, Presence::Stay { .. }),
        None => evidence.pace.is_some() && !matches!(presence, Presence::Leave(_)),
        // One replayed visit is a visit.
        Some(Script { sign: Sign::Replay, .. }) => false,
        Some(Script { is_known: true, .. }) => true,
        Some(Script { sign: Sign::Dictionary, size, .. }) if size < APP_TARGETS => false,
        // People pick at random from a list too, but they leave, and they never pick stylesheets.
        Some(Script { sign: Sign::Dictionary, .. }) if is_even => is_medley || surely_stays,
        Some(Script { sign: Sign::Dictionary, .. }) => surely_stays && clients >= GATEWAYS,
        Some(_) => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STAY: Presence = Presence::Stay { sure: true };

    fn unusual(presence: Presence) -> Evidence {
        Evidence {
            kind: CohortKind::Unusual,
            script: None,
            clients: 500.0,
            is_even: false,
            is_medley: false,
            pace: None,
            presence,
            browse_on: None,
            has_entrance: false,
            loads_pages: false,
            has_usual_mix: false,
            sight: Sight::Clients,
        }
    }

    fn dictionary(size: f64, presence: Presence) -> Evidence {
        let script = Some(Script { sign: Sign::Dictionary, size, is_known: false });
        Evidence { kind: CohortKind::Scripted, script, is_even: true, ..unusual(presence) }
    }

    #[test]
    fn each_kind_of_evidence_earns_its_answer() {
        use {Earned::*, Verdict::*};
        let fast = Evidence { kind: CohortKind::Fast, pace: Some(600.0), ..unusual(Presence::TooEarly) };
        for (evidence, verdict, earned) in [
            (unusual(Presence::TooEarly), Doubt, Nothing),
            (unusual(STAY), Doubt, Suspects),
            (unusual(Presence::Leave(0.1)), Crowd, Nothing),
            (Evidence { browse_on: Some(0.2), ..unusual(Presence::ComeOnce) }, Crowd, Nothing),
            (fast.clone(), Attack, Bans),
            (Evidence { has_entrance: true, ..fast.clone() }, Doubt, Suspects),
            (Evidence { sight: Sight::Unknown, ..fast.clone() }, Doubt, Rules),
            (Evidence { sight: Sight::Proxies, ..fast }, Doubt, Rules),
            (dictionary(200.0, STAY), Attack, Bans),
            (Evidence { is_medley: true, ..dictionary(200.0, Presence::TooEarly) }, Attack, Bans),
            (dictionary(200.0, Presence::Stay { sure: false }), Doubt, Suspects),
            (dictionary(200.0, Presence::Leave(0.1)), Doubt, Suspects),
            (dictionary(3.0, STAY), Doubt, Suspects),
            (dictionary(3.0, Presence::Leave(0.1)), Crowd, Nothing),
            (Evidence { is_even: false, clients: 20.0, ..dictionary(200.0, STAY) }, Doubt, Suspects),
        ] {
            assert_eq!(judge(&evidence), Judgement { verdict, earned }, "{evidence:?}");
        }
    }
}
