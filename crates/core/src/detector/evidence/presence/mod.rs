//! Whether a cohort's members leave, stay, or come only once.

mod leaving;
mod visitors;

use super::{Background, Finding, Subject};
use crate::detector::cohort::pace::is_fast;
use crate::detector::cohort::timing::waits_at_random;
use crate::detector::cohort::{Cohort, FIRST_SHARE, Member, shape};
use crate::detector::terms::CohortKind;
use crate::detector::traffic::record::BEAT_S;
use crate::detector::traffic::{ClientRecord, WINDOW_S};
use crate::detector::tuning::{self, Tuning};
use leaving::{Leaving, Surplus};
use visitors::Visitors;

/// A client came once if it sent at most this many requests, or all of them within this many seconds.
const ONCE_REQUESTS: u32 = 2;
const ONCE_S: u32 = 2 * BEAT_S;

pub fn find(
    &Subject { cohort, background, has_entrance, replays_pages, go_in_loops, .. }: &Subject<'_>,
) -> Option<Finding> {
    let Tuning { presence: tuning, shape: shapes, pace, .. } = background.tuning;
    // Each visit of a slow swarm's address ends, but it has not left.
    if send_most(cohort, |record| keeps_returning(record, tuning)) {
        return Some(Finding::Stay);
    }
    let looks_human = has_entrance
        || (!replays_pages
            && !go_in_loops
            && shape::is_uneven(cohort.trails(), shapes)
            && !send_most(cohort, |record| is_fast(record, pace)));
    // Of those that came before, only the ones that stayed would still be found.
    let window = if cohort.kind == CohortKind::Scripted { background.now.saturating_sub(WINDOW_S) } else { 0 };
    let since = background.arrivals_since().max(window);
    // With no calm past, a cohort takes in many visitors who are only faintly like it.
    let least = if background.calm.is_empty() { cohort.typical_weight() / 2.0 } else { f32::MIN };
    let is_typical = |member: &&Member<'_>| member.log_odds >= least * member.events.len() as f32;
    let is_new = |member: &&Member<'_>| member.record.first_seen >= since && member.record.group.is_none();
    let is_shared = shape::is_shared(cohort.trails(), shapes);
    let watch = Watch {
        cohort,
        background,
        tuning,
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
            || (is_shared && !replays_pages && (looks_human || shape::start_alike(&cohort.members, shapes)))
            // With no calm past, nothing shows that the load is more than the site's own.
            || (background.calm.is_empty() && (is_shared || send_most(cohort, fetches_assets))),
    };
    Some(match watch.run(tuning.watch_s) {
        Finding::Stay | Finding::NoneLeave | Finding::TooEarly
            if looks_human && watch.could_be_people && !watch.comes_once =>
        {
            watch.run(tuning.long_watch_s)
        }
        // People who reload one page look like bots at first, so the watch goes on. Unlike bots whose
        // addresses are swapped after some minutes, they have begun to leave in the short one.
        Finding::Stay if cohort.kind == CohortKind::Unusual && watch.has_begun_to_leave() => {
            Some(watch.run(tuning.long_watch_s))
                .filter(|long| matches!(long, Finding::Leave { .. }))
                .unwrap_or(Finding::Stay)
        }
        presence => presence,
    })
}

fn send_most(cohort: &Cohort<'_>, test: impl Fn(&ClientRecord) -> bool) -> bool {
    let rate: f32 = cohort.members.iter().filter(|member| test(member.record)).map(|member| member.rate).sum();
    rate > cohort.rate() / 2.0
}

fn fetches_assets(record: &ClientRecord) -> bool {
    record.events.iter().any(|event| event.is_asset())
}

fn came_once(record: &ClientRecord) -> bool {
    record.requests <= ONCE_REQUESTS || record.last_seen - record.first_seen <= ONCE_S
}

fn keeps_returning(record: &ClientRecord, tuning: &tuning::Presence) -> bool {
    record.last_seen - record.first_seen
        >= tuning.returning_s.max(tuning.returning_gap_s.saturating_mul(record.requests))
        && !came_once(record)
}

struct Watch<'a> {
    cohort: &'a Cohort<'a>,
    background: Background<'a>,
    tuning: &'a tuning::Presence,
    /// The members whose arrival was seen.
    newcomers: Vec<&'a Member<'a>>,
    visitors: Visitors,
    comes_once: bool,
    looks_human: bool,
    could_be_people: bool,
}

impl Watch<'_> {
    /// What the first `seconds` of each newcomer show.
    fn run(&self, seconds: u32) -> Finding {
        let (Background { now, period, .. }, tuning) = (self.background, self.tuning);
        let leaving = self.measure(seconds);
        let (share, errors) = self.signs_of_people(&leaving);
        let is_light =
            self.cohort.rate() < tuning.light_rate && !self.comes_once && self.cohort.kind != CohortKind::Scripted;
        let (needed, patience) = match self.newcomers.iter().map(|member| member.rate).sum::<f32>() {
            // A site's morning looks like this, and is too thin ever to show that its people leave.
            _ if is_light && self.looks_human => (u32::MAX, u32::MAX),
            _ if is_light => (tuning.light_watched, tuning.light_wait_s),
            // Clients that were here already cannot be watched from their arrival.
            rate if rate < self.cohort.rate() / 4.0 && self.cohort.kind != CohortKind::Scripted => (u32::MAX, seconds),
            _ if self.comes_once || !self.could_be_people => {
                (tuning.enough_watched.min(self.half()), seconds + tuning.patience_s)
            }
            _ => (self.half(), seconds + tuning.patience_s),
        };
        let is_patient = now < self.cohort.arrival(FIRST_SHARE).max(period.onset).saturating_add(patience);
        // However long its first members have been here, most of its load may have only just come.
        let is_young = now < self.cohort.arrival(0.5) + tuning.watch_s / 2;
        if errors >= tuning.certain_errors {
            Finding::Leave { share: share.into() }
        } else if is_young || (is_patient && (errors >= tuning.likely_errors || leaving.watched < needed)) {
            if is_light && now > period.seconds.end + tuning.watch_s { Finding::Brief } else { Finding::TooEarly }
        } else if self.comes_once
            || (leaving.fading.share() > tuning.gone_share && leaving.fading.errors() >= tuning.certain_errors)
        {
            Finding::ComeOnce
        } else if self.cohort.kind == CohortKind::Scripted && self.surely_stay(leaving) {
            Finding::NoneLeave
        } else {
            Finding::Stay
        }
    }

    fn measure(&self, seconds: u32) -> Leaving {
        let leaving =
            leaving::measure(self.newcomers.iter().map(|member| member.record.into()), seconds, self.background.now);
        self.visitors.take_out_of(leaving, &self.newcomers, seconds, self.tuning)
    }

    /// Goes by the long watch as soon as it can, since more people leave in it.
    fn surely_stay(&self, short: Leaving) -> bool {
        let tuning = self.tuning;
        let long = self.measure(tuning.long_watch_s);
        let Leaving { silent, fading, .. } = if long.silent.among >= short.silent.among / 2.0 { long } else { short };
        // An error is at least 1, and of that only one member's worth is counted.
        silent.count + tuning.sure_errors * silent.error - 1.0 < tuning.sure_share * silent.among
            && fading.errors() < tuning.likely_errors
    }

    fn has_begun_to_leave(&self) -> bool {
        self.signs_of_people(&self.measure(self.tuning.watch_s)).1 >= self.tuning.begun_errors
    }

    fn half(&self) -> u32 {
        (self.newcomers.len() as u32).div_ceil(2).max(1)
    }

    /// The share that seems to have left as people do, and by how many standard errors.
    fn signs_of_people(&self, leaving: &Leaving) -> (f32, f32) {
        let (tuning, shapes) = (self.tuning, &self.background.tuning.shape);
        let some_linger = leaving.lingering >= tuning.lingering_share
            || (leaving.lingering >= tuning.page_lingering_share && shape::load_pages(&self.cohort.members, shapes));
        if !(self.could_be_people && some_linger) {
            return (0.0, 0.0);
        }
        // A timer can put more beats into one half than into the other.
        let is_on_timer = waits_at_random(self.cohort.trails(), shapes) == Ok(false);
        let (silent, fading) = (leaving.silent, if is_on_timer { Surplus::default() } else { leaving.fading });
        let silent_share = if self.background.calm.is_empty() { tuning.cold_silent_share } else { tuning.silent_share };
        // The two counts are close to independent, so they add up.
        let together = (silent.errors() + fading.errors()) / std::f32::consts::SQRT_2;
        let errors =
            |surplus: Surplus, least| if surplus.share() >= least { surplus.errors().max(together) } else { 0.0 };
        (
            silent.share().max(fading.share()).min(1.0),
            errors(silent, silent_share).max(errors(fading, tuning.fading_share)),
        )
    }
}
