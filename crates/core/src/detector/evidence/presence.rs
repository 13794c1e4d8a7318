//! Whether a cohort's members leave, stay, or come only once.

use super::leaving::{self, Leaving, Surplus};
use super::visitors::Visitors;
use super::{Background, entrance};
use crate::detector::cohort::{Cohort, FIRST_SHARE, Member, mix};
use crate::detector::scripts::waits_at_random;
use crate::detector::told::CohortKind;
use crate::detector::traffic::record::BEAT_S;
use crate::detector::traffic::{Record, WINDOW_S};

/// Members are watched for this many seconds from their arrival. Some people leave within any minute or so.
const WATCH_S: u32 = 72;
/// Those that open a page first or have favourites, as people do, are given this many before they count as staying.
const LONG_WATCH_S: u32 = 200;
/// Half of the members must have been watched for that long. Where they could not be people anyway,
/// or new ones never stop coming, this many will do.
const ENOUGH_WATCHED: u32 = 12;
/// If they have not, or the signs are mixed, the answer waits for at most this many seconds more.
const PATIENCE_S: u32 = 80;
/// A cohort with fewer requests a second than this does little harm yet. It is given until this
/// many members have been watched, or for this many seconds.
const LIGHT_RATE: f32 = 4.0;
const LIGHT_WATCHED: u32 = 100;
const LIGHT_WAIT_S: u32 = 1800;

/// People: this share fell silent, or of their beats went missing, by this many standard errors more than chance.
const SILENT_SHARE: f32 = 0.02;
const FADING_SHARE: f32 = 0.06;
const CERTAIN_ERRORS: f32 = 3.0;
/// With no calm past, nobody's arrival is known for sure, and more must fall silent.
const COLD_SILENT_SHARE: f32 = 0.08;
/// The signs are mixed while that share seems to have, by this many standard errors.
const LIKELY_ERRORS: f32 = 1.0;
/// From this many, a longer watch may settle it.
const BEGUN_ERRORS: f32 = 1.5;
/// They surely stay if under this share fell silent even with this many standard errors added, and chance
/// explains what fading there is.
const SURE_SHARE: f32 = 0.025;
const SURE_ERRORS: f32 = 2.0;
/// Some people stay for a while: this share, or the smaller one of those who load whole pages. Bots that
/// all stop after about as long leave none behind.
const LINGERING_SHARE: f32 = 0.2;
const PAGE_LINGERING_SHARE: f32 = 0.05;

/// A client came once if it sent at most this many requests, or all of them within this many seconds.
const ONCE_REQUESTS: u32 = 2;
const ONCE_S: u32 = 2 * BEAT_S;
/// Nor is there anybody to name if more than this share of the beats is gone in the second half of the watch.
const GONE_SHARE: f32 = 0.5;
/// A client keeps returning if it has been coming for this many seconds, with this many between its requests.
const RETURNING_S: u32 = 600;
const RETURNING_GAP_S: u32 = 30;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    TooEarly,
    /// It was light, and over before anything could be told.
    Brief,
    /// This share left, each in their own time.
    Leave(f32),
    /// Nothing shows that they leave. For a script's group, `sure` says that people could not have hidden among so many.
    Stay {
        sure: bool,
    },
    /// Most of the load is from addresses that came once.
    ComeOnce,
}

pub fn find(cohort: &Cohort<'_>, has_entrance: bool, background: Background<'_>) -> Presence {
    // Each visit of a slow swarm's address ends, but it has not left.
    if send_most(cohort, keeps_returning) {
        return Presence::Stay { sure: false };
    }
    let trails = || cohort.members.iter().map(|member| member.events);
    let looks_human = has_entrance || (mix::is_uneven(trails()) && !send_most(cohort, Record::is_fast));
    // Of those that came before, only the ones that stayed would still be found.
    let window = if cohort.kind == CohortKind::Scripted { background.now.saturating_sub(WINDOW_S) } else { 0 };
    let since = background.arrivals_since().max(window);
    // With no calm past, a cohort takes in many visitors who are only faintly like it.
    let least = if background.calm.is_empty() { cohort.typical_weight() / 2.0 } else { f32::MIN };
    let is_typical = |member: &&Member<'_>| member.likeness >= least * member.events.len() as f32;
    let is_new = |member: &&Member<'_>| member.record.first_seen >= since && member.record.botnet.is_none();
    let watch = Watch {
        cohort,
        background,
        newcomers: cohort
            .members
            .iter()
            .filter(is_new)
            .filter(|member| cohort.kind != CohortKind::Unusual || is_typical(member))
            .collect(),
        visitors: Visitors::among(cohort, background),
        looks_human,
        comes_once: send_most(cohort, came_once),
        // A swarm in a maze of links may drop its addresses at any time, too.
        could_be_people: has_entrance
            || (mix::is_shared(trails()) && (looks_human || entrance::is_common(&cohort.members))),
    };
    match watch.run(WATCH_S) {
        Presence::Stay { .. } | Presence::TooEarly if looks_human && watch.could_be_people && !watch.comes_once => {
            watch.run(LONG_WATCH_S)
        }
        // People who reload one page look like bots at first, so the watch goes on. Unlike bots whose
        // addresses are swapped after some minutes, they have begun to leave in the short one.
        stay @ Presence::Stay { .. } if cohort.kind == CohortKind::Unusual && watch.has_begun_to_leave() => {
            Some(watch.run(LONG_WATCH_S)).filter(|long| matches!(long, Presence::Leave(_))).unwrap_or(stay)
        }
        presence => presence,
    }
}

fn send_most(cohort: &Cohort<'_>, test: fn(&Record) -> bool) -> bool {
    let rate: f32 = cohort.members.iter().filter(|member| test(member.record)).map(|member| member.rate).sum();
    rate > cohort.rate() / 2.0
}

fn came_once(record: &Record) -> bool {
    record.requests <= ONCE_REQUESTS || record.last_seen - record.first_seen <= ONCE_S
}

fn keeps_returning(record: &Record) -> bool {
    record.last_seen - record.first_seen >= RETURNING_S.max(RETURNING_GAP_S.saturating_mul(record.requests))
        && !came_once(record)
}

struct Watch<'a> {
    cohort: &'a Cohort<'a>,
    background: Background<'a>,
    /// The members whose arrival was seen.
    newcomers: Vec<&'a Member<'a>>,
    visitors: Visitors,
    comes_once: bool,
    looks_human: bool,
    could_be_people: bool,
}

impl Watch<'_> {
    /// What the first `seconds` of each newcomer show.
    fn run(&self, seconds: u32) -> Presence {
        let Background { now, period, .. } = self.background;
        let leaving = self.measure(seconds);
        let (share, errors) = self.signs_of_people(&leaving);
        let is_light = self.cohort.rate() < LIGHT_RATE && !self.comes_once && self.cohort.kind != CohortKind::Scripted;
        let (needed, patience) = match self.newcomers.iter().map(|member| member.rate).sum::<f32>() {
            // A site's morning looks like this, and is too thin ever to show that its people leave.
            _ if is_light && self.looks_human => (u32::MAX, u32::MAX),
            _ if is_light => (LIGHT_WATCHED, LIGHT_WAIT_S),
            // Clients that were here already cannot be watched from their arrival.
            rate if rate < self.cohort.rate() / 4.0 && self.cohort.kind != CohortKind::Scripted => (u32::MAX, seconds),
            _ if self.comes_once || !self.could_be_people => (ENOUGH_WATCHED.min(self.half()), seconds + PATIENCE_S),
            _ => (self.half(), seconds + PATIENCE_S),
        };
        let is_patient = now < self.cohort.arrival(FIRST_SHARE).max(period.onset).saturating_add(patience);
        // However long its first members have been here, most of its load may have only just come.
        let is_young = now < self.cohort.arrival(0.5) + WATCH_S / 2;
        if errors >= CERTAIN_ERRORS {
            Presence::Leave(share)
        } else if is_young || (is_patient && (errors >= LIKELY_ERRORS || leaving.watched < needed)) {
            if is_light && now > period.seconds.end + WATCH_S { Presence::Brief } else { Presence::TooEarly }
        } else if self.comes_once || (leaving.fading.share() > GONE_SHARE && leaving.fading.errors() >= CERTAIN_ERRORS)
        {
            Presence::ComeOnce
        } else {
            Presence::Stay { sure: self.cohort.kind == CohortKind::Scripted && self.surely_stay(leaving) }
        }
    }

    fn measure(&self, seconds: u32) -> Leaving {
        let leaving =
            leaving::measure(self.newcomers.iter().map(|member| member.record.into()), seconds, self.background.now);
        self.visitors.take_out_of(leaving, &self.newcomers, seconds)
    }

    /// Goes by the long watch as soon as it can, since more people leave in it.
    fn surely_stay(&self, short: Leaving) -> bool {
        let long = self.measure(LONG_WATCH_S);
        let Leaving { silent, fading, .. } = if long.silent.among >= short.silent.among / 2.0 { long } else { short };
        // An error is at least 1, and of that only one member's worth is counted.
        silent.count + SURE_ERRORS * silent.error - 1.0 < SURE_SHARE * silent.among && fading.errors() < LIKELY_ERRORS
    }

    fn has_begun_to_leave(&self) -> bool {
        self.signs_of_people(&self.measure(WATCH_S)).1 >= BEGUN_ERRORS
    }

    fn half(&self) -> u32 {
        (self.newcomers.len() as u32).div_ceil(2).max(1)
    }

    /// The share that seems to have left as people do, and by how many standard errors.
    fn signs_of_people(&self, leaving: &Leaving) -> (f32, f32) {
        let members = &self.cohort.members;
        let some_linger = leaving.lingering >= LINGERING_SHARE
            || (leaving.lingering >= PAGE_LINGERING_SHARE && entrance::has_parts(members));
        if !(self.could_be_people && some_linger) {
            return (0.0, 0.0);
        }
        // A timer can put more beats into one half than into the other.
        let is_on_timer = waits_at_random(members.iter().map(|member| member.events)) == Ok(false);
        let (silent, fading) = (leaving.silent, if is_on_timer { Surplus::default() } else { leaving.fading });
        let silent_share = if self.background.calm.is_empty() { COLD_SILENT_SHARE } else { SILENT_SHARE };
        // The two counts are close to independent, so they add up.
        let together = (silent.errors() + fading.errors()) / std::f32::consts::SQRT_2;
        let errors =
            |surplus: Surplus, least| if surplus.share() >= least { surplus.errors().max(together) } else { 0.0 };
        (silent.share().max(fading.share()).min(1.0), errors(silent, silent_share).max(errors(fading, FADING_SHARE)))
    }
}
