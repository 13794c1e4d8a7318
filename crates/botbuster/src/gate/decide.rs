//! Says what is to be done with one request.

use std::net::IpAddr;

use ahash::AHashMap;
use botbuster_core::Client;
use xxhash_rust::xxh3::xxh3_128;

use super::budget::{Budget, Limit};
use super::challenged::Challenged;
use super::lists::{Held, Hold, Lists};
use super::pass::{Signer, Ticket};
use super::passes::{Passes, Use};
use super::visit::{CONTINUE_PATH, Visit};
use crate::policy::claims_to_be_search_engine;
use crate::policy::holds::HEADROOM;
use crate::state::{GateCounts, Regulars};

/// What cannot take a challenge may send at least this many requests a second.
const LEAST_RATE: f64 = 1.0;
/// Newcomers that have passed may also send this share of the site's usual load, and at least this many requests a second.
const NEWCOMERS_SHARE: f64 = 0.75;
const NEWCOMERS_RATE: f64 = 3.0;
/// What a stylesheet or a picture costs of that, in requests.
const STATIC_COST: f64 = 0.1;
/// Requests a second for the open paths, from clients that would be held.
const OPEN_RATE: f64 = 10.0;
/// Browsers that cannot solve a challenge are let by at this rate, each for this many seconds.
const WAIVERS: Limit = Limit { per_second: 0.2, burst: 20.0 };
const WAIVER_S: i64 = 1800;
/// Bans and look-ups that may wait for the store. More are dropped, and come up again.
const MAX_WAITING: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Let it by.
    Go,
    Banned,
    Challenge,
    /// Its budget is spent.
    Busy,
    /// It asked to be let by without solving, and now is.
    Waived,
}

/// Who shares a budget.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Share {
    OpenPaths,
    Waivers,
    /// Those that cannot take a challenge. The site's earlier visitors have a budget apart.
    Unchallenged {
        hold: Hold,
        are_regulars: bool,
    },
    Newcomers(Hold),
}

/// What a decision reads.
pub struct Known<'a> {
    pub lists: &'a Lists,
    pub signer: &'a Signer,
    pub regulars: &'a Regulars,
    pub open_paths: &'a [String],
    /// Seconds since 1970.
    pub now: f64,
}

/// What the gate has seen.
pub struct Memory {
    pub passes: Passes,
    pub challenged: Challenged,
    budgets: AHashMap<Share, Budget>,
    pub counts: GateCounts,
    /// Clients that have ignored too many challenges.
    pub to_ban: Vec<Client>,
    /// Clients that were held and say that they are a search engine.
    pub claimants: Vec<(Client, IpAddr)>,
}

impl Memory {
    pub fn new() -> Self {
        let (budgets, counts, to_ban, claimants) = Default::default();
        Self { passes: Passes::new(), challenged: Challenged::new(), budgets, counts, to_ban, claimants }
    }

    pub fn decide(&mut self, visit: &Visit<'_>, known: &Known<'_>) -> Answer {
        let answer = self.answer(visit, known);
        self.counts.refused += u64::from(answer == Answer::Banned);
        self.counts.limited += u64::from(answer == Answer::Busy);
        self.counts.given += u64::from(answer == Answer::Challenge);
        answer
    }

    /// Forgets the budgets of rules that are gone.
    pub fn keep_budgets(&mut self, is_in_force: impl Fn(u32) -> bool) {
        self.budgets.retain(|share, _| match *share {
            Share::Unchallenged { hold: Hold::Rule(id), .. } | Share::Newcomers(Hold::Rule(id)) => is_in_force(id),
            _ => true,
        });
    }

    fn answer(&mut self, visit: &Visit<'_>, known: &Known<'_>) -> Answer {
        let (Known { lists, signer, .. }, now) = (known, known.now as i64);
        let (is_banned, held) = (lists.is_banned(&visit.client), lists.held(visit, now));
        if visit.path() == CONTINUE_PATH.as_bytes() && !is_banned {
            return self.waive(visit, known);
        }
        let pass = || visit.cookies.iter().find_map(|cookie| signer.pass(cookie, visit.agent, now));
        let pass = (held.is_some() || lists.situation.in_doubt.is_some()).then(pass).flatten();
        if let Some(pass) = pass {
            let matches_rule = held.is_some_and(|held| held.hold != Hold::Suspects);
            self.passes.follow(pass, visit, matches_rule, known.now);
        }
        if (!is_banned && held.is_none()) || lists.is_allowed(&visit.client) {
            return Answer::Go;
        }
        if visit.is_among(known.open_paths) {
            return self.within(Share::OpenPaths, 1.0, Limit::shared(OPEN_RATE), known);
        }
        match held {
            Some(held) if !is_banned => self.answer_held(visit, held, pass, known),
            _ => Answer::Banned,
        }
    }

    fn answer_held(&mut self, visit: &Visit<'_>, held: Held, pass: Option<Ticket>, known: &Known<'_>) -> Answer {
        let situation = known.lists.situation;
        let is_regular = known.regulars.came_before(&visit.client, situation.onset);
        let calm_budget = (HEADROOM * held.calm_rate).max(LEAST_RATE);
        if self.admits(visit, pass, known) {
            let cost = if visit.is_static() && held.hold == Hold::Suspects { STATIC_COST } else { 1.0 };
            let limit = Limit::shared(calm_budget.max(NEWCOMERS_SHARE * situation.usual_rate).max(NEWCOMERS_RATE));
            return if is_regular || held.is_by_hand {
                Answer::Go
            } else {
                self.within(Share::Newcomers(held.hold), cost, limit, known)
            };
        }
        // The claim spares nobody. It only starts the look-up that can.
        let is_claimant = claims_to_be_search_engine(visit.agent);
        if is_claimant && self.claimants.len() < MAX_WAITING {
            self.claimants.push((visit.client.clone(), visit.address));
        }
        if !visit.is_page || is_claimant {
            let share = Share::Unchallenged { hold: held.hold, are_regulars: is_regular };
            return self.within(share, 1.0, Limit::shared(calm_budget), known);
        }
        // Another site must not get its visitors banned here, by sending them to pages that they never see.
        let is_ban = !visit.is_cross_site && self.challenged.count(&visit.client, known.now as i64);
        if is_ban && !situation.has_carriers && self.to_ban.len() < MAX_WAITING {
            self.to_ban.push(visit.client.clone());
        }
        Answer::Challenge
    }

    /// Whether `pass`, or else a waiver for the address, is good for this request.
    fn admits(&mut self, visit: &Visit<'_>, pass: Option<Ticket>, known: &Known<'_>) -> bool {
        // A waiver has a budget as a pass does.
        let waiver = || {
            let until = self.challenged.waiver(&visit.client, known.now as i64)?;
            let id = xxh3_128(format!("{} {until}", visit.client).as_bytes());
            Some(Ticket { id, holder: known.signer.holder(&visit.client), issued: until - WAIVER_S })
        };
        let Some(ticket) = pass.or_else(waiver) else { return false };
        let holder = known.signer.holder(&visit.client);
        let used = self.passes.spend(ticket, holder, visit, known.lists.situation.in_doubt, known.now);
        self.counts.passed += u64::from(used == Use::First);
        if used != Use::Refused {
            self.challenged.note_pass(&visit.client);
        }
        used != Use::Refused
    }

    /// Lets a browser by that was shown a challenge and cannot solve it, as far as the budget goes.
    fn waive(&mut self, visit: &Visit<'_>, known: &Known<'_>) -> Answer {
        let now = known.now as i64;
        let ticket = visit.parameter("challenge").and_then(|text| known.signer.ticket(&text, visit.agent, now));
        // With an old or a foreign form it is only sent back, to be challenged afresh.
        let is_its_own = ticket.is_some_and(|ticket| ticket.holder == known.signer.holder(&visit.client));
        if is_its_own && self.challenged.waiver(&visit.client, now).is_none() {
            if self.within(Share::Waivers, 1.0, WAIVERS, known) == Answer::Busy {
                return Answer::Busy;
            }
            self.challenged.waive(&visit.client, now + WAIVER_S);
        }
        Answer::Waived
    }

    fn within(&mut self, share: Share, cost: f64, limit: Limit, known: &Known<'_>) -> Answer {
        if self.budgets.entry(share).or_default().spend(cost, limit, known.now) { Answer::Go } else { Answer::Busy }
    }
}
