//! Stage 4. What do we believe, and how far may the answer go?
//!
//! A ban shuts a person out, so it needs evidence that no person or honest app could give. A
//! suspicion or a rule costs a person a second at a challenge, so it needs only that nothing speaks for people.

use super::evidence::{Evidence, Presence, Script, Sight};
use super::told::{CohortKind, Sign, Verdict};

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

pub fn judge(evidence: &Evidence) -> Judgement {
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
pub fn is_telling(script: Script, evidence: &Evidence) -> bool {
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

/// Looks in a row that must disagree before a crowd is doubted, and before those that are held are let go.
const LOOKS_TO_DOUBT: u8 = 6;
const LOOKS_TO_CLEAR: u8 = 3;

/// Keeps one odd look from turning a verdict over. Returns whether the `latest` judgements are to be acted on.
///
/// `standing` is the gravest judgement in force, and `dissent` counts the looks in a row that have disagreed with it.
pub fn is_settled(standing: Option<Judgement>, latest: &[(CohortKind, Judgement)], dissent: &mut u8) -> bool {
    let is_crowd = latest.iter().all(|(_, judgement)| judgement.verdict == Verdict::Crowd);
    let is_urgent =
        latest.iter().any(|&(kind, judgement)| kind == CohortKind::Fast || judgement.verdict == Verdict::Attack);
    let needed = match standing {
        _ if latest.is_empty() || is_urgent => 0,
        Some(Judgement { verdict: Verdict::Crowd, .. }) if !is_crowd => LOOKS_TO_DOUBT,
        Some(Judgement { verdict: Verdict::Doubt, earned }) if is_crowd && earned > Earned::Nothing => LOOKS_TO_CLEAR,
        _ => 0,
    };
    *dissent = if dissent.saturating_add(1) < needed { *dissent + 1 } else { 0 };
    *dissent == 0
}
