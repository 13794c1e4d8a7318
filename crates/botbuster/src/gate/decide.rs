//! Says what is to be done with one request, as far as bans, holds and passes go. The governor has its say afterwards.

use botbuster_core::governor::Standing;
use xxhash_rust::xxh3::xxh3_128;

use super::Settings;
use super::answer::Answer;
use super::lists::{Ban, Cause, Favour, Held, Hold, Lists, Matched};
use super::memory::{Clients, Memory, Share};
use super::pass::{Signer, Ticket};
use super::passes::Use;
use super::rules::Force;
use super::visit::Visit;
use crate::policy::budget::Limit;
use crate::policy::claims_to_be_search_engine;
use crate::policy::holds::HEADROOM;
use crate::policy::rules::{Action, SiteRule};
use crate::shards::{SHARDS, locked};
use crate::state::Regulars;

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
/// Bans and look-ups that may wait for the store, in each shard. More are dropped, and come up again.
const MAX_WAITING: usize = 10_000 / SHARDS;

/// What the governor is told of a request that the gate lets by.
#[derive(Clone, Copy)]
pub struct Clearance {
    pub standing: Standing,
    pub has_pass: bool,
}

/// Whether a governor comes after the gate. Where one does, it takes the place of fixed budgets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Governing {
    No,
    Calm,
    Strained,
}

/// What a decision reads.
pub struct Known<'a> {
    pub lists: &'a Lists,
    /// For what all clients share.
    pub memory: &'a Memory,
    pub signer: &'a Signer,
    pub regulars: &'a Regulars,
    pub settings: &'a Settings,
    pub governing: Governing,
    /// Seconds since 1970.
    pub now: f64,
}

/// What the lists say of one request.
pub struct Listed<'a> {
    ban: Option<Ban>,
    matched: Matched<'a>,
}

impl<'a> Known<'a> {
    /// This is the costly part of a decision, and takes no lock.
    pub fn look_up(&self, visit: &Visit<'_>) -> Listed<'a> {
        let (lists, now) = (self.lists, self.now as i64);
        Listed { ban: lists.ban(&visit.client, now), matched: lists.matched(visit, self.is_strained(), now) }
    }

    fn spend(&self, share: Share, cost: f64, limit: Limit) -> Result<(), Answer> {
        let has_room = locked(&self.memory.budgets).entry(share).or_default().spend(cost, limit, self.now);
        if has_room { Ok(()) } else { Err(Answer::Busy) }
    }

    /// Spends one request of an allowance's or a limit's budget, if it has one.
    fn has_budget(&self, rule: &SiteRule) -> bool {
        rule.limit().is_none_or(|limit| self.spend(Share::All(rule.id), 1.0, limit).is_ok())
    }

    /// Where no governor can tell, the site counts as strained during a flood.
    fn is_strained(&self) -> bool {
        let situation = self.lists.situation;
        match self.governing {
            Governing::No => situation.is_attack || situation.in_doubt.is_some(),
            governing => governing == Governing::Strained,
        }
    }
}

impl Clients {
    /// Counts an answer, the governor's too. Only a challenge to one that `is_held` can lead to a ban.
    pub fn note(&mut self, visit: &Visit<'_>, answer: Answer, is_held: bool, lists: &Lists, now: i64) {
        self.counts.refused += u64::from(matches!(answer, Answer::Banned | Answer::Denied));
        self.counts.limited += u64::from(answer == Answer::Busy);
        self.counts.given += u64::from(answer == Answer::Challenge);
        if answer == Answer::Challenge && is_held {
            let is_ban = self.challenged.count(&visit.client, visit.is_surely_seen, now);
            if is_ban && !lists.situation.has_carriers && self.to_ban.len() < MAX_WAITING {
                self.to_ban.push(visit.client.clone());
            }
        }
    }

    /// The operator's rules have the first word and the last. docs/rules.md gives the order, and the reasons for it.
    pub fn decide(
        &mut self,
        visit: &Visit<'_>,
        Listed { ban, matched }: Listed<'_>,
        known: &Known<'_>,
    ) -> Result<Clearance, Answer> {
        let (lists, now) = (known.lists, known.now as i64);
        if ban.is_none()
            && let Some(challenge) = visit.waived_challenge()
        {
            return Err(self.waive(visit, &challenge, known));
        }
        // An address cannot be forged, so an allowance for it outranks all but the operator's ban of it.
        let allowances =
            |are_forgeable| matched.with(Action::Allow).filter(move |rule| rule.is_forgeable() == are_forgeable);
        if ban.is_none_or(|ban| ban.cause != Cause::Operator) && allowances(false).any(|rule| known.has_budget(rule)) {
            return Ok(Clearance { standing: Standing::Exempt, has_pass: false });
        }
        if matched.with(Action::Deny).next().is_some() {
            return Err(Answer::Denied);
        }
        let is_allowed = ban.is_none() && allowances(true).any(|rule| known.has_budget(rule));
        let held = lists.held(visit, &matched, now).filter(|_| !is_allowed);
        let clearance = self.decide_by_holds(visit, ban.is_some(), held, known)?;
        match clearance.standing {
            Standing::Ordinary if is_allowed => Ok(Clearance { standing: Standing::OpenPath, ..clearance }),
            standing if is_allowed || standing == Standing::Exempt => Ok(clearance),
            // Limits come last, so that what is turned away anyway spends none of their budgets.
            _ if matched.with(Action::Limit).all(|rule| known.has_budget(rule)) => Ok(clearance),
            _ => Err(Answer::Busy),
        }
    }

    fn decide_by_holds(
        &mut self,
        visit: &Visit<'_>,
        is_banned: bool,
        held: Option<Held>,
        known: &Known<'_>,
    ) -> Result<Clearance, Answer> {
        let (Known { lists, signer, settings, governing, .. }, now) = (known, known.now as i64);
        let needs_pass = held.is_some() || *governing == Governing::Strained;
        let pass =
            || visit.cookies.iter().find_map(|cookie| signer.pass(cookie, visit.agent, settings.difficulty, now));
        let pass = (needs_pass || lists.situation.in_doubt.is_some()).then(pass).flatten();
        if let Some(pass) = pass {
            let matches_rule = held.is_some_and(|held| held.hold != Hold::Suspects);
            locked(&known.memory.passes).follow(pass, visit, matches_rule, known.now);
        }
        let without_pass = |standing| Ok(Clearance { standing, has_pass: false });
        match lists.favour(&visit.client) {
            Some(Favour::Allowed) => return without_pass(Standing::Exempt),
            Some(Favour::SearchEngine) => return without_pass(Standing::SearchEngine),
            Some(Favour::Pardoned) => return Ok(Clearance { standing: Standing::Ordinary, has_pass: true }),
            Some(Favour::Inside)
                if !is_banned
                    && *governing != Governing::No
                    && locked(&known.memory.health_checks).is_one(visit, known.now) =>
            {
                return without_pass(Standing::Exempt);
            }
            _ => {}
        }
        if visit.is_among(&settings.open_paths) {
            let has_budget = held.is_some_and(|held| held.force != Force::UnderStrain) && *governing == Governing::No;
            if is_banned || has_budget {
                known.spend(Share::OpenPaths, 1.0, Limit::shared(OPEN_RATE))?;
            }
            return without_pass(if is_banned { Standing::Suspect } else { Standing::OpenPath });
        }
        if is_banned {
            return Err(Answer::Banned);
        }
        let has_pass = needs_pass && self.admits(visit, pass, known);
        // The claim spares nobody. It only starts the look-up that can.
        if needs_pass && !has_pass && claims_to_be_search_engine(visit.agent) && self.claimants.len() < MAX_WAITING {
            self.claimants.push((visit.client.clone(), visit.address));
        }
        let standing = match held {
            Some(held) => self.decide_held(visit, held, has_pass, known)?,
            None => Standing::Ordinary,
        };
        if visit.is_page {
            self.readers.note_page(&visit.client, now);
        }
        Ok(Clearance { standing, has_pass })
    }

    fn decide_held(
        &mut self,
        visit: &Visit<'_>,
        held: Held,
        has_pass: bool,
        known: &Known<'_>,
    ) -> Result<Standing, Answer> {
        let (situation, is_governed) = (known.lists.situation, known.governing != Governing::No);
        let must_pass = match held.force {
            Force::UnderStrain => return Ok(Standing::Matched),
            // A doubt harms nobody while the application has room.
            Force::Verdict => !is_governed || situation.is_attack,
            Force::Adopted | Force::ByHand(_) => true,
        };
        if must_pass && !has_pass && visit.can_be_challenged() {
            return Err(Answer::Challenge);
        }
        // The operator's budget holds under a governor too.
        match (held.force, has_pass) {
            (Force::Verdict, _) if is_governed => {}
            (Force::Verdict, true) => self.spend_newcomer(visit, held, known)?,
            (_, true) => {}
            (_, false) => self.spend_unchallenged(visit, held, known)?,
        }
        Ok(match (held.force, held.hold) {
            // Whoever is within the budget of the operator's own rule is as good as anyone.
            (Force::ByHand(_), _) => Standing::Ordinary,
            (_, Hold::Suspects) => Standing::Suspect,
            (_, Hold::Rule(_)) => Standing::Matched,
        })
    }

    /// Charges one that has passed, unless it came before the incident.
    fn spend_newcomer(&mut self, visit: &Visit<'_>, held: Held, known: &Known<'_>) -> Result<(), Answer> {
        let situation = known.lists.situation;
        if known.regulars.came_before(&visit.client, situation.onset) {
            return Ok(());
        }
        let cost = if visit.is_static() && held.hold == Hold::Suspects { STATIC_COST } else { 1.0 };
        let rate = (HEADROOM * held.calm_rate).max(NEWCOMERS_SHARE * situation.usual_rate).max(NEWCOMERS_RATE);
        known.spend(Share::Newcomers(held.hold), cost, Limit::shared(rate))
    }

    /// Charges what cannot take a challenge. A rule leaves each earlier visitor a share of its own.
    fn spend_unchallenged(&mut self, visit: &Visit<'_>, held: Held, known: &Known<'_>) -> Result<(), Answer> {
        let since = match held.force {
            Force::ByHand(added) => known.lists.situation.onset.or(Some(added)),
            // A lasting scraper came earlier too.
            Force::Adopted => None,
            _ => known.lists.situation.onset,
        };
        let are_regulars = known.regulars.came_before(&visit.client, since)
            || since.is_some_and(|since| self.readers.came_by(&visit.client, since));
        if are_regulars && held.hold != Hold::Suspects && self.readers.spend(&visit.client, known.now) {
            return Ok(());
        }
        let limit = Limit::shared((HEADROOM * held.calm_rate).max(LEAST_RATE));
        known.spend(Share::Unchallenged { hold: held.hold, are_regulars }, 1.0, limit)
    }

    /// Whether `pass`, or else a waiver for the address, is good for this request.
    fn admits(&mut self, visit: &Visit<'_>, pass: Option<Ticket>, known: &Known<'_>) -> bool {
        // These have a budget as a pass does.
        let by_address = || {
            // A form from another site comes without the cookie.
            let lacks_cookie = visit.is_page && visit.has_form() && self.challenged.has_passed(&visit.client);
            let until = self.challenged.waiver(&visit.client, known.now as i64).or(lacks_cookie.then_some(0))?;
            let id = xxh3_128(format!("{} {until}", visit.client).as_bytes());
            Some(Ticket { id, holder: known.signer.holder(&visit.client), issued: until - WAIVER_S })
        };
        let Some(ticket) = pass.or_else(by_address) else { return false };
        let holder = known.signer.holder(&visit.client);
        let used = locked(&known.memory.passes).spend(ticket, holder, visit, known.lists.situation.in_doubt, known.now);
        self.counts.passed += u64::from(used == Use::First);
        if used != Use::Refused {
            self.challenged.note_pass(&visit.client);
            self.outcomes.pass(&visit.client);
        }
        used != Use::Refused
    }

    /// Lets a browser by that was shown a challenge and cannot solve it, as far as the budget goes.
    fn waive(&mut self, visit: &Visit<'_>, challenge: &str, known: &Known<'_>) -> Answer {
        let now = known.now as i64;
        // With an old or a foreign form it is only sent back, to be challenged afresh.
        let ticket = known.signer.ticket(challenge, visit.agent, now);
        let is_its_own = ticket.is_some_and(|ticket| ticket.holder == known.signer.holder(&visit.client));
        if is_its_own && self.challenged.waiver(&visit.client, now).is_none() {
            if let Err(busy) = known.spend(Share::Waivers, 1.0, WAIVERS) {
                return busy;
            }
            self.challenged.waive(&visit.client, now + WAIVER_S);
        }
        Answer::Waived
    }
}
