//! Why a cohort is taken for bots, or for people.

use std::fmt;

use botbuster_core::detector::{CohortKind, Finding, Sign};
use botbuster_core::paper::Indicators;

use crate::incident::Botnet;
use crate::text::{about_percent, rate, roughly};

/// A finding in plain words.
pub struct Evidence {
    /// Which way it points.
    pub leaning: &'static str,
    pub text: String,
}

const BOTS: &str = "Like bots";
const PEOPLE: &str = "Like people";
const NEITHER: &str = "Either way";

impl From<Finding> for Evidence {
    fn from(finding: Finding) -> Self {
        let leaning = match finding {
            Finding::Pace { .. }
            | Finding::Dictionary { .. }
            | Finding::PrivateDictionaries
            | Finding::Walk
            | Finding::Replay
            | Finding::Stay
            | Finding::ComeOnce => BOTS,
            Finding::Leave { .. } | Finding::BrowseOn { .. } | Finding::Entrance | Finding::UsualMix => PEOPLE,
            _ => NEITHER,
        };
        Self { leaning, text: describe(finding) }
    }
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}.", self.leaning, self.text)
    }
}

fn describe(finding: Finding) -> String {
    match finding {
        Finding::Pace { per_minute } => {
            format!("each keeps up about {} requests a minute, which no person does", rate(per_minute))
        }
        Finding::Dictionary { size } => {
            format!("they pick at random from one shared list of about {} targets", roughly(size.round() as u64))
        }
        Finding::PrivateDictionaries => "each keeps repeating a few targets of its own, at random".into(),
        Finding::Walk => "they walk one list in order, as slowly through images as through pages".into(),
        Finding::Replay => "they play the same recorded visits, to the second".into(),
        Finding::Stay => "they keep on, and next to none pauses or leaves. Apps can do that too".into(),
        Finding::ComeOnce => {
            "each address comes once or twice, so a ban would come too late. A widely shared link can look the same"
                .into()
        }
        Finding::Leave { share } => format!("{} paused or left, each in their own time", about_percent(share)),
        Finding::BrowseOn { share } => format!("{} went on to the rest of the site", about_percent(share)),
        Finding::Entrance => "they open a page once before they repeat anything, as a browser or an app does".into(),
        Finding::UsualMix => "they ask for what visitors always ask for, in about the same proportions".into(),
        Finding::CarriesVisitors => {
            "the same addresses seem to carry your visitors, as a CDN's or a phone network's do, so they are never banned"
                .into()
        }
        Finding::TooEarly => "they have not been here long enough to tell whether they leave".into(),
        Finding::Brief => "they sent little, and it was over before it could do harm".into(),
        other => format!("{other:?}"),
    }
}

/// Follows "addresses that".
pub fn cohort_kind(kind: CohortKind) -> &'static str {
    match kind {
        CohortKind::Fast => "send faster than people do",
        CohortKind::Scripted => "follow one script",
        CohortKind::Ordinary => "ask for the usual things",
        _ => "ask for unusual things",
    }
}

/// What gave `botnet` away.
pub fn sign(botnet: &Botnet) -> String {
    match botnet.sign {
        Sign::PrivateDictionaries => describe(Finding::PrivateDictionaries),
        Sign::Walk => describe(Finding::Walk),
        Sign::Replay => describe(Finding::Replay),
        Sign::Refused => "they come back on a timer for a few targets, though the site refuses them".into(),
        Sign::Pace => "each keeps up a pace that no person does".into(),
        Sign::Suspected => {
            "they are suspects, and --ban-suspects is on. Honest clients could send the same lines".into()
        }
        _ => describe(Finding::Dictionary { size: botnet.dictionary_size }),
    }
}

pub fn indicators(Indicators { lambda, rho, alpha }: Indicators) -> String {
    format!(
        "requests (lambda) {}, new messages (rho) {}, dictionary growth (alpha) {}",
        rate(lambda),
        rate(rho),
        rate(alpha)
    )
}
