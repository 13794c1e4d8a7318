//! The table of who gets what. docs/requests.md has the same rows in the same order.

use botbuster_access::Decision::{Admit, Challenge, Deny, Limit, Waive};
use botbuster_access::{
    Action, Ban, BanCause, Budget, Decision, Facts, Listing, Load, Origin, Priority, Rule, WaiverRequest, decide,
};
use botbuster_core::detector::When;
use botbuster_core::{Client, Selector};

type Case = (&'static str, Decision, &'static str);

/// Each row of the manual: its first cell, and then cases with the decision and the reason that they get.
/// A case is words for what is so. Unless it says otherwise, the application has a governor and every budget has room.
#[rustfmt::skip]
const TABLE: &[(&str, &[Case])] = &[
    ("Comes from the challenge page's [button for visitors with no script](#the-challenge)", &[
        ("waiver suspect deny", Waive, "waiver"),
        ("waiver spent", Limit, "waiver"),
        ("waiver banned", Deny, "ban"),
    ]),
    ("Is from an address on the allowlist, by `--allow` or `bans allow`", &[
        ("allowlist deny banned limit spent", Admit(Priority::Exempt), "allowlist"),
    ]),
    ("Matches an `allow` rule that names networks", &[
        ("allow-network deny banned", Admit(Priority::Exempt), "rule_1"),
        ("allow-network banned-by-hand", Deny, "ban"),
    ]),
    ("Matches a `deny` rule", &[
        ("deny allow open-path pass", Deny, "rule_3"),
        ("deny search-engine", Deny, "rule_3"),
        ("deny health-check", Deny, "rule_3"),
        ("deny-under-strain", Admit(Priority::Ordinary), "ordinary"),
        ("deny-under-strain strained", Deny, "rule_3"),
    ]),
    ("Is a health check", &[("health-check challenge limit spent", Admit(Priority::Exempt), "health_check")]),
    ("Matches any other `allow` rule, within its budget, and is not banned", &[
        ("allow challenge suspect page", Admit(Priority::OpenPath), "rule_2"),
        ("allow banned", Deny, "ban"),
        ("allow challenge page spent", Challenge, "rule_4"),
    ]),
    ("Is from a verified search engine or a wanted crawler", &[("search-engine challenge page", Admit(Priority::SearchEngine), "search_engine")]),
    ("Is from an address whose ban or suspicion you lifted within a day", &[("pardon found attack page", Admit(Priority::Ordinary), "pardon")]),
    ("Is for an open path", &[
        ("open-path challenge suspect page spent", Admit(Priority::OpenPath), "open_path"),
        ("open-path banned", Admit(Priority::Suspect), "ban"),
        ("open-path banned spent", Limit, "ban"),
        ("open-path suspect ungoverned spent", Limit, "suspect"),
    ]),
    ("Is from a banned client", &[("banned pass page", Deny, "ban")]),
    ("Is not held", &[("strained attack page spent", Admit(Priority::Ordinary), "ordinary")]),
    ("Is held only by the detector's rule for a scraper that has done no harm yet", &[("scraper attack page spent", Admit(Priority::Matched), "rule_7")]),
    ("Is held only by the detector, in an incident that is a `doubt`", &[
        ("suspect page", Admit(Priority::Suspect), "suspect"),
        ("found suspect page", Admit(Priority::Matched), "rule_6"),
        ("suspect page ungoverned", Challenge, "suspect"),
    ]),
    ("Is held, and is a browser opening a page with no pass", &[
        ("suspect attack page earlier", Challenge, "suspect"),
        ("challenge found page", Challenge, "rule_4"),
        ("adopted page", Challenge, "rule_8"),
    ]),
    ("Is held only by the detector, in an `attack`", &[
        ("suspect attack pass page spent", Admit(Priority::Suspect), "suspect"),
        ("found attack spent", Admit(Priority::Matched), "rule_6"),
        ("suspect attack pass ungoverned spent", Limit, "suspect"),
        ("suspect attack pass ungoverned spent earlier", Admit(Priority::Suspect), "suspect"),
    ]),
    ("Is held by a `challenge` rule of yours", &[
        ("challenge page pass spent", Admit(Priority::Ordinary), "rule_4"),
        ("challenge", Admit(Priority::Matched), "rule_4"),
        ("strict-challenge earlier", Deny, "rule_4"),
        ("strict-challenge pass", Admit(Priority::Ordinary), "rule_4"),
        ("challenge spent", Limit, "rule_4"),
        ("challenge spent earlier", Admit(Priority::Matched), "rule_4"),
        ("adopted spent earlier", Limit, "rule_8"),
    ]),
    ("Would go on, and matches a `limit` rule", &[
        ("limit", Admit(Priority::Ordinary), "ordinary"),
        ("limit spent search-engine", Limit, "rule_5"),
        ("limit spent challenge page", Challenge, "rule_4"),
    ]),
];

const ONSET: i64 = 1_800_000_000;

fn rule(word: &str) -> Option<Rule> {
    let (id, action, origin, when) = match word {
        "allow-network" => (1, Action::Allow, Origin::Config, When::Always),
        "allow" => (2, Action::Allow, Origin::Config, When::Always),
        "deny" => (3, Action::Deny, Origin::Config, When::Always),
        "deny-under-strain" => (3, Action::Deny, Origin::Config, When::Strain),
        "challenge" => (4, Action::Challenge, Origin::Hand, When::Always),
        "strict-challenge" => (4, Action::Challenge, Origin::Hand, When::Always),
        "limit" => (5, Action::Limit, Origin::Hand, When::Always),
        "found" => (6, Action::Challenge, Origin::Detector, When::Always),
        "scraper" => (7, Action::Challenge, Origin::Detector, When::Strain),
        "adopted" => (8, Action::Challenge, Origin::Adopted, When::Always),
        _ => return None,
    };
    let networks = Vec::from_iter((id == 1).then(|| Client::from("192.0.2.1")));
    let selector = Selector::default().within(networks);
    let (conditions, budget) = (Default::default(), Some((word != "strict-challenge").into()));
    Some(Rule { id, name: None, selector, conditions, action, when, budget, since: ONSET, until: None, origin })
}

fn facts<'a>(case: &str, rules: &'a [Rule]) -> Facts<'a> {
    let mut facts = Facts { rules: rules.iter().collect(), ..Facts::default() };
    (facts.site.load, facts.site.incident.onset) = (Load::Calm, Some(ONSET));
    for word in case.split(' ').filter(|word| rule(word).is_none()) {
        match word {
            "waiver" => facts.waiver_request = Some(WaiverRequest::New),
            "allowlist" => facts.visitor.listing = Some(Listing::Allowlist),
            "health-check" => facts.visitor.listing = Some(Listing::HealthCheck),
            "search-engine" => facts.visitor.listing = Some(Listing::SearchEngine),
            "pardon" => facts.visitor.listing = Some(Listing::Pardon),
            "banned" => facts.visitor.ban = Some(Ban { until: i64::MAX, cause: BanCause::Flood }),
            "banned-by-hand" => facts.visitor.ban = Some(Ban { until: i64::MAX, cause: BanCause::Operator }),
            "suspect" => facts.visitor.is_suspect = true,
            "pass" => facts.visitor.has_pass = true,
            "earlier" => facts.visitor.first_seen = Some(ONSET - 3600),
            "page" => facts.can_be_challenged = true,
            "open-path" => facts.is_open_path = true,
            "attack" => facts.site.incident.is_attack = true,
            "strained" => facts.site.load = Load::Strained,
            "ungoverned" => facts.site.load = Load::Ungoverned,
            _ => assert_eq!(word, "spent"),
        }
    }
    facts
}

#[test]
fn each_case_gets_its_decision_and_a_refusal_costs_nothing() {
    for &(case, decision, reason) in TABLE.iter().flat_map(|(_, cases)| *cases) {
        let rules = Vec::from_iter(case.split(' ').filter_map(rule));
        // "spent" is said of the budgets that clients share.
        let (ruling, charges) = decide(&facts(case, &rules), &|it| it.budget == Budget::Own || !case.contains("spent"));
        assert_eq!((ruling.decision, ruling.reason.to_string().as_str()), (decision, reason), "{case}");
        assert!(charges.is_empty() || matches!(decision, Admit(_) | Waive), "{case}");
    }
}

#[test]
fn the_manual_has_the_same_rows() {
    let section = include_str!("../../../docs/requests.md").split("## 1. Bans and rules").nth(1).unwrap();
    let rows = section.lines().skip_while(|line| !line.starts_with("|---")).skip(1).take_while(|line| !line.is_empty());
    let first_cells = Vec::from_iter(rows.map(|row| row.split('|').nth(1).unwrap().trim()));
    assert_eq!(first_cells, Vec::from_iter(TABLE.iter().map(|&(row, _)| row)));
}
