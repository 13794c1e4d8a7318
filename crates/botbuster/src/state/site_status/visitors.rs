//! Are the visitors being served? The answer rests on how their requests ended, and says so where none was seen.

use botbuster_core::detector::Verdict;
use botbuster_logs::handling::{Group, Outcome};

use super::SiteState;
use crate::incident::{ApplicationStatus, ByGroup, Condition, Incident, IncidentExt, Outcomes};
use crate::render::words::{self, outcomes, strain};
use crate::state::Status;
use crate::text::percent;

/// Visitors count as served while this share of their requests is, and as not served under this share.
const SERVED_SHARE: f64 = 0.95;
const UNSERVED_SHARE: f64 = 0.5;
/// The application is failing when this share of what it was given failed. One broken page is no outage.
const FAILING_SHARE: f64 = 0.3;
/// Fewer failures or refusals than this are those of any site.
const FEW: u64 = 3;
/// The cache is at work from this share of the requests.
const CACHED_SHARE: f64 = 0.1;
/// Refusals are news from this many, if they are most of the requests. A quiet site's scanners get some all day.
const MANY_REFUSALS: u64 = 20;

/// Those that nothing holds.
const VISITORS: [Group; 2] = [Group::EarlierVisitors, Group::Newcomers];
const VISITORS_AND_RULED_OUT: [Group; 3] = [Group::EarlierVisitors, Group::Newcomers, Group::RuledOut];

pub struct Visitors {
    pub state: SiteState,
    /// A word or a few, and the figures behind them.
    pub short: &'static str,
    pub lines: Vec<String>,
    /// `None` if there is nothing to say of them.
    pub headline: Option<String>,
    /// They suffer, or would but for the governor.
    pub is_pressing: bool,
    /// More than a few of the newcomers' requests are refused, and they may be people.
    pub are_newcomers_refused: bool,
    /// A rule that denies or limits everyone refuses more than a few of them.
    pub are_ruled_out: bool,
}

/// A state, a short answer and a headline.
type Finding = (SiteState, &'static str, Option<String>);

impl Visitors {
    /// `incident` is the one whose load is going on.
    pub fn of(status: &Status, incident: Option<&Incident>) -> Self {
        let (latest, earlier) = (&status.present.latest, &status.present.of_earlier_visitors);
        let (all, newcomers) = (latest.groups.everyone(), latest.groups[Group::Newcomers]);
        let application = status.applications.iter().max_by_key(|one| one.condition);
        let is_strained = status.is_strained();
        let may_be_people = !incident.is_some_and(|one| one.is_alarming() || one.is_scraping());
        let are_newcomers_refused = may_be_people && is_often_refused(newcomers);
        // What the earlier visitors met a while ago counts only as long as visitors are still being turned away.
        let is_turning_away = is_strained || latest.groups.of(&VISITORS).turned_away() > 0;
        let of_earlier = Some(earlier.groups[Group::EarlierVisitors]).filter(|one| is_turning_away && one.all() > 0);
        let is_a_crowd = incident.is_some_and(|one| one.verdict == Verdict::Crowd && !one.is_only_harmless());

        let (state, short, headline) = failing(all, application)
            .or_else(|| turning_away(status, of_earlier, are_newcomers_refused && is_a_crowd))
            .or_else(|| struggling(status, all, application))
            .unwrap_or_else(|| served(status, of_earlier, is_strained, are_newcomers_refused));

        let within = outcomes::within(latest.seconds);
        let speed = latest.load.mean_seconds().map(|mean| format!(" Responses took {}.", strain::seconds(mean)));
        let figures = match latest.load.requests {
            0 => "No request has been seen in the last minute.".into(),
            _ if all.all() == 0 => "The log does not say how requests were answered.".into(),
            _ => outcomes::sentence(all, &within) + &speed.unwrap_or_default(),
        };
        let of_application = application.and_then(|one| match one.condition {
            Condition::Failing => Some(strain::failing(one)),
            Condition::Slow => strain::speed(one),
            _ => None,
        });
        let from_earlier = format!("from earlier visitors {}", outcomes::within(earlier.seconds));
        let of_earlier = of_earlier.map(|requests| outcomes::sentence(requests, &from_earlier));
        // The governor sees an outage a moment before the record has it, whose figures are then from before the outage.
        let is_outdated = state == SiteState::Failing && all[Outcome::Failed] == 0 && all[Outcome::Served] > 0;
        let figures = Some(figures).filter(|_| !is_outdated);
        let lines = of_application.into_iter().chain(of_earlier).chain(figures).collect();
        let (is_pressing, are_ruled_out) = (state.harms_visitors() || is_strained, are_ruled_out(latest.groups));
        Self { state, short, lines, headline, is_pressing, are_newcomers_refused, are_ruled_out }
    }
}

fn by_share(served: u64, all: u64) -> &'static str {
    match served as f64 / all as f64 {
        SERVED_SHARE.. => "Yes",
        UNSERVED_SHARE.. => "Not all",
        _ => "No",
    }
}

fn is_often_refused(requests: Outcomes) -> bool {
    are_more_than_a_few(requests[Outcome::Refused], requests)
}

fn are_more_than_a_few(refusals: u64, among: Outcomes) -> bool {
    refusals >= FEW && among.share(refusals) > 1.0 - SERVED_SHARE
}

/// Our own refusals are no failures, and they do not dilute the application's.
fn failing(all: Outcomes, application: Option<&ApplicationStatus>) -> Option<Finding> {
    let (failed, answered) = (all[Outcome::Failed], all.answered());
    let is_shown =
        failed as f64 >= FAILING_SHARE * (failed + answered) as f64 && (failed >= FEW || (failed > 0 && answered == 0));
    let headline = match application {
        // A proxy that only observes lets a flood overload the application, which is not broken.
        Some(one) if one.is_observed && one.condition == Condition::Strained => return None,
        Some(one) if one.condition == Condition::Failing => "The application is failing.",
        Some(_) if is_shown => "The application is failing.",
        None if is_shown => "The site is failing.",
        _ => return None,
    };
    let short = match by_share(all[Outcome::Cached], failed + answered) {
        "Yes" => "From the cache",
        _ if by_share(answered, failed + answered) == "No" || failed < FEW => "No",
        _ => "Not all",
    };
    Some((SiteState::Failing, short, Some(headline.into())))
}

/// Only a rule for everyone surely hits the visitors. A narrower one may be holding a flood, however much it refuses.
fn are_ruled_out(groups: ByGroup) -> bool {
    are_more_than_a_few(groups[Group::RuledOut][Outcome::Refused], groups.of(&VISITORS_AND_RULED_OUT))
}

fn turning_away(status: &Status, of_earlier: Option<Outcomes>, is_a_crowd_refused: bool) -> Option<Finding> {
    let groups = status.present.latest.groups;
    let (refused, headline) = match of_earlier {
        _ if are_ruled_out(groups) => (groups.of(&VISITORS_AND_RULED_OUT), "Your own rules are turning visitors away."),
        Some(earlier) if is_often_refused(earlier) => (earlier, "Even earlier visitors are being turned away."),
        _ if is_a_crowd_refused => (groups[Group::Newcomers], "People are being turned away, for want of room."),
        _ => return None,
    };
    let short = if refused.share(refused[Outcome::Refused]) > UNSERVED_SHARE { "No" } else { "Not all" };
    Some((SiteState::TurningAway, short, Some(headline.into())))
}

fn struggling(status: &Status, all: Outcomes, application: Option<&ApplicationStatus>) -> Option<Finding> {
    let (failed, answered) = (all[Outcome::Failed], all.answered());
    let (short, headline) = match application.map(|one| (one.condition, one.is_observed)) {
        Some((Condition::Strained, true)) => {
            ("At risk", "Under strain, and only observing: nobody is protected.".into())
        }
        _ if failed >= FEW && by_share(answered, answered + failed) != "Yes" => {
            ("Not all", "Some requests are failing.".into())
        }
        Some((Condition::Slow, _)) => ("Slowly", "The application is slow.".into()),
        Some(_) => return None,
        // With no governor, only the detector knows how long answers usually take.
        None => ("Slowly", words::trouble_headline(&status.trouble().filter(words::is_slowness)?)),
    };
    Some((SiteState::Struggling, short, Some(headline)))
}

/// The visitors come to no harm, as far as is known.
fn served(status: &Status, of_earlier: Option<Outcomes>, is_strained: bool, are_newcomers_refused: bool) -> Finding {
    let groups = status.present.latest.groups;
    let (all, ruled) = (groups.everyone(), groups[Group::UnderOwnRules]);
    let others = groups.of(&VISITORS);
    let visitors = of_earlier.unwrap_or(others);
    // Only the operator knows whether a rule holds what it was meant to.
    let are_most_held = ruled.turned_away() >= MANY_REFUSALS && ruled.turned_away() > others.all();
    let short = match visitors.share(visitors[Outcome::Challenged]) {
        // Those that are turned away may all be bots, or not.
        _ if all.answered() == 0 || (is_strained && of_earlier.is_none() && others.turned_away() > 0) => "Not known",
        _ if are_newcomers_refused && of_earlier.is_none() => "Not known",
        _ if are_newcomers_refused => "Earlier ones are",
        _ if are_most_held && others.answered() == 0 => "Not known",
        _ if are_most_held => "Those that no rule holds are",
        share if share > 1.0 - SERVED_SHARE => "After a challenge",
        _ => "Yes",
    };
    let are_most_turned_away = all.turned_away() >= MANY_REFUSALS && 2 * all.turned_away() > all.all();
    let headline = match all.share(all[Outcome::Cached]) {
        _ if is_strained => "Under strain: your own visitors are being served first.".into(),
        share @ CACHED_SHARE.. => format!("Under load: the cache answers {} of the requests.", percent(share)),
        _ if are_most_turned_away || are_newcomers_refused => {
            format!("{} of the requests are being challenged or refused.", percent(all.share(all.turned_away())))
        }
        _ => return (SiteState::Well, short, None),
    };
    (SiteState::UnderLoad, short, Some(headline))
}
