//! Rules that need more than a method, a target and an agent, or that hold only under strain.

use serde_json::{Value, json};

use crate::common::application::Application;
use crate::common::client::{Client, PAGE, get};
use crate::common::watch::{Watch, http, until};
use crate::common::{Folder, assert_has};

const SCRAPER: &str = "198.51.100.7";

fn of_the_range(when: &str) -> Value {
    json!({ "more": { "networks": ["198.51.96.0/21"] }, "when": when, "words": "Requests from <b>one</b> range" })
}

/// The gate's status for a browser's request for `/`.
fn ask(watch: &Watch, address: &str, more: &[(&str, &str)]) -> u16 {
    let headers = [&[("x-forwarded-for", address), ("accept", "text/html"), ("sec-fetch-dest", "document")], more];
    http("GET", &format!("{}/gate", watch.url), &headers.concat(), "").0
}

#[test]
fn the_gate_holds_a_request_only_if_every_part_matches() {
    let folder = Folder::new();
    let watch = folder.watch("a.log --gate --allow 198.51.100.9");
    let networks = ["198.51.96.0/21", "10.0.0.0/8"];
    let more = json!({ "host": r"^git\.test$", "referer": "^$", "protocol": r"^HTTP/1\.1$", "networks": networks });
    folder.give_rule(1, json!({ "more": more }));
    let (host, protocol) = (("x-forwarded-host", "Git.test:443"), ("x-botbuster-protocol", "HTTP/1.1"));
    until("the rule", || ask(&watch, SCRAPER, &[host, protocol]) == 403);
    assert_eq!(ask(&watch, SCRAPER, &[host, protocol, ("referer", "-")]), 403);
    for (address, headers) in [
        ("198.51.104.1", &[host, protocol][..]),
        ("198.51.100.9", &[host, protocol]),
        ("10.0.0.1", &[host, protocol]),
        (SCRAPER, &[host, protocol, ("referer", "https://git.test/")]),
        (SCRAPER, &[("x-forwarded-host", "shop.test"), protocol]),
        (SCRAPER, &[host, ("x-botbuster-protocol", "HTTP/2.0")]),
        (SCRAPER, &[host]),
    ] {
        assert_eq!(ask(&watch, address, headers), 204, "{address} {headers:?}");
    }
    until("the warning", || folder.read("state.err").contains("does not tell the gate a request's protocol"));
}

#[test]
fn a_strain_rule_turns_nobody_away_until_it_is_adopted_and_renewals_keep_that() {
    let folder = Folder::new();
    let watch = folder.watch("a.log --gate");
    let is_copied = |id, path: &str| {
        folder.give_rule(id, json!({ "target": format!("^{path}") }));
        until("the rules", || ask(&watch, SCRAPER, &[("x-forwarded-uri", path)]) == 403);
    };
    folder.give_rule(1, of_the_range("strain"));
    // This also shows that a strain rule hides no firmer one.
    is_copied(2, "/a");
    for accept in ["text/html,*/*", "*/*"] {
        let headers = [("x-forwarded-for", SCRAPER), ("accept", accept)];
        assert!((0..50).all(|_| http("GET", &format!("{}/gate", watch.url), &headers, "").0 == 204));
    }
    let limits = || folder.ok("botbuster bans --state state --rate-limit nginx");
    assert_has(&limits(), "# Rate limits leave out rule 1: it holds only while the site is strained");
    assert!(!limits().contains("198.51.96.0/21"));

    assert_has(&folder.refused("botbuster holds --state state adopt 9"), "no rule 9 is in force");
    assert_has(&folder.ok("botbuster holds --state state adopt 1"), "address in 198.51.96.0/21");
    folder.give_rule(1, of_the_range("strain"));
    is_copied(3, "/b");
    assert_eq!(ask(&watch, SCRAPER, &[]), 403);
    assert_has(&limits(), "198.51.96.0/21 1;");
    assert_has(&folder.ok("botbuster holds --state state"), "You have adopted it. Action: challenge");
}

#[test]
fn the_proxy_challenges_under_an_adopted_rule_though_the_application_has_room() {
    let (folder, application) = (Folder::new(), Application::start(0, 2));
    let (proxy, port) = folder.proxy(&format!("--to {}", application.port));
    let more = json!({ "host": r"^site\.test$", "protocol": r"^HTTP/1\.1$" });
    folder.give_rule(1, json!({ "more": more, "when": "strain" }));
    until("the rule", || proxy.get("/api/v1/status")["rules"] == 1);
    assert_eq!(get(port, SCRAPER, "/", PAGE).status, 200);
    assert_eq!(proxy.call("POST", "/api/v2/rules/1/adopt", "").0, 200);
    until("a challenge", || get(port, SCRAPER, "/", PAGE).status == 403);
    let elsewhere = format!("GET / HTTP/1.1\r\nHost: other.test\r\nX-Forwarded-For: {SCRAPER}\r\n{PAGE}\r\n");
    assert_eq!(Client::connect(port).send(elsewhere).answer().status, 200);
}

#[test]
fn only_version_2_of_the_api_gives_them_and_their_words_stay_text() {
    let folder = Folder::new();
    let watch = folder.watch("a.log");
    folder.give_rule(1, of_the_range("strain"));
    folder.give_rule(2, json!({ "target": "^/a", "when": "strain" }));
    folder.give_rule(3, json!({ "target": "^/b" }));
    let (plain, all) = (watch.get("/api/v1/rules"), watch.get("/api/v2/rules"));
    assert_eq!(plain, json!([all[2]]));
    assert_eq!((&all[0]["networks"], &all[0]["when"]), (&json!(["198.51.96.0/21"]), &json!("strain")));
    let dashboard = watch.page("/");
    assert!(dashboard.contains("&#60;b&#62;one") && !dashboard.contains("<b>one"), "{dashboard}");
    let explain = |address| folder.ok(&format!("botbuster explain {address} --state state"));
    assert!(explain(SCRAPER).contains("198.51.96.0/21") && !explain("192.0.2.1").contains("198.51.96.0/21"));
}

#[test]
fn rate_limits_leave_out_networks_that_hold_an_address_which_is_never_banned() {
    let folder = Folder::new();
    folder.ok("botbuster bans --state state allow");
    folder.give_rule(1, json!({ "more": { "networks": ["10.0.0.0/21"] } }));
    folder.give_rule(2, json!({ "more": { "networks": ["104.0.0.0/8"] } }));
    folder.give_rule(3, json!({ "more": { "referer": "a\"; }" } }));
    for server in ["nginx", "haproxy"] {
        let limits = folder.ok(&format!("botbuster bans --state state --rate-limit {server}"));
        assert!(!limits.contains("# Rule "), "{limits}");
        ["private", "Cloudflare's", "cannot apply"].iter().for_each(|why| assert_has(&limits, why));
    }
}
