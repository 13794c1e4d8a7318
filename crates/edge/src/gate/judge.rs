//! The two steps that the proxy and the gate's protocol share: decide, and admit.

use std::sync::Arc;

use botbuster_access::{
    Action, BanCause, Budget, Charge, Decision, Exemption, Facts, Listing, Load, Origin, Priority, Reason, Rule,
    Ruling, Site, TokenBucket, Visitor, WaiverRequest, claims_to_be_search_engine, decide,
};
use botbuster_core::Trait;
use botbuster_core::governor::{self, Credential};
use botbuster_logs::handling::{Group, Handling, Outcome};
use hyper::HeaderMap;
use xxhash_rust::xxh3::xxh3_128;

use super::lists::{Lists, Settled};
use super::tallies::refer;
use super::{Gate, Shard};
use crate::admission::{Application, Permit};
use crate::clock::seconds;
use crate::tls::Ja4;
use crate::visit::Visit;
use crate::visitors::{Ticket, Use};

/// A browser that cannot solve its challenge is let by for this many seconds.
const WAIVER_S: i64 = 1800;

/// A ruling, with what else the governor ranks by.
#[derive(Clone, Copy)]
pub struct Decided {
    pub ruling: Ruling,
    has_pass: bool,
    credential: Option<Credential>,
    /// It repeats a request that we have refused.
    is_retry: bool,
    /// It has a pass, whether or not it needed one.
    shows_pass: bool,
    /// Its handshake is not that of the browser which it claims to be.
    is_belied: bool,
    group: Group,
}

impl Gate {
    /// Gathers the facts, has them decided, and takes from the budgets what the request costs.
    pub(crate) fn decide(&self, visit: &Visit, headers: &HeaderMap, application: Option<&Arc<Application>>) -> Decided {
        let (lists, now) = (&*self.lists.read(), seconds());
        let exemption = lists.exemptions.exemption(&visit.client);
        // Matching the rules is the costly part, and is done before the visitor's shard is locked.
        let mut facts = self.listed_facts(visit, headers, lists, exemption, application, now as i64);
        let shard = &mut *self.shards.of(&visit.client);
        let pass = self.add_remembered_facts(&mut facts, visit, exemption, shard, now);
        let record = shard.visitors.get_mut(&visit.client);
        let is_retry = record.is_some_and(|record| record.refusals.take_retry(visit, record.first_page.is_some(), now));

        let own_budget = shard.visitors.get(&visit.client).map(|record| record.own_budget).unwrap_or_default();
        let bucket = |budget| match budget {
            Budget::Own => own_budget,
            shared => self.budgets.lock().get(&shared).copied().unwrap_or_default(),
        };
        let (ruling, charges) = decide(&facts, &|charge| bucket(charge.budget).has_room(charge.cost, charge.rate, now));
        for Charge { budget, rate, cost } in charges {
            let take = |bucket: &mut TokenBucket| bucket.take(cost, rate, now);
            match budget {
                Budget::Own => take(&mut shard.visitors.get_or_add(&visit.client).own_budget),
                shared => take(self.budgets.lock().entry(shared).or_default()),
            }
        }
        if ruling.decision == Decision::Waive && facts.waiver_request == Some(WaiverRequest::New) {
            let record = shard.visitors.get_or_add(&visit.client);
            (record.has_passed, record.waived_until) = (true, now as i64 + WAIVER_S);
        } else if ruling.is_admitted() && visit.is_page {
            shard.visitors.get_or_add(&visit.client).first_page.get_or_insert(now as i64);
        }
        let (has_pass, group) = (facts.visitor.has_pass, group(ruling, &facts, visit));
        let spent = pass.filter(|_| has_pass && facts.visitor.listing.is_none());
        let credential = visit.credential().or(spent.map(|pass| Credential::Token(pass.id as u64)));
        let shows_pass = pass.is_some() || ruling.decision == Decision::Waive;
        let is_belied = ruling.reason == Reason::Ordinary && self.check_handshake(visit, facts.site.load, shard);
        Decided { ruling, has_pass, credential, is_retry, shows_pass, is_belied, group }
    }

    /// Learns from the handshake in calm times, and returns whether it belies the agent. That matters only in a queue, and
    /// the first queue of a flood forms before the governor calls it strain.
    fn check_handshake(&self, visit: &Visit, load: Load, shard: &mut Shard) -> bool {
        let Some(ja4) = Ja4::parse(visit.text(Trait::Ja4)) else { return false };
        // Few scripts load a page's assets, or say that they have followed one of its links.
        let is_browsing = || visit.is_same_site || (visit.is_asset() && !visit.text(Trait::Referer).is_empty());
        if load == Load::Calm
            && is_browsing()
            && !std::mem::replace(&mut shard.visitors.get_or_add(&visit.client).has_shown_browser, true)
        {
            self.browsers.learn(visit.agent(), ja4);
        }
        self.browsers.belies(visit.agent(), ja4)
    }

    fn listed_facts<'a>(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
        lists: &'a Lists,
        exemption: Option<Exemption>,
        application: Option<&Arc<Application>>,
        now: i64,
    ) -> Facts<'a> {
        let mut rules = lists.rules.matching(visit, headers, &self.settings().login_cookies);
        rules.retain(|rule| {
            (lists.is_followed || rule.is_in_force(now)) && !exemption.is_some_and(|it| rule.spares(it))
        });
        // A crawler that signs its requests may share its address with a botnet.
        let is_wanted = self.crawlers.load().has_sent(visit, headers, now);
        let ban = lists.ban(&visit.client, now).filter(|ban| !is_wanted || ban.cause == BanCause::Operator);
        let listing = match (exemption, lists.bans.get(&visit.client)) {
            (Some(Exemption::Allowed), _) => Some(Listing::Allowlist),
            // The ban of its whole range stands, as it does in a firewall.
            _ if ban.is_some() => None,
            _ if is_wanted => Some(Listing::SearchEngine),
            (_, Some(Settled::SearchEngine)) => Some(Listing::SearchEngine),
            (_, Some(Settled::Pardoned)) => Some(Listing::Pardon),
            _ => None,
        };
        let load = match application {
            None => Load::Ungoverned,
            Some(application) if application.is_strained() => Load::Strained,
            Some(_) => Load::Calm,
        };
        let visitor = Visitor {
            listing,
            ban,
            is_suspect: lists.suspects.get(&visit.client).is_some_and(|&until| until > now),
            has_pass: listing == Some(Listing::Pardon),
            ..Visitor::default()
        };
        Facts {
            rules,
            is_open_path: visit.is_among(&self.settings().open_paths),
            can_be_challenged: visit.can_be_challenged(),
            is_asset: visit.is_asset(),
            waiver_request: None,
            visitor,
            site: Site { load, incident: lists.incident },
        }
    }

    /// Returns the pass that it shows, if that was looked for.
    fn add_remembered_facts(
        &self,
        facts: &mut Facts<'_>,
        visit: &Visit,
        exemption: Option<Exemption>,
        shard: &mut Shard,
        now: f64,
    ) -> Option<Ticket> {
        let is_banned = facts.visitor.ban.is_some();
        let is_inside = matches!(exemption, Some(Exemption::Proxy | Exemption::Private));
        if is_inside
            && !is_banned
            && facts.site.load != Load::Ungoverned
            && shard.visitors.get_or_add(&visit.client).health_checks.is_one(visit, now)
        {
            facts.visitor.listing = Some(Listing::HealthCheck);
        }
        facts.waiver_request =
            visit.waived_challenge().map(|challenge| self.waiver_request(&challenge, visit, shard, now as i64));

        let hold = facts.hold();
        if hold.is_some() {
            facts.visitor.first_seen = self.first_seen.get(&visit.client);
            facts.visitor.first_page = shard.visitors.get(&visit.client).and_then(|record| record.first_page);
        }
        // Checking a pass takes several hashes, and spends its budget. So it is done only where a pass can matter.
        let needs_pass = (hold.is_some() || facts.site.load == Load::Strained)
            && !is_banned
            && !facts.is_open_path
            && facts.visitor.listing.is_none()
            && facts.waiver_request.is_none();
        // The detector must also hear of one who comes back with a solution when there is room again.
        let owes_answer =
            shard.visitors.get(&visit.client).is_some_and(|record| record.was_challenged && !record.has_passed);
        let pass = (needs_pass || owes_answer).then(|| self.pass_in_cookies(visit, now as i64)).flatten();
        if pass.is_some() && !needs_pass {
            shard.visitors.get_or_add(&visit.client).was_challenged = false;
        }
        if needs_pass {
            let pass = pass.or_else(|| self.pass_of_address(visit, shard, now as i64));
            facts.visitor.has_pass = pass.is_some_and(|pass| self.spend_pass(pass, visit, shard, now));
            // The claim spares nobody. It only starts the look-up that can.
            if !facts.visitor.has_pass && claims_to_be_search_engine(visit.agent()) {
                refer(&mut shard.referrals.claimants, (visit.client.clone(), visit.address));
            }
        }
        pass
    }

    fn waiver_request(&self, challenge: &str, visit: &Visit, shard: &Shard, now: i64) -> WaiverRequest {
        let signer = self.signer.load();
        let ticket = signer.ticket(challenge, visit.agent(), now);
        let is_its_own = ticket.is_some_and(|ticket| ticket.holder == signer.holder(&visit.client));
        let has_one = shard.visitors.get(&visit.client).is_some_and(|record| record.waived_until > now);
        if is_its_own && !has_one { WaiverRequest::New } else { WaiverRequest::Void }
    }

    fn pass_in_cookies(&self, visit: &Visit, now: i64) -> Option<Ticket> {
        let check = |cookie: &String| self.signer.load().pass(cookie, visit.agent(), self.settings().difficulty, now);
        visit.cookies.iter().find_map(check)
    }

    /// Stands for a pass where the address has a waiver, or sends a form from another site, which brings no cookie.
    fn pass_of_address(&self, visit: &Visit, shard: &Shard, now: i64) -> Option<Ticket> {
        let record = shard.visitors.get(&visit.client)?;
        let lacks_cookie = visit.is_page && visit.has_form() && record.has_passed;
        let until = Some(record.waived_until).filter(|&until| until > now).or(lacks_cookie.then_some(0))?;
        let id = xxh3_128(format!("{} {until}", visit.client).as_bytes());
        Some(Ticket { id, holder: self.signer.load().holder(&visit.client), issued: until - WAIVER_S })
    }

    /// Returns whether `pass` is good for one more request.
    fn spend_pass(&self, pass: Ticket, visit: &Visit, shard: &mut Shard, now: f64) -> bool {
        let holder = self.signer.load().holder(&visit.client);
        let used = self.passes.lock().spend(pass, holder, now);
        shard.counts.passed += u64::from(used == Use::First);
        if used != Use::Refused {
            shard.visitors.get_or_add(&visit.client).has_passed = true;
        }
        used != Use::Refused
    }

    /// Waits up to `longest_wait` seconds for room in the application, if the request was admitted and there is a
    /// governor. Returns the ruling, which the governor may have changed.
    pub(crate) async fn admit(
        &self,
        visit: &Visit,
        decided: Decided,
        application: Option<&Arc<Application>>,
        longest_wait: f64,
    ) -> (Ruling, Option<Permit>) {
        let (mut ruling, mut permit) = (decided.ruling, None);
        if let Some((application, mut request)) = application.zip(decided.for_governor(visit)) {
            request.longest_wait = longest_wait;
            match application.admit(&request).await {
                Ok(granted) => permit = Some(granted),
                Err(governor::Decision::Challenge) => ruling = ruling.overruled(Decision::Challenge),
                Err(_) => ruling = ruling.overruled(Decision::Shed),
            }
        }
        (ruling, permit)
    }

    /// In place of [`Self::admit`] and [`Self::count`], for a request that is let by whatever was decided.
    pub(crate) fn observe(
        &self,
        visit: &Visit,
        decided: Decided,
        application: Option<&Arc<Application>>,
    ) -> Option<Permit> {
        // Nobody sees its challenges, so none counts towards a ban.
        self.tally(visit, decided.ruling);
        application?.observe(&decided.for_governor(visit)?)
    }

    /// Counts the final ruling on a request.
    pub(crate) fn count(&self, visit: &Visit, ruling: Ruling) {
        self.tally(visit, ruling);
        if ruling.decision == Decision::Challenge {
            self.note_challenge(visit, ruling.reason);
        }
        if matches!(ruling.decision, Decision::Shed | Decision::Limit) {
            self.expect_retry(visit);
        }
    }

    /// Notes a request whose response asks for it to be sent again.
    pub(crate) fn expect_retry(&self, visit: &Visit) {
        self.shards.of(&visit.client).visitors.get_or_add(&visit.client).refusals.add(visit, seconds());
    }

    fn tally(&self, visit: &Visit, ruling: Ruling) {
        let mut shard = self.shards.of(&visit.client);
        shard.counts.add(ruling, 1);
        if !ruling.is_admitted() {
            shard.refusals.add(&visit.client, ruling);
        }
    }

    /// A challenge that may not have been seen earns no ban: another site, or a tab's script, could have made a
    /// visitor's browser ask for it. Nor does one that was only for want of room, or by a rule that names a fingerprint.
    fn note_challenge(&self, visit: &Visit, reason: Reason) {
        let lists = self.lists.read();
        let is_by_ja4 = |rule: &Rule| reason == Reason::Rule(rule.id) && rule.selector.pattern(Trait::Ja4).is_some();
        let may_count = reason != Reason::Strain && visit.is_surely_seen && !lists.rules.all.iter().any(is_by_ja4);
        let has_carriers = lists.incident.has_carriers;
        drop(lists);
        let shard = &mut *self.shards.of(&visit.client);
        let record = shard.visitors.get_or_add(&visit.client);
        record.was_challenged = true;
        if may_count && record.count_challenge(seconds() as i64) && !has_carriers {
            refer(&mut shard.referrals.ignorers, visit.client.clone());
        }
    }
}

fn group(ruling: Ruling, facts: &Facts<'_>, visit: &Visit) -> Group {
    // It calls itself a browser, and has never opened a page. To refuse it is not to turn a visitor away.
    let is_false_browser = || {
        let has_shown_nothing =
            !facts.can_be_challenged && !facts.visitor.has_pass && facts.visitor.first_page.is_none();
        has_shown_nothing && !ruling.is_admitted() && visit.agent().starts_with(b"Mozilla/")
    };
    match ruling.reason {
        Reason::Rule(id) => match facts.rules.iter().find(|rule| rule.id == id) {
            Some(rule) if rule.action == Action::Allow => Group::Newcomers,
            // It has passed the operator's challenge, so whatever befalls it now is not the rule's doing.
            Some(_) if ruling.decision == Decision::Admit(Priority::Ordinary) => Group::Newcomers,
            Some(rule) if rule.action != Action::Challenge && rule.is_for_everyone() => Group::RuledOut,
            Some(rule) if rule.action == Action::Challenge && is_false_browser() => Group::Unwanted,
            Some(rule) if rule.origin != Origin::Detector => Group::UnderOwnRules,
            _ => Group::Unwanted,
        },
        Reason::Ban(_) | Reason::Suspect => Group::Unwanted,
        _ => Group::Newcomers,
    }
}

/// Notes in `handling` how a request ends if `ruling` keeps it from the application.
pub(crate) fn note_refusal(handling: &mut Handling, ruling: Ruling) {
    handling.outcome = match ruling.decision {
        // A waiver is the second half of a challenge.
        Decision::Challenge | Decision::Waive => Outcome::Challenged,
        _ => Outcome::Refused,
    };
    handling.met_strain |= ruling.reason == Reason::Strain;
}

impl Decided {
    /// What is known of its handling so far. Until it gets to the application or a copy, it counts as refused.
    pub fn handling(self, visit: &Visit, application: Option<&Arc<Application>>) -> Handling {
        let governed = application.zip(self.for_governor(visit)).map(|(application, request)| {
            (application.number, application.with(|governor, now| governor.came_before(&request, now)))
        });
        let is_earlier = self.group == Group::Newcomers && governed.is_some_and(|(_, came_before)| came_before);
        Handling {
            outcome: Outcome::Refused,
            has_pass: self.shows_pass,
            is_retry: self.is_retry,
            met_strain: application.is_some_and(|application| application.is_strained()),
            group: if is_earlier { Group::EarlierVisitors } else { self.group },
            governed,
        }
    }

    /// `None` unless it was admitted.
    pub fn for_governor(self, visit: &Visit) -> Option<governor::Request<'_>> {
        let Decision::Admit(priority) = self.ruling.decision else { return None };
        let mut request = governor::Request::new(visit.client.clone(), visit.method(), visit.normalized());
        request.is_page = visit.can_be_challenged() && !matches!(priority, Priority::OpenPath | Priority::SearchEngine);
        (request.has_pass, request.standing) = (self.has_pass, priority);
        (request.credential, request.is_upload) = (self.credential, visit.is_upload);
        request.is_disguised = self.is_belied;
        Some(request)
    }
}
