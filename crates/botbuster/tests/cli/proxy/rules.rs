//! The operator's rules at the proxy. A budget refills with time, so these assert only what holds however slow they run.

use serde_json::json;

use super::{Site, VISITOR};
use crate::common::client::{PAGE, Swarm, get, log_in};
use crate::common::gate::solve;
use crate::common::watch::until;
use crate::common::{Folder, assert_has};

const GIT: &str = "User-Agent: git/2.50\r\n";
const PROVIDER: &str = "203.0.113.9";
const WAYS_IN: &str = r#"
    [gate]
    difficulty = 4
    [[rule]]
    name = "git"
    action = "allow"
    agent = "git/"
    patterns.path = '^[^?]*/info/refs(\?|$)'
    budget = 1000
    [[rule]]
    name = "feeds"
    action = "allow"
    path = "/feed"
    budget = 1000
    [[rule]]
    name = "payments"
    action = "allow"
    method = "post"
    path = "/hook"
    networks = ["203.0.113.0/24", "2001:db8::5"]
"#;

impl Site {
    fn status(&self, address: &str, target: &str, headers: &str) -> u16 {
        get(self.port, address, target, headers).status
    }

    fn post(&self, address: &str, target: &str, headers: &str) -> u16 {
        self.ask(&format!("POST {target} HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: {address}\r\n{headers}\r\n")).status
    }

    fn holds(&self, arguments: &str) -> String {
        self.folder.ok(&format!("botbuster holds --state state {arguments}"))
    }

    fn restart(mut self) -> Self {
        self.proxy.signal("TERM");
        self.proxy.process.0.wait().unwrap();
        let (proxy, port) = self.folder.proxy(&format!("-c c.toml --to {}", self.application.port));
        Self { proxy, port, ..self }
    }

    fn reload(&self, config: &str, message: &str) {
        let before = self.folder.read("state.err").matches(message).count();
        self.folder.write("c.toml", config);
        self.proxy.signal("HUP");
        until(message, || self.folder.read("state.err").matches(message).count() > before);
    }
}

/// How many of `ask`'s answers are 200, before the first that is `refusal`.
#[track_caller]
fn served_before(refusal: u16, ask: impl Fn() -> u16) -> usize {
    let served = (0..5000).map(|_| ask()).take_while(|&status| status != refusal);
    let served = served.inspect(|&status| assert_eq!(status, 200)).count();
    assert!(served < 5000, "there was no {refusal}");
    served
}

#[test]
fn git_feeds_and_a_payment_provider_get_in_while_everyone_is_challenged() {
    let site = Site::start(WAYS_IN, "");
    site.holds("everyone --budget 1");
    until("the challenge", || site.status(VISITOR, "/", PAGE) == 403);
    for _ in 0..30 {
        assert_eq!(site.status(VISITOR, "/code.git/info/refs?service=git-upload-pack", GIT), 200);
        // Some feed readers ask as a browser does.
        assert_eq!(site.status(VISITOR, "/feed/atom.xml", PAGE), 200);
        assert_eq!([PROVIDER, "2001:db8::5"].map(|address| site.post(address, "/hook", PAGE)), [200; 2]);
    }
    for target in ["/feedback", "/feed/../search", "/feed/%2e%2e/search", "/feed/..;/search", "/search?/info/refs"] {
        assert_eq!(site.status("192.0.2.2", target, &format!("{GIT}{PAGE}")), 403, "{target}");
    }
    assert_eq!(["192.0.2.2", "2001:db8::6"].map(|address| site.post(address, "/hook", PAGE)), [403; 2]);
    assert_eq!(site.application.saw("search"), 0);
}

#[test]
fn a_forged_agent_past_its_budget_is_treated_as_any_other_and_lifts_no_ban() {
    let site = Site::start("[[rule]]\nname = 'git'\naction = 'allow'\nagent = 'git/'\nbudget = 1", "");
    site.folder.ok("botbuster bans --state state add 192.0.2.9");
    site.holds("everyone");
    until("the challenge", || site.status(VISITOR, "/", PAGE) == 403);
    assert_has(&get(site.port, "192.0.2.9", "/", GIT).body, "This address is blocked");
    assert!(served_before(403, || site.status("192.0.2.2", "/", &format!("{GIT}{PAGE}"))) >= 10);
    assert_has(&site.holds("add-rule /feed --action allow"), "allow up to 10 requests a second");
    assert_has(&site.holds("add-rule --network 0.0.0.0/0 --action allow --dry-run"), "allow up to 10 requests");
}

#[test]
fn a_denial_yields_only_to_the_allowlist_and_to_an_allowance_for_networks() {
    let config = r#"rule = [
        { name = "admin", action = "deny", path = "/admin" },
        { name = "office", action = "allow", path = "/admin", networks = ["203.0.113.0/24"] },
        { name = "git", action = "allow", agent = "git/" },
    ]"#;
    let site = Site::start(config, "--allow 192.0.2.50");
    for target in ["/admin", "//admin/x", "/%61dmin", "/robots.txt/../admin", "/x/%2e%2e/admin", "/x/..;/admin"] {
        assert_eq!([VISITOR, "10.0.0.1"].map(|address| site.status(address, target, GIT)), [403; 2], "{target}");
    }
    let page = get(site.port, VISITOR, "/admin?%3Cb%3E", PAGE).body;
    assert!(page.contains("<h1>This request is not allowed") && !page.contains("<b>"), "{page}");
    assert_eq!(site.application.saw("dmin"), 0);
    assert_eq!([PROVIDER, "192.0.2.50"].map(|address| site.status(address, "/admin", "")), [200; 2]);
    site.folder.ok(&format!("botbuster bans --state state add {PROVIDER}"));
    until("the ban", || site.status(PROVIDER, "/admin", "") == 403);
    assert_has(
        &site.folder.refused("botbuster holds --state state lift-rule 2000000001"),
        "(admin) is from the config",
    );
}

#[test]
fn a_pass_meets_a_challenge_and_does_not_lift_a_limit() {
    let config = r#"rule = [
        { name = "search", action = "challenge", path = "/find" },
        { name = "slow", action = "limit", path = "/find", budget = 1 },
    ]
    gate.difficulty = 4"#;
    let site = Site::start(config, "");
    assert!((0..20).all(|_| site.status("192.0.2.2", "/find", PAGE) == 403));
    let with_pass = format!("{PAGE}Cookie: {}\r\n", solve(&get(site.port, VISITOR, "/find", PAGE).body));
    assert!(served_before(429, || site.status(VISITOR, "/find", &with_pass)) >= 10);
    assert_eq!(site.status(VISITOR, "/", PAGE), 200);
}

#[test]
fn rules_for_times_of_strain_wait_for_it() {
    let config = r#"rule = [
        { name = "a", action = "deny", path = "/denied", when = "strain" },
        { name = "b", action = "challenge", path = "/challenged", when = "strain" },
        { name = "c", action = "limit", path = "/limited", when = "strain", budget = 1 },
        { name = "d", action = "allow", path = "/search", when = "strain", networks = ["203.0.113.9"] },
    ]"#;
    let site = Site::start(config, "");
    let are_served = || ["/denied", "/challenged", "/limited"].map(|it| site.status(VISITOR, it, PAGE)) == [200; 3];
    assert!((0..20).all(|_| are_served()));
    let flood = Swarm::start(site.port, 50, PAGE, |number| format!("/search/200?q={number}"));
    until("a denial", || get(site.port, VISITOR, "/denied", PAGE).body.contains("not allowed"));
    until("a challenge", || get(site.port, VISITOR, "/challenged", PAGE).body.contains("data-challenge"));
    until("a limit", || (0..20).any(|_| site.status(VISITOR, "/limited", "") == 429));
    assert!((0..3).all(|_| site.status(PROVIDER, "/search/200?q=a", PAGE) == 200));
    drop(flood);
    until("the calm", are_served);
}

#[test]
fn rules_stay_past_their_incident_a_restart_and_a_reload_until_they_are_lifted() {
    let site = Site::start("[[rule]]\nname = 'old'\naction = 'deny'\npath = '/old'", "");
    site.folder.give_rule(1, json!({ "target": "^/found", "when": "strain" }));
    site.folder.give_rule(2, json!({ "target": "^/scraped", "when": "strain" }));
    assert_has(&site.holds("adopt 1"), "botbuster holds --state state lift-rule 1");
    site.holds("adopt 2 --action deny --name scraper");
    let by_api = r#"{"action": "deny", "path": "/hand"}"#;
    assert_eq!([0, 1].map(|_| site.proxy.call("POST", "/api/v2/rules", by_api).0), [200; 2]);
    let state = rusqlite::Connection::open(site.folder.path("state/botbuster.db")).unwrap();
    assert_eq!(state.execute("DELETE FROM rules", []).unwrap(), 2);

    let statuses =
        |site: &Site| ["/old", "/new", "/found", "/scraped", "/hand"].map(|it| site.status(VISITOR, it, PAGE));
    let site = site.restart();
    assert_eq!(statuses(&site), [403, 200, 403, 403, 403]);
    assert_eq!(["/found", "/scraped"].map(|target| site.status(VISITOR, target, "")), [200, 403]);
    site.reload("[[rule]]\nname = 'new'\naction = 'ban'", "the rule \"new\": unknown variant `ban`");
    assert_eq!(statuses(&site), [403, 200, 403, 403, 403]);
    site.reload("[[rule]]\nname = 'new'\naction = 'deny'\npath = '/new'", "the new config is in use");
    assert_eq!(statuses(&site), [200, 403, 403, 403, 403]);

    site.holds("lift-rule 1");
    site.holds("lift-rule 2");
    assert_eq!(site.proxy.call("DELETE", "/api/v2/rules/1000000001", "").0, 200);
    until("their end", || statuses(&site) == [200, 403, 200, 200, 200]);
    let notes = "SELECT group_concat(text, ' ' ORDER BY serial) FROM notes WHERE is_change";
    let notes: String = state.query_row(notes, [], |row| row.get(0)).unwrap();
    for (part, times) in
        [("Added the rule old", 1), ("Removed the rule old", 1), ("Added rule", 1), ("Adopted", 2), ("Lifted", 3)]
    {
        assert_eq!(notes.matches(part).count(), times, "{part} in {notes}");
    }
}

#[test]
fn the_configs_rules_hold_with_a_damaged_state() {
    let folder = Folder::new();
    folder.ok("mkdir state; echo secret > state/token; head -c 20000 /dev/zero | tr '\\0' x > state/botbuster.db");
    let site = Site::start_in(folder, "[[rule]]\nname = 'a'\naction = 'deny'\nhost = 'Site.test'\npath = '/a'", "");
    assert_eq!(["/a", "/b"].map(|target| site.status(VISITOR, target, "")), [403, 200]);
}

#[test]
fn one_rule_challenges_diffs_unless_logged_in_and_a_login_outlasts_a_restart() {
    let site = Site::start(
        "[[rule]]\nname = 'diffs'\naction = 'challenge'\npath = '/diff'\nlogged_in = false\nbudget = 0",
        "",
    );
    let (session, made_up) = (log_in(site.port, VISITOR), "Cookie: session=12345678901234567890\r\n");
    let site = site.restart();
    assert_eq!([&session[..], made_up, ""].map(|cookie| site.status(PROVIDER, "/diff", cookie)), [200, 403, 403]);
    assert_has(&get(site.port, PROVIDER, "/diff", PAGE).body, "data-challenge");
    assert_has(&site.holds(""), "path begins with /diff and the visitor is not logged in");
    let secret = session.trim().rsplit('=').next().unwrap();
    assert_eq!(site.folder.ok(&format!("cat state/botbuster.db* | grep -ac {secret} || true")).trim(), "0");
}

#[test]
fn a_rule_matches_a_cookies_name_or_a_header_or_the_lack_of_one() {
    let site = Site::start("", "");
    assert_has(&site.holds("add-rule /a --cookie 'wp_*' --action deny"), "and it has the cookie wp_*: deny");
    assert_has(&site.holds("add-rule /b --header '!X-Api: v2' --action deny"), "and it has no header X-Api: v2");
    site.holds("add-rule --header X-Scraper --action deny");
    until("the rules", || site.status(VISITOR, "/", "x-scraper:\r\n") == 403);
    let statuses = |path, headers: [&str; 3]| headers.map(|line| site.status(VISITOR, path, &format!("{line}\r\n")));
    assert_eq!(statuses("/a", ["Cookie: a=1; wp_user=2", "Cookie: a=wp_user", "Cookie: my_wp_=1"]), [403, 200, 200]);
    assert_eq!(statuses("/b", ["x-api: v2.1", "X-Api: v1", "X-Other: v2"]), [200, 403, 403]);
    assert_has(&site.folder.ok("botbuster holds --state state add-rule --cookie a=1 2>&1 || true"), "name alone");
}

#[test]
fn an_address_that_is_let_go_stays_under_the_ban_of_its_range_as_its_look_up_says() {
    let site = Site::start("", "");
    site.folder.ok("botbuster bans --state state add 192.0.2.1 192.0.2.0/24");
    assert_has(&site.folder.ok("botbuster bans --state state remove 192.0.2.1"), "That of 192.0.2.0/24 stands");
    site.folder.ok("botbuster bans --state state add 203.0.113.7");
    until("the later ban", || get(site.port, "203.0.113.7", "/", "").status == 403);
    assert_eq!(get(site.port, "192.0.2.1", "/", "").status, 403);
    assert_has(&site.proxy.page("/parts/client?address=192.0.2.1:443"), "is banned with all of 192.0.2.0/24");

    until("the count", || site.proxy.page("/metrics").contains("botbuster_bans 2"));
    site.folder.write("c.toml", "[gate]\ndifficulty = 4");
    site.proxy.signal("HUP");
    until("the reload", || {
        assert_has(&site.proxy.page("/metrics"), "botbuster_bans 2");
        site.folder.read("state.err").contains("new config is in use")
    });
}

#[test]
fn an_order_that_changes_nothing_says_so() {
    let site = Site::start("", "");
    assert_has(&site.folder.ok("botbuster holds --state state everyone --for 8h"), "Added");
    assert_has(&site.folder.ok("botbuster holds --state state everyone --for 15m"), "Nothing was added");
    for _ in 0..2 {
        assert_has(&site.folder.run("botbuster bans --state other add 192.0.2.1").stderr, "no watch or proxy runs");
    }
    assert_eq!(site.folder.run("botbuster bans --state state add 192.0.2.1").stderr, "");
}

#[test]
fn a_rule_that_holds_a_flood_is_not_said_to_turn_visitors_away() {
    for action in ["action = 'deny'", "action = 'limit'\nbudget = 1", "action = 'challenge'\nbudget = 1"] {
        let site = Site::start(&format!("[[rule]]\nname = 'searches'\npath = '/search'\n{action}"), "--listen 0");
        until("the status", || {
            (0..100).for_each(|_| _ = site.status("198.51.100.7", "/search", GIT));
            assert_eq!(site.status(VISITOR, "/", PAGE), 200);
            let told = site.proxy.get("/health")["site"].take();
            assert_ne!(told["state"], "turning_away", "{action}");
            told["visitors_served"] == "Those that no rule holds are"
        });
        assert!(!site.proxy.page("/").contains("lift the rule"), "{action}");
    }
}

#[test]
fn a_limit_for_everyone_is_said_to_turn_visitors_away_though_it_lets_many_by() {
    let site = Site::start("[[rule]]\nname = 'all'\naction = 'limit'\npath = '/'\nbudget = 5", "--listen 0");
    until("the status", || {
        (0..20).for_each(|_| _ = site.status(VISITOR, "/", PAGE));
        site.proxy.get("/health")["site"]["state"] == "turning_away"
    });
    assert_has(&site.proxy.page("/"), "lift the rule");
}

#[test]
fn a_denial_of_everything_is_told_at_once_by_every_view() {
    let site = Site::start("[[rule]]\nname = 'oops'\naction = 'deny'\npath = '/'", "--listen 0");
    until("the status", || {
        get(site.port, VISITOR, "/", "").status == 403 && site.proxy.get("/health")["site"]["state"] == "turning_away"
    });
    let headline = "Your own rules are turning visitors away";
    assert_has(&site.proxy.page("/"), &format!("<h1>{headline}"));
    until("the log", || site.folder.read("state.err").contains(headline));
    let port = site.proxy.url.rsplit_once(':').unwrap().1;
    site.folder.write(
        "d.toml",
        format!("listen = '127.0.0.1:{port}'\nstate = 'state'\n[proxy]\nfrom = '0'\nto = '{}'", site.application.port),
    );
    assert_has(&site.folder.run("botbuster doctor -c d.toml").stdout, headline);
}
