//! Why a cohort is taken for bots, or for people.

use std::fmt;

use botbuster_core::detector::{CohortKind, Finding, Leaning, Sign};
use botbuster_core::paper::Indicators;

use crate::incident::Botnet;
use crate::text::{about_percent, rate, roughly};

/// A finding in plain words.
pub struct Evidence {
    /// Which way it points.
    pub leaning: &'static str,
    pub text: String,
}

impl From<Finding> for Evidence {
    fn from(finding: Finding) -> Self {
        let leaning = match finding.leaning() {
            Leaning::Bots => "Like bots",
            Leaning::People | Leaning::PerhapsPeople => "Like people",
            _ => "Either way",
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
        Finding::Leave { share } => format!("{} paused or left, each in their own time", about_percent(share)),
        Finding::BrowseOn { share } => format!("{} went on to the rest of the site", about_percent(share)),
        other => {
            let (first, rest) = other.sentence().split_at(1);
            first.to_lowercase() + rest.trim_end_matches('.')
        }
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
