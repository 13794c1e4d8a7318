//! Stage 3. Could people, or their apps, send this?
//!
//! Each file looks for one thing in a cohort, and none knows of the others. User agents, referers
//! and the server's answers never speak for or against a client: the first two are free to forge, and a site under
//! load fails for everyone.

mod browse_on;
pub mod carriers;
mod entrance;
mod leaving;
pub mod pace;
mod presence;
mod usual_mix;
mod visitors;

use super::cohort::{Calm, Cohort, Member, Period, Sorter, mix};
use super::told::{CohortKind, Finding, Sign};
pub use carriers::Sight;
pub use presence::Presence;

/// What a cohort is seen against.
#[derive(Clone, Copy)]
pub struct Background<'a> {
    pub calm: &'a Calm,
    pub sorter: &'a Sorter,
    pub everyone: &'a [Member<'a>],
    pub period: &'a Period,
    pub sight: Sight,
    /// Every client that came since this time is still remembered.
    pub complete_since: u32,
    pub now: u32,
}

/// A script that a group has been shown to follow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Script {
    pub sign: Sign,
    /// About how many targets it has.
    pub size: f64,
    /// Its botnet has been proved before.
    pub is_known: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Evidence {
    pub kind: CohortKind,
    pub script: Option<Script>,
    /// About how many addresses it has.
    pub clients: f32,
    /// It has no favourites among its targets.
    pub is_even: bool,
    /// They are pages, pictures and scripts alike.
    pub is_medley: bool,
    /// Requests a minute from the typical member, if that is a pace that nobody keeps up.
    pub pace: Option<f64>,
    pub presence: Presence,
    /// The share that went on to the rest of the site, if it is more than chance explains.
    pub browse_on: Option<f32>,
    pub has_entrance: bool,
    /// Most of its members began by fetching a page and its parts.
    pub loads_pages: bool,
    pub has_usual_mix: bool,
    pub sight: Sight,
}

impl Evidence {
    pub fn gather(cohort: &Cohort<'_>, script: Option<Script>, background: Background<'_>) -> Self {
        let trails = || cohort.members.iter().map(|member| member.events);
        let has_entrance = entrance::is_shown(&cohort.members);
        let presence = presence::find(cohort, has_entrance, background);
        let is_brief = matches!(presence, Presence::ComeOnce | Presence::TooEarly);
        Self {
            kind: cohort.kind,
            script,
            clients: cohort.members.iter().map(|member| member.stands_for).sum(),
            is_even: script.is_some()
                && if background.calm.is_empty() { mix::is_flat(trails()) } else { !mix::is_uneven(trails()) },
            is_medley: script.is_some() && mix::is_medley(trails()),
            pace: (cohort.kind == CohortKind::Fast).then(|| pace::kept_up(&cohort.members)).flatten(),
            presence,
            browse_on: (is_brief && script.is_none()).then(|| browse_on::share(background)).flatten(),
            has_entrance,
            loads_pages: entrance::has_parts(&cohort.members) && mix::is_shared(trails()),
            // A proxy repeats the others as often as itself, like a bot that draws as visitors do.
            has_usual_mix: (script.is_none() || background.sight != Sight::Clients || background.calm.is_empty())
                && usual_mix::is_shown(cohort, background),
            sight: background.sight,
        }
    }

    /// The same in public terms, the weightiest first.
    pub fn findings(&self) -> Vec<Finding> {
        let script = self.script.map(|Script { sign, size, .. }| match sign {
            Sign::PrivateDictionaries => Finding::PrivateDictionaries,
            Sign::Walk => Finding::Walk,
            Sign::Replay => Finding::Replay,
            _ => Finding::Dictionary { size },
        });
        let is_explained = self.has_usual_mix || self.browse_on.is_some();
        // Many people stand behind a carrier's address, so when it comes and goes says nothing.
        let presence = match self.presence {
            _ if self.sight == Sight::Proxies => None,
            Presence::Leave(share) => script.is_none().then_some(Finding::Leave { share: share.into() }),
            _ if is_explained => None,
            Presence::Stay { .. } => Some(Finding::Stay),
            Presence::Brief => Some(Finding::Brief),
            Presence::ComeOnce => Some(Finding::ComeOnce),
            Presence::TooEarly => (script.is_none() && self.pace.is_none()).then_some(Finding::TooEarly),
        };
        let findings = [
            (self.sight == Sight::Proxies).then_some(Finding::CarriesVisitors),
            self.pace.map(|per_minute| Finding::Pace { per_minute }),
            script,
            self.has_usual_mix.then_some(Finding::UsualMix),
            self.browse_on.map(|share| Finding::BrowseOn { share: share.into() }),
            presence,
            self.has_entrance.then_some(Finding::Entrance),
        ];
        findings.into_iter().flatten().collect()
    }
}

impl Background<'_> {
    /// The time from which arrivals belong to the incident, and are all remembered.
    fn arrivals_since(&self) -> u32 {
        self.period.calm_until.max(self.complete_since)
    }

    /// How many ordinary visitors have come since then, for each calm client that is known.
    fn arrivals_per_calm_client(&self) -> f32 {
        self.period.usual * self.now.saturating_sub(self.arrivals_since()) as f32 / self.calm.requests().max(1) as f32
    }
}
