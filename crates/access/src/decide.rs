//! The one place that decides who gets what. "Bans and rules" in docs/requests.md lists the same cases in the same order,
//! and `tests/who_gets_what.rs` holds the two together.

use crate::budget::{Budget, Charge, Rate};
use crate::facts::{Facts, Firmness, Hold, Listing, Load, WaiverRequest, came_before};
use crate::rule::{Action, HEADROOM, Rule};
use crate::ruling::Decision::{Admit, Challenge, Deny, Limit, Waive};
use crate::ruling::{BanCause, Priority, Reason, Ruling};

/// Held requests that cannot take a challenge get at least this many a second.
const LEAST_RATE: f64 = 1.0;
/// Held newcomers with a pass get this share of the site's usual load, and at least this many requests a second.
const NEWCOMERS_SHARE: f64 = 0.75;
const NEWCOMERS_RATE: f64 = 3.0;
/// What a stylesheet or a picture costs of that, in requests.
const ASSET_COST: f64 = 0.1;
/// For the open paths, from clients that are banned or held.
const OPEN_PATHS: Rate = Rate::shared(10.0);
/// For new waivers: enough for the few people without script or cookies, and too little for a botnet.
const WAIVERS: Rate = Rate { per_second: 0.2, burst: 20.0 };

/// Decides on one request. It changes nothing: `has_room` says whether a budget could pay a charge, and the caller
/// then pays the charges that are returned. A request that is turned away is charged nothing.
pub fn decide(facts: &Facts<'_>, has_room: &dyn Fn(Charge) -> bool) -> (Ruling, Vec<Charge>) {
    let mut bill = Bill { has_room, charges: Vec::new() };
    let ruling = first_case_that_fits(facts, &mut bill);
    let is_let_by = matches!(ruling.decision, Admit(_) | Waive);
    (ruling, if is_let_by { bill.charges } else { Vec::new() })
}

fn first_case_that_fits(facts: &Facts<'_>, bill: &mut Bill<'_>) -> Ruling {
    let (listing, ban) = (facts.visitor.listing, facts.visitor.ban);
    let allowances = |forgeable| facts.rules_that(Action::Allow).filter(move |rule| rule.is_forgeable() == forgeable);

    if let (Some(request), None) = (facts.waiver_request, ban) {
        let is_granted = request == WaiverRequest::Void || bill.add(Budget::Waivers, WAIVERS, 1.0);
        return if is_granted { Waive } else { Limit }.because(Reason::Waiver);
    }
    if listing == Some(Listing::Allowlist) {
        return Admit(Priority::Exempt).because(Reason::Allowlist);
    }
    // An address cannot be forged, so an allowance for it outranks all but the operator's own ban of it.
    if ban.is_none_or(|ban| ban.cause != BanCause::Operator)
        && let Some(rule) = allowances(false).find(|rule| bill.add_for(rule))
    {
        return Admit(Priority::Exempt).because(Reason::Rule(rule.id));
    }
    if let Some(rule) = facts.rules_that(Action::Deny).next() {
        return Deny.because(Reason::Rule(rule.id));
    }
    if listing == Some(Listing::HealthCheck) {
        return Admit(Priority::Exempt).because(Reason::HealthCheck);
    }
    // A forged user agent must not lift a ban.
    if ban.is_none()
        && let Some(rule) = allowances(true).find(|rule| bill.add_for(rule))
    {
        return Admit(Priority::OpenPath).because(Reason::Rule(rule.id));
    }
    let ruling = match (listing, ban, facts.hold()) {
        (Some(Listing::SearchEngine), ..) => Admit(Priority::SearchEngine).because(Reason::SearchEngine),
        (Some(Listing::Pardon), ..) => Admit(Priority::Ordinary).because(Reason::Pardon),
        (_, Some(ban), _) if facts.is_open_path => {
            let has_room = bill.add(Budget::OpenPaths, OPEN_PATHS, 1.0);
            if has_room { Admit(Priority::Suspect) } else { Limit }.because(Reason::Ban(ban))
        }
        (_, Some(ban), _) => Deny.because(Reason::Ban(ban)),
        (_, _, hold) if facts.is_open_path => for_open_path(hold, facts.site.load, bill),
        (_, _, Some(hold)) => for_hold(hold, facts, bill),
        (_, _, None) => Admit(Priority::Ordinary).because(Reason::Ordinary),
    };
    // Limits come last, so that they never hide a stronger reason to turn a request away.
    match facts.rules_that(Action::Limit).find(|rule| ruling.is_admitted() && !bill.add_for(rule)) {
        Some(spent) => Limit.because(Reason::Rule(spent.id)),
        None => ruling,
    }
}

/// A governor keeps a share for the open paths. Without one, a budget keeps those who are held from flooding them.
fn for_open_path(hold: Option<Hold<'_>>, load: Load, bill: &mut Bill<'_>) -> Ruling {
    match hold.filter(|hold| load == Load::Ungoverned && hold.firmness() != Firmness::UnderStrain) {
        Some(hold) if !bill.add(Budget::OpenPaths, OPEN_PATHS, 1.0) => Limit.because(hold.reason()),
        _ => Admit(Priority::OpenPath).because(Reason::OpenPath),
    }
}

fn for_hold(hold: Hold<'_>, facts: &Facts<'_>, bill: &mut Bill<'_>) -> Ruling {
    let (firmness, has_pass) = (hold.firmness(), facts.visitor.has_pass);
    let is_governed = facts.site.load != Load::Ungoverned;
    let admit = Admit(match (firmness, hold) {
        // Whoever has passed the operator's own rule is as good as anyone. What is only within its budget is not.
        (Firmness::Operator(_), _) if has_pass => Priority::Ordinary,
        (_, Hold::Rule(_)) => Priority::Matched,
        (_, Hold::Suspect) => Priority::Suspect,
    });
    let within = |has_room| if has_room { admit } else { Limit };
    let decision = match firmness {
        Firmness::UnderStrain => admit,
        // A doubt harms nobody while the application has room, and the governor knows when it has none.
        Firmness::Verdict if is_governed && !facts.site.incident.is_attack => admit,
        _ if facts.can_be_challenged && !has_pass => Challenge,
        Firmness::Verdict if is_governed => admit,
        Firmness::Verdict if has_pass => within(charge_newcomer(hold, facts, bill)),
        _ if has_pass => admit,
        _ if matches!(hold, Hold::Rule(Rule { budget: Some(0), .. })) => Deny,
        _ => within(charge_unchallenged(hold, facts, bill)),
    };
    decision.because(hold.reason())
}

/// Bots can solve challenges too, so those with a pass share a budget, unless they came before the incident.
fn charge_newcomer(hold: Hold<'_>, facts: &Facts<'_>, bill: &mut Bill<'_>) -> bool {
    let incident = facts.site.incident;
    let cost = if facts.is_asset && hold.rule().is_none() { ASSET_COST } else { 1.0 };
    let per_second = budget_of(hold, facts).max(NEWCOMERS_SHARE * incident.usual_rate).max(NEWCOMERS_RATE);
    came_before(facts.visitor.first_seen, incident.onset)
        || bill.add(Budget::Newcomers { rule: hold.rule() }, Rate::shared(per_second), cost)
}

/// Apps, feeds and pictures share a budget. A rule matches visitors too, so it leaves each earlier one its own as well.
fn charge_unchallenged(hold: Hold<'_>, facts: &Facts<'_>, bill: &mut Bill<'_>) -> bool {
    let since = match hold.firmness() {
        Firmness::Operator(added) => facts.site.incident.onset.or(Some(added)),
        // A lasting scraper came earlier too.
        Firmness::Adopted => None,
        _ => facts.site.incident.onset,
    };
    // Someone who had only just opened a page must still get its pictures.
    let had_a_page_open = facts.visitor.first_page.zip(since).is_some_and(|(page, since)| page <= since);
    let came_before = came_before(facts.visitor.first_seen, since) || had_a_page_open;
    let shared = Rate::shared(budget_of(hold, facts).max(LEAST_RATE));
    (came_before && hold.rule().is_some() && bill.add(Budget::Own, Rate::ONE_PERSON, 1.0))
        || bill.add(Budget::Unchallenged { rule: hold.rule(), came_before }, shared, 1.0)
}

/// In requests a second.
fn budget_of(hold: Hold<'_>, facts: &Facts<'_>) -> f64 {
    match hold {
        Hold::Rule(rule) => rule.budget.unwrap_or(0).into(),
        Hold::Suspect => HEADROOM * facts.site.incident.suspects_calm_rate,
    }
}

/// What the request will pay if it is let by.
struct Bill<'a> {
    has_room: &'a dyn Fn(Charge) -> bool,
    charges: Vec<Charge>,
}

impl Bill<'_> {
    /// Adds a charge if its budget has room, and says whether it had.
    fn add(&mut self, budget: Budget, rate: Rate, cost: f64) -> bool {
        let charge = Charge { budget, rate, cost };
        let has_room = (self.has_room)(charge);
        self.charges.extend(has_room.then_some(charge));
        has_room
    }

    /// The same for an allowance or a limit. One with no budget always has room.
    fn add_for(&mut self, rule: &Rule) -> bool {
        rule.rate().is_none_or(|rate| self.add(Budget::Rule(rule.id), rate, 1.0))
    }
}
