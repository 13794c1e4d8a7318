//! Stage 4. What do we believe, and how far may the answer go?
//!
//! A ban shuts a person out, so it needs evidence that no person or honest app could give. A
//! suspicion or a rule costs a person a second at a challenge, so it needs only that nothing speaks for people.

use super::evidence::{Evidence, Presence, Script, Sight};
use super::told::{CohortKind, Sign, Verdict};

/// An app has up to about this many evenly used targets. A dictionary as small may be its screens.
const APP_TARGETS: f64 = 15.0;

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
    let is_people = matches!(evidence.presence, Presence::Leave(_)) || evidence.browse_on.is_some();
    let is_replay = evidence.script.is_some_and(|script| script.sign == Sign::Replay);
    let (verdict, earned) = match evidence.sight {
        _ if evidence.has_usual_mix => (Verdict::Crowd, Earned::Nothing),
        // What an address does is the sum of many clients, so nothing is certain and nobody can be named.
        Sight::Proxies => (Verdict::Doubt, Earned::Rules),
        Sight::Clients if is_certain(evidence) => (Verdict::Attack, Earned::Bans),
        _ if is_certain(evidence) || is_replay => (Verdict::Doubt, Earned::Suspects),
        _ if is_people => (Verdict::Crowd, Earned::Nothing),
        _ if evidence.presence == Presence::TooEarly && evidence.kind != CohortKind::Fast => {
            (Verdict::Doubt, Earned::Nothing)
        }
        _ => (Verdict::Doubt, Earned::Suspects),
    };
    Judgement { verdict, earned }
}

/// Whether no person or honest app sends this.
fn is_certain(evidence: &Evidence) -> bool {
    match evidence.script {
        None => evidence.pace.is_some() && !matches!(evidence.presence, Presence::Leave(_)),
        // One replayed visit is a visit.
        Some(Script { sign: Sign::Replay, .. }) => false,
        Some(Script { is_known: true, .. }) => true,
        // People pick at random from an app's screens too, but they leave, and they never pick stylesheets.
        Some(Script { sign: Sign::Dictionary, size, .. }) => {
            size >= APP_TARGETS && (evidence.is_even_medley || evidence.presence == Presence::Stay)
        }
        Some(_) => true,
    }
}
