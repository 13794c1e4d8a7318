//! Who takes the server's time? This needs no surge and no calm past, so it finds the scraper that has always been there.
//!
//! Each sampled request is noted with the context of its client. Those of clients that fetch a page's assets are the
//! visitors'. The rest are divided among a few senders, each described by a rule that would spare the visitors.

mod history;
mod pulse;
mod search;

use std::collections::VecDeque;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::evidence::Finding;
use super::policy::senders::{self, SenderFindings};
use super::report::{Accounts, Sender};
use super::rules::{self, Choice, Owners, agents};
use super::surge::{Load, distress};
use super::terms::Behaviour;
use super::traffic::samples::ClientContext;
use super::traffic::{SLOT_S, Sample, Samples, Traffic, WINDOW_S};
use super::tuning::Tuning;
use crate::request::Matcher;
use crate::{Client, Selector, Trait};
use history::History;
use pulse::{Pulse, WARM_UP_S};
use search::{Search, Visitors};

/// A report has at most this many senders with rules, each with at least this share.
const REPORTED: usize = 5;
const REPORTED_SHARE: f64 = 0.04;
/// Scrapers that are remembered, and that one search may find.
const MAX_KNOWN: usize = 16;
const FOUND_AT_ONCE: usize = 3;
/// Fewer samples than this show no shares.
const TELLING: usize = 30;
/// A sender that is watched has been looked at again within this many seconds.
const WATCH_S: u32 = 30;

#[derive(Default, Serialize, Deserialize)]
pub struct Accountant {
    history: History,
    pulse: Pulse,
    /// The scrapers that have been found, the latest last.
    known: VecDeque<(Selector, Sender)>,
    /// Those that the operator has called a crowd.
    pardoned: VecDeque<Selector>,
    /// When the policy last had a sender watched that may prove to be a scraper.
    #[serde(default)]
    watched: Option<u32>,
    #[serde(skip)]
    agents: agents::Seen,
}

/// A sender that takes much of the time, with the rule that would describe it.
pub struct Found<'a> {
    pub choice: Choice,
    pub sender: Sender,
    pub findings: SenderFindings,
    /// Its requests in `seconds`.
    pub samples: Vec<&'a Sample>,
    pub seconds: Range<u32>,
    /// It was found before, and has come back.
    pub has_returned: bool,
}

/// What the accounts are drawn up from.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub traffic: &'a Traffic,
    pub load: &'a Load,
    pub owners: Option<&'a Owners>,
    pub tuning: &'static Tuning,
    pub now: u32,
}

impl Accountant {
    /// Notes the context of the samples whose pages have had the time to load. `is_explained` is asked of each that may
    /// be a scraper's.
    pub fn note_samples(&mut self, traffic: &mut Traffic, until: u32, mut is_explained: impl FnMut(&Sample) -> bool) {
        let Traffic { samples, roster, .. } = traffic;
        let first = samples.recent.iter().rposition(|sample| sample.context.is_some()).map_or(0, |last| last + 1);
        for sample in samples
            .recent
            .range_mut(first..)
            .take_while(|sample| !(until..until + 2 * SLOT_S).contains(&sample.event.time))
        {
            let context = roster
                .get(&sample.client)
                .map_or(ClientContext::default(), |record| ClientContext::of(sample.event, &record));
            let is_crawler = self.agents.is_crawler(sample.text.get(Trait::Agent));
            sample.context = Some(ClientContext { is_crawler, ..context });
            self.history.offer(sample);
            let may_be_a_scrapers =
                !sample.is_a_browsers() || (sample.is_a_stray_browsers() && !sample.event.is_asset());
            if may_be_a_scrapers && !is_explained(sample) {
                self.pulse.add(sample.event.time, sample.text.weight.into(), sample.cost());
            }
        }
    }

    /// Lets `note` bring up to date what is known of the clients of the samples since the time `since`.
    pub fn revise(&mut self, samples: &mut Samples, since: u32, note: impl Fn(&Client, &mut ClientContext)) {
        for sample in self.history.samples_mut().chain(&mut samples.recent).filter(|sample| sample.event.time >= since)
        {
            sample.context.iter_mut().for_each(|context| note(&sample.client, context));
        }
    }

    /// The senders for the policy to decide on now. Clients that are `held`, and the requests of rules `in_force`, are left out.
    /// Each rule comes with the share of the visitors that it matches.
    pub fn find_senders<'a>(
        &mut self,
        inputs: Inputs<'a>,
        in_force: &[(&Matcher, f64)],
        is_held: impl Fn(&Client) -> bool,
    ) -> Vec<Found<'a>> {
        let Inputs { traffic, load, owners, tuning, now } = inputs;
        let distress = &load.distress;
        let began = traffic.began.unwrap_or(now);
        let Some(seconds) =
            self.pulse.due(began, now.saturating_sub(SLOT_S), distress.level > 0.0, tuning.senders.min_rate)
        else {
            return Vec::new();
        };
        let is_small_burst = load.is_small_burst(&traffic.samples, seconds.start, now, tuning);
        let pardoned: Vec<Matcher> = self.pardoned.iter().filter_map(|selector| selector.compile().ok()).collect();
        let is_free = |sample: &&Sample| {
            !in_force.iter().map(|&(rule, _)| rule).chain(&pardoned).any(|rule| rules::matches(rule, sample))
        };
        let recent = traffic
            .samples
            .all()
            .filter(|sample| sample.context.is_some() && (seconds.start..now).contains(&sample.event.time));
        let mut recent: Vec<&Sample> = recent.filter(is_free).collect();
        let total = recent.iter().filter(|sample| sample.event.time < seconds.end).map(|sample| sample.cost()).sum();
        recent.retain(|sample| !is_held(&sample.client));
        let is_timely = |sample: &&Sample| seconds.contains(&sample.event.time);
        let visitors = Visitors::among(traffic.samples.all());
        let spent: f64 = in_force.iter().map(|&(_, share)| share).sum();
        let budget =
            (senders::budget(tuning.senders.healthy_budget_share, distress.level, tuning) - spent).max(f64::EPSILON);
        let search = Search {
            samples: recent.iter().copied().filter(is_timely).collect(),
            total,
            visitors: &visitors,
            budget,
            owners,
            tuning,
        };

        let describe = |choice: Choice| {
            let evidence: Vec<&Sample> =
                recent.extract_if(.., |sample| rules::matches(&choice.matcher, sample)).collect();
            let samples: Vec<&Sample> = evidence.iter().copied().filter(is_timely).collect();
            (search.describe(choice.words.clone(), &samples, &evidence), choice, samples)
        };
        let mut choices = search.rules(FOUND_AT_ONCE, tuning.senders.rival_share);
        let is_unclaimed = |sample: &&Sample| !choices.iter().any(|choice| rules::matches(&choice.matcher, sample));
        choices.extend(search.rule_for_browsers(&Vec::from_iter(search.samples.iter().copied().filter(is_unclaimed))));
        let senders: Vec<_> = choices.into_iter().map(describe).collect();
        let is_rival = |sender: &Sender| {
            sender.behaviour == Behaviour::Bots && !sender.crawler.as_deref().is_some_and(agents::is_search_engine)
        };
        let bots_share = |sender: &Sender| if is_rival(sender) { sender.share } else { 0.0 };
        let all_bots: f64 = senders.iter().map(|(sender, ..)| bots_share(sender)).sum();
        // What is there as soon as it can be seen was there from the log's start.
        let onset = if seconds.start <= began + WARM_UP_S + SLOT_S { began } else { seconds.start };
        let mut found = Vec::new();
        for (sender, choice, samples) in senders {
            let requests = sender.requests as f64;
            let findings = SenderFindings {
                found: sender.findings.clone(),
                share: sender.share / (1.0 - all_bots + bots_share(&sender)),
                rate: requests / seconds.len() as f64,
                pages: search.page_cost().map_or(requests, |page| sender.share * total / page),
                came_with_the_trouble: distress.trouble(seconds.start, now).is_some_and(|trouble| {
                    trouble.since.abs_diff(seconds.start.into()) <= tuning.senders.coincident_s.into()
                }),
                is_new: seconds.start > began + WINDOW_S / 2,
                is_small_burst,
                is_by_route: choice.selector.pattern(Trait::Target).is_some(),
                age_s: now - onset,
                may_be_search_engine: search::may_be_search_engine(&sender, &samples),
                only_reads: rules::share(&samples, |_, one| matches!(one.text.get(Trait::Method), b"GET" | b"HEAD"))
                    > 0.5,
            };
            found.push(Found { choice, sender, findings, samples, seconds: seconds.clone(), has_returned: false });
        }
        found
    }

    pub fn search_again_soon(&mut self) {
        self.pulse.search_again_soon();
    }

    pub fn watch(&mut self, now: u32) {
        self.watched = Some(now);
        self.search_again_soon();
    }

    /// Whether the latest search found bots that take most of the time, and have no rule yet.
    pub fn is_watching(&self, now: u32) -> bool {
        self.watched.is_some_and(|watched| now.abs_diff(watched) <= WATCH_S)
    }

    /// Notes a sender that has been given a rule. Returns whether it was known.
    pub fn remember(&mut self, selector: &Selector, sender: &Sender) -> bool {
        let earlier =
            self.known.iter().position(|(known, _)| known == selector).and_then(|place| self.known.remove(place));
        self.known.push_back((selector.clone(), sender.clone()));
        self.known.drain(..self.known.len().saturating_sub(MAX_KNOWN));
        earlier.is_some()
    }

    pub fn pardon(&mut self, selector: Selector) {
        self.known.retain(|(known, _)| *known != selector);
        self.pardoned.push_back(selector);
        self.pardoned.drain(..self.pardoned.len().saturating_sub(MAX_KNOWN));
    }

    pub fn take_pardon_back(&mut self, selector: &Selector, sender: &Sender) {
        self.pardoned.retain(|pardoned| pardoned != selector);
        self.remember(selector, sender);
    }

    pub fn of_whole_log(&self, inputs: Inputs<'_>) -> Accounts {
        let samples = self.history.samples();
        self.divide(samples.iter().collect(), &Visitors::among(samples.iter()), 0, inputs)
    }

    /// A flood that has `stopped` is left out, once there is enough to tell of the time since.
    pub fn of_last_minutes(&self, stopped: Option<u32>, inputs: Inputs<'_>) -> Accounts {
        let (all, since) = (inputs.traffic.samples.all(), inputs.now.saturating_sub(WINDOW_S));
        let after = |time| Vec::from_iter(all.clone().filter(|one| one.context.is_some() && one.event.time >= time));
        let samples = stopped.map(|stopped| after(since.max(stopped + 1))).filter(|samples| samples.len() >= TELLING);
        self.divide(samples.unwrap_or_else(|| after(since)), &Visitors::among(all.clone()), since, inputs)
    }

    fn divide(&self, mut left: Vec<&Sample>, visitors: &Visitors<'_>, since: u32, inputs: Inputs<'_>) -> Accounts {
        let Inputs { load, owners, tuning, now, .. } = inputs;
        let is_timed = |sample: &Sample| sample.text.seconds.is_some() || sample.text.was_kept_from_the_application();
        let has_times = rules::share(&left, |_, sample| is_timed(sample)) > 0.5;
        let (total, budget) = (left.iter().map(|sample| sample.cost()).sum(), tuning.senders.healthy_budget_share);
        let mut search = Search { samples: left.clone(), total, visitors, budget, owners, tuning };
        let (mut senders, mut people) = (Vec::new(), Vec::new());
        let banned: Vec<&Sample> =
            left.extract_if(.., |sample| sample.context.is_some_and(|context| context.is_banned)).collect();
        let sender = search.describe("Requests from addresses that were banned".into(), &banned, &[]);
        senders.push(Sender { behaviour: Behaviour::Bots, findings: Vec::new(), ..sender });
        for (selector, known) in &self.known {
            let Ok(matcher) = selector.compile() else { continue };
            let samples =
                take_matching(&matcher, known.findings.contains(&Finding::Stray), &mut left, REPORTED_SHARE * total);
            let Sender { share, requests, .. } = search.describe(String::new(), &samples, &[]);
            senders.push(Sender { share, requests, ..known.clone() });
        }
        let suspects: Vec<&Sample> = left
            .extract_if(.., |sample| sample.context.is_some_and(|context| context.suspected_in.is_some()))
            .collect();
        let sender = search.describe("Requests from suspects".into(), &suspects, &[]);
        senders.push(Sender { behaviour: Behaviour::Unclear, findings: Vec::new(), ..sender });
        search.samples = left.clone();
        let mut groups: Vec<(String, Vec<&Sample>)> = Vec::new();
        for choice in search.rules(REPORTED, REPORTED_SHARE) {
            groups.push((choice.words, take_matching(&choice.matcher, false, &mut left, 0.0)));
        }
        if let Some(choice) = search.rule_for_browsers(&left) {
            groups.push((choice.words, take_matching(&choice.matcher, true, &mut left, 0.0)));
        }
        let (browsers, others) = left.into_iter().partition(|sample| sample.is_a_browsers());
        groups.extend([("Browsers that load whole pages".into(), browsers), ("All other requests".into(), others)]);
        for (words, samples) in groups {
            let sender = search.describe(words, &samples, &samples);
            people.extend(samples.into_iter().filter(|_| sender.behaviour == Behaviour::People));
            senders.push(sender);
        }
        senders.retain(|sender| sender.requests > 0);
        senders.sort_by(|a, b| b.share.total_cmp(&a.share));
        let service = distress::service(people.iter().map(|&sample| (sample, sample.text.weight.into())));
        Accounts {
            has_times,
            senders,
            visitors: (!people.is_empty()).then_some(service),
            trouble: load.distress.trouble(since, now),
        }
    }
}

/// Takes the requests that match out of `left`, if they cost at least `least`. Visitors that a rule matches stay visitors:
/// all browsers, or if the rule `is_for_browsers`, those that read known pages.
fn take_matching<'a>(
    matcher: &Matcher,
    is_for_browsers: bool,
    left: &mut Vec<&'a Sample>,
    least: f64,
) -> Vec<&'a Sample> {
    let is_a_visitors = |one: &Sample| if is_for_browsers { one.is_a_readers() } else { one.is_a_browsers() };
    let (taken, rest): (Vec<&Sample>, Vec<&Sample>) =
        left.iter().partition(|one| !is_a_visitors(one) && rules::matches(matcher, one));
    if taken.iter().map(|sample| sample.cost()).sum::<f64>() < least {
        return Vec::new();
    }
    *left = rest;
    taken
}
