//! Stage 3. Could people, or their apps, send this?
//!
//! Each file looks for one thing in a cohort, and none imports another. To add a finding, write its file and give it an
//! entry in the table below: the policy, the snapshot and the reports then know it by its leaning and its sentence.
//! [`sender`] makes the findings on a sender of the accounts, which has requests and no members.

mod browse_on;
mod carriers;
mod challenges;
mod company;
mod entrance;
mod job;
mod loops;
mod pace;
mod pages;
mod presence;
mod script;
pub mod sender;
mod usual_mix;

use serde::{Deserialize, Serialize};

use super::cohort::{Addresses, Calm, Cohort, Member, Period, Sorter, shape};
use super::tuning::Tuning;

/// Makes [`Finding`] and [`gather`] from one entry for each finding: its sentence, its leaning, and the file that finds
/// it. One file may find several, and is named at the first.
macro_rules! findings {
    ($(#[doc = $sentence:literal] $leaning:ident: $name:ident $({ $($fields:tt)* })? $(by $file:ident)?,)*) => {
        /// A fact about a cohort, which speaks for or against people.
        #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        #[non_exhaustive]
        pub enum Finding { $(#[doc = $sentence] $name $({ $($fields)* })?,)* }

        impl Finding {
            /// Which way it points.
            pub fn leaning(self) -> Leaning {
                match self { $(Self::$name { .. } => Leaning::$leaning,)* }
            }

            /// What it says, without its figures.
            pub fn sentence(self) -> &'static str {
                match self { $(Self::$name { .. } => $sentence.trim_start(),)* }
            }
        }

        const CHECKS: &[fn(&Subject<'_>) -> Option<Finding>] = &[$($($file::find,)?)*];
    };
}

// Add only to the end, since a caller may have stored findings by their order.
findings! {
    /// Each keeps up a pace that no person does.
    Bots: Pace {
        /// Requests a minute from the typical member.
        per_minute: f64,
    } by pace,
    /// They pick at random from one shared list.
    Bots: Dictionary {
        /// The size of an evenly used list that would repeat as often.
        size: f64,
    } by script,
    /// Each keeps repeating a few targets of its own, at random.
    Bots: PrivateDictionaries,
    /// They walk one list in order, as slowly through images as through pages.
    Bots: Walk,
    /// They play the same recorded visits, to the second.
    Bots: Replay,
    /// They keep on, and next to none pauses or leaves. Apps can do that too.
    Bots: Stay by presence,
    /// Each address comes once or twice, so a ban would come too late. A widely shared link can look the same.
    Bots: ComeOnce,
    /// They pause and leave, each in their own time.
    People: Leave {
        /// The share that did so, beyond what chance explains.
        share: f64,
    },
    /// They go on to the rest of the site.
    People: BrowseOn {
        /// The share that did so.
        share: f64,
    } by browse_on,
    /// They open a page once before they repeat anything, as a browser or an app does.
    PerhapsPeople: Entrance by entrance,
    /// They ask for what visitors did before the load rose, in about the same proportions.
    People: UsualMix by usual_mix,
    /// The same addresses seem to carry your visitors, as a CDN's or a phone network's do, so they are never banned.
    Neither: CarriesVisitors by carriers,
    /// They have not been here long enough to tell whether they leave.
    Neither: TooEarly,
    /// They sent little, and it was over before it could do harm.
    Neither: Brief,
    /// So few of them leave that no people can be among them.
    Bots: NoneLeave,
    /// They fetch a page with its assets, as a browser does.
    PerhapsPeople: LoadsPages by pages,
    /// One or two fast clients may be a sync, a backup or a download, so they are slowed and not banned.
    Neither: Alone by company,
    /// They ask for the same again and again, or keep on when they are refused.
    Bots: Insists,
    /// They call themselves a crawler.
    Bots: NamesItself,
    /// They fetch pages, and never the styles and pictures that your visitors' browsers do.
    Bots: NoParts,
    /// Nearly every request is for something that nobody has asked for before.
    Bots: NeverRepeats,
    /// They ask for only a few targets, as monitors, feed readers and apps do.
    Neither: FewTargets,
    /// They come in visits: they go on for a while, and then leave.
    People: ReadOn {
        /// The share of their requests that continue a visit, beyond what chance explains.
        share: f64,
    },
    /// They have favourites, as any site's visitors do. The past is too short to say if those are the usual ones.
    People: Favourites,
    /// Each asks for each thing only once, as installers, updaters and mirrors do, so none is banned.
    Neither: OnceEach by job,
    /// They take the same few steps, round after round.
    Bots: Loop by loops,
    /// They were challenged, and next to none answered, which a person's browser does by itself.
    Bots: IgnoreChallenges by challenges,
    /// They solved their challenges, went on to the rest of the site, and then left.
    People: PassAndBrowse,
    /// Most of their pages are ones that nobody else has asked for.
    Bots: Stray,
    /// Each of their pages takes the server at least twice as long as a visitor's.
    Neither: Costly,
}

/// Which way a [`Finding`] points.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Leaning {
    /// It speaks against people.
    Bots,
    /// It is enough to call a cohort people, unless something certain speaks against that.
    People,
    /// It speaks for people, but bots can do it at no cost.
    PerhapsPeople,
    /// It says only how much can be known.
    Neither,
}

/// What a cohort is seen against.
#[derive(Clone, Copy)]
pub struct Background<'a> {
    pub calm: &'a Calm,
    pub sorter: &'a Sorter,
    pub everyone: &'a [Member<'a>],
    pub period: &'a Period,
    pub addresses: Addresses,
    /// Every client that came since this time is still remembered.
    pub complete_since: u32,
    pub now: u32,
    pub tuning: &'static Tuning,
}

/// What a check is given.
struct Subject<'a> {
    cohort: &'a Cohort<'a>,
    background: Background<'a>,
    /// See [`shape::has_entrance`]. Two checks need it, and it is costly.
    has_entrance: bool,
    /// They load a few pages with their assets over and over, as no person's browser does.
    replays_pages: bool,
    /// See [`shape::go_in_loops`].
    go_in_loops: bool,
    /// What the checks before this one have found.
    found: Vec<Finding>,
}

pub fn gather(cohort: &Cohort<'_>, background: Background<'_>) -> Vec<Finding> {
    let has_entrance = shape::has_entrance(&cohort.members, &background.tuning.shape);
    let tuning = &background.tuning.shape;
    // Only the calm will do to compare with: the present clients outside a cohort were sorted there for being unlike it.
    let replays_pages = shape::refetch_assets(cohort.trails(), tuning)
        && shape::lack_rare_targets(cohort.trails(), background.calm.events(), tuning);
    let go_in_loops = shape::go_in_loops(cohort.trails(), tuning);
    let mut subject = Subject { cohort, background, has_entrance, replays_pages, go_in_loops, found: Vec::new() };
    for check in CHECKS {
        let finding = check(&subject);
        subject.found.extend(finding);
    }
    subject.found
}

/// Those of a cohort's findings that bear on its verdict, the weightiest first.
pub fn worth_reporting(found: &[Finding], has_script: bool) -> Vec<Finding> {
    use Finding::*;
    let has = |test: fn(&Finding) -> bool| found.iter().any(test);
    // Many people stand behind a proxy's address, so when it comes and goes says nothing.
    let is_proxied = found.contains(&CarriesVisitors);
    let is_explained = is_proxied || has(|one| matches!(one, UsualMix | Favourites | BrowseOn { .. } | PassAndBrowse));
    let is_worthwhile = |finding: &Finding| match finding {
        Leave { .. } => !is_proxied && !has_script,
        Stay | NoneLeave | Brief | ComeOnce => !is_explained,
        TooEarly => !is_explained && !has_script && !has(|one| matches!(one, Pace { .. })),
        LoadsPages => false,
        _ => true,
    };
    let plain = |&finding: &Finding| if finding == NoneLeave { Stay } else { finding };
    let mut reported: Vec<Finding> = found.iter().filter(|one| is_worthwhile(one)).map(plain).collect();
    reported.sort_by_key(|finding| match finding {
        CarriesVisitors => 0,
        Pace { .. } | Dictionary { .. } | PrivateDictionaries | Walk | Replay | IgnoreChallenges => 1,
        UsualMix | Favourites | OnceEach => 2,
        BrowseOn { .. } => 3,
        _ => 4,
    });
    reported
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
