//! Whether a cohort's members leave, stay, or come only once.

use super::Background;
use super::leaving::{self, Leaving, Surplus};
use crate::detector::cohort::contrast::Counted;
use crate::detector::cohort::{Cohort, Member, mix};
use crate::detector::scripts::waits_at_random;
use crate::detector::told::CohortKind;
use crate::detector::traffic::Event;
use crate::detector::traffic::record::BEAT_S;

/// Members are watched for this many seconds from their arrival. Some people leave within any minute.
const WATCH_S: u32 = 64;
/// Those that open a page first, as browsers do, are given this many before they count as staying.
const LONG_WATCH_S: u32 = 200;
/// This many members, or half of them, must have been watched for that long.
const ENOUGH_WATCHED: u32 = 12;
/// A cohort with fewer requests a second than this does little harm yet. It is given until this
/// many members have been watched, or for this many seconds.
const LIGHT_RATE: f32 = 4.0;
const LIGHT_WATCHED: u32 = 100;
const LIGHT_WAIT_S: u32 = 1800;
/// People: this share fell silent, or of their beats went missing, by this many standard errors more than chance.
const SILENT_SHARE: f32 = 0.02;
const FADING_SHARE: f32 = 0.06;
const CERTAIN_ERRORS: f32 = 3.0;
/// It is too early to say while that share seems to have, by this many standard errors.
const LIKELY_ERRORS: f32 = 1.5;
/// An ordinary visitor in a cohort adds at most about this much to either count.
const VISITOR_SILENT: f32 = 0.3;
const VISITOR_FADING: f32 = 0.6;
/// People come for something: at least this share of a crowd's requests are for targets that others ask for too.
const SHARED_TARGETS: f32 = 0.25;
/// With no calm past: the ordinary visitors in a cohort, for each client outside it.
const COLD_VISITORS: f32 = 0.5;
/// A client came once if it sent at most this many requests, or all of them within this many seconds.
const ONCE_REQUESTS: u32 = 2;
const ONCE_S: u32 = 2 * BEAT_S;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    TooEarly,
    /// This share left, each in their own time.
    Leave(f32),
    Stay,
    /// Most of the load is from addresses that came once.
    ComeOnce,
}

pub fn find(cohort: &Cohort<'_>, has_entrance: bool, background: Background<'_>) -> Presence {
    let is_new = |member: &&Member<'_>| {
        member.record.first_seen >= background.arrivals_since() && member.record.botnet.is_none()
    };
    let newcomers: Vec<&Member<'_>> = cohort.members.iter().filter(is_new).collect();
    let visitors = ordinary_members(cohort, background) * sampled_share(&newcomers);
    let trails = || cohort.members.iter().map(|member| member.events);
    // A swarm in a maze of links may drop its addresses at any time, too.
    let could_be_people = has_entrance || mix::shared_share(trails()) >= SHARED_TARGETS;
    // A timer can put more beats into one half than into the other.
    let is_on_timer = waits_at_random(trails()) == Ok(false);
    let came_once = |member: &&Member<'_>| {
        member.record.requests <= ONCE_REQUESTS || member.record.last_seen - member.record.first_seen <= ONCE_S
    };
    let comes_once =
        cohort.members.iter().filter(came_once).map(|member| member.rate).sum::<f32>() > cohort.rate() / 2.0;

    let watch = |seconds| {
        let Leaving { watched, silent, fading } =
            leaving::measure(newcomers.iter().map(|member| member.record), seconds, background.now);
        let age = background.now.saturating_sub(background.period.onset);
        let is_ripe = if cohort.rate() < LIGHT_RATE && !comes_once && cohort.kind != CohortKind::Scripted {
            watched >= LIGHT_WATCHED || age >= LIGHT_WAIT_S
        } else {
            watched >= ENOUGH_WATCHED.min((newcomers.len() as u32).div_ceil(2)).max(1) || age >= 2 * seconds
        };
        if std::env::var_os("BBDEBUG").is_some() {
            eprintln!(
                "     watch {seconds}: {watched} silent {:.1}+-{:.1}/{:.0} fading {:.1}+-{:.1}/{:.0} visitors {visitors:.1} new {} timer {is_on_timer} people {could_be_people}",
                silent.count,
                silent.error,
                silent.among,
                fading.count,
                fading.error,
                fading.among,
                newcomers.len()
            );
        }
        let silent = Reading::new(silent, VISITOR_SILENT * visitors, SILENT_SHARE);
        let fading = Reading::new(
            if is_on_timer { Surplus::default() } else { fading },
            VISITOR_FADING * visitors,
            FADING_SHARE,
        );
        let (silent, fading) = if could_be_people { (silent, fading) } else { Default::default() };
        // The two counts are close to independent, so they add up.
        let together = (silent.errors + fading.errors) / std::f32::consts::SQRT_2;
        let errors = [silent, fading].map(|one| if one.is_large { one.errors.max(together) } else { 0.0 });
        match errors[0].max(errors[1]) {
            CERTAIN_ERRORS.. => Presence::Leave(silent.share.max(fading.share)),
            LIKELY_ERRORS.. => Presence::TooEarly,
            _ if !is_ripe => Presence::TooEarly,
            _ => Presence::Stay,
        }
    };
    match watch(WATCH_S) {
        Presence::Stay if comes_once => Presence::ComeOnce,
        Presence::Stay | Presence::TooEarly if has_entrance => watch(LONG_WATCH_S),
        presence => presence,
    }
}

/// A surplus, less what the ordinary visitors add to it.
#[derive(Clone, Copy, Default)]
struct Reading {
    share: f32,
    errors: f32,
    is_large: bool,
}

impl Reading {
    fn new(Surplus { count, error, among }: Surplus, visitors: f32, least_share: f32) -> Self {
        let share = (count - visitors) / among.max(1.0);
        Self { share, errors: (count - visitors) / error.max(1.0), is_large: share >= least_share }
    }
}

/// How many members would be there without the incident. That they leave says nothing of the rest.
fn ordinary_members(cohort: &Cohort<'_>, background: Background<'_>) -> f32 {
    let lingers =
        |trail: &[Event]| trail.first().zip(trail.last()).is_some_and(|(first, last)| last.time > first.time + ONCE_S);
    match cohort.kind {
        CohortKind::Fast | CohortKind::Scripted => 0.0,
        _ if background.calm.is_empty() => {
            let count = |members: &[Member<'_>]| members.iter().filter(|member| lingers(member.events)).count() as f32;
            COLD_VISITORS * (count(background.everyone) - count(&cohort.members))
        }
        kind => background.ordinary_arrivals(|trail| {
            lingers(trail)
                && kind
                    == background
                        .sorter
                        .by_requests(trail.len(), background.sorter.contrast.likeness(trail, Counted::InCalm))
        }),
    }
}

/// The share of the clients like these that are in the sample.
fn sampled_share(members: &[&Member<'_>]) -> f32 {
    let tested = || members.iter().filter(|member| member.record.requests > ONCE_REQUESTS);
    (tested().count() as f32 + 1.0) / (tested().map(|member| member.stands_for).sum::<f32>() + 1.0)
}
