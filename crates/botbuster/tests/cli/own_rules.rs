//! The operator's rules: how they are written, previewed and listed, at the gate, and in the detector.

use serde_json::{Value, json};

use crate::common::watch::{Watch, http, until};
use crate::common::{Folder, assert_has};

fn line(second: u32, client: &str, target: &str, agent: &str) -> String {
    format!("{client} - - [01/Jan/2026:00:00:{second:02} +0000] \"GET {target} HTTP/1.1\" 200 5 \"-\" \"{agent}\"\n")
}

/// 100 requests. 40 are for the feed: 30 at once from one client, 5 from another, and 5 from 192.0.2.3.
fn worked_log() -> String {
    let feed = [(0, "192.0.2.1", "/feed", 30), (20, "192.0.2.2", "/feed/a", 5), (40, "192.0.2.3", "/feed?b", 5)];
    let others = [(50, "192.0.2.4", "/feedback", 10), (59, "192.0.2.1", "/", 50)];
    feed.iter()
        .chain(&others)
        .map(|&(second, client, target, times)| line(second, client, target, "R").repeat(times))
        .collect()
}

fn post(watch: &Watch, path: &str, body: Value) -> Value {
    let (status, answer) = watch.call("POST", path, &body.to_string());
    assert_eq!(status, 200, "{answer}");
    serde_json::from_str(&answer).unwrap()
}

fn preview(watch: &Watch, draft: Value) -> Value {
    post(watch, "/api/v2/rules?dry_run=true", draft)["preview"].take()
}

#[test]
fn a_preview_gives_the_figures_of_a_worked_case_and_saves_nothing() {
    let folder = Folder::new();
    let watch = folder.watch("a.log --from-start");
    let dry_run = || folder.ok("botbuster holds --state state add-rule /feed --action allow --dry-run");
    assert_has(&dry_run(), "There is no recent traffic");
    folder.write("a.log", worked_log());
    folder.ok("botbuster bans --state state add 192.0.2.0/31");
    until("the sample", || dry_run().contains("of 100 requests"));
    let said = dry_run();
    assert_has(&said, "matched 40 (40%) of 100 requests from 2026-01-01 00:00:00 UTC to 2026-01-01 00:00:59 UTC.");
    assert_has(
        &said,
        "They came from 3 clients, of which 2 are neither banned nor suspects.\n  192.0.2.2 GET /feed/a \"R\"",
    );
    let figures = preview(&watch, json!({ "action": "deny", "path": "/feed", "host": "a.test" }));
    let names = ["requests", "sampled", "matched", "clients", "unheld_clients", "earlier_visitors", "missing_traits"];
    assert_eq!(json!(names.map(|name| &figures[name])), json!([100, 100, 50, 4, 3, 3, ["host"]]));
    assert_eq!(watch.call("POST", "/api/v2/rules?dryrun=true", r#"{"action":"deny","path":"/"}"#).0, 400);
    assert_eq!(watch.get("/api/v2/rules/all"), json!([]));
}

#[test]
fn in_a_swarm_a_preview_estimates_and_tells_visitors_from_newcomers() {
    let folder = Folder::with_swarm("/history?commit=");
    let (watch, lines) = (folder.watch("flood.log --from-start"), folder.read("flood.log").lines().count());
    let of = |path| preview(&watch, json!({ "action": "deny", "path": path }));
    until("the incident", || watch.get("/api/v1/status")["swarm"] == true && of("/")["requests"] == lines);
    let (swarm, all) = (of("/history?commit="), of("/"));
    // The sample's standard error is at most 2.3% of all lines.
    assert!(swarm["matched"].as_u64().unwrap().abs_diff(15_000) < lines as u64 / 8, "{swarm}");
    assert_eq!((&swarm["earlier_visitors"], &swarm["unheld_clients"]), (&json!(0), &swarm["clients"]));
    assert!(all["matched"] == lines && all["earlier_visitors"] != 0 && all["sampled"].as_u64() <= Some(1000), "{all}");
}

#[test]
fn scan_tries_a_configs_rules_and_their_budgets_on_an_old_log() {
    let folder = Folder::new();
    folder.write("a.log", worked_log());
    let config = r#"rule = [
        { name = "feeds", action = "allow", path = "/feed", budget = 2 },
        { name = "slow", action = "limit", networks = ["192.0.2.1", "192.0.2.2"], budget = 1, until = 2020-01-31 },
        { name = "none", action = "deny", agent = "curl" },
    ]
    detection.allow = ["192.0.2.2"]"#;
    folder.write("c.toml", config);
    let said = folder.ok("botbuster scan a.log --config c.toml");
    let [feeds, slow, none] = said.split("\n\n").collect::<Vec<_>>()[..] else { panic!("{said}") };
    // A burst is ten seconds' budget: 20 of the first 30, and for the limit 10 of the 30 and 10 of the 50.
    ["The rule feeds", "35 (35%) of 100", "2 clients", "left 10 requests"].iter().for_each(|it| assert_has(feeds, it));
    ["80 (80%) of 100", "1 client,", "turned away 60 requests", "has passed"]
        .iter()
        .for_each(|it| assert_has(slow, it));
    assert_has(none, "matched none of 100 requests");
}

#[test]
fn a_wrong_rule_is_refused_by_its_name() {
    let folder = Folder::new();
    for (rule, why) in [
        ("action = 'deny'", "needs something to match by"),
        ("path = '/a'", "missing field `action`"),
        ("action = 'deny'\npth = '/a'", "unknown field `pth`"),
        ("action = 'deny'\npath = 'a'", "begins with /"),
        ("action = 'deny'\npath = '/a/../b'", "without //"),
        ("action = 'deny'\npatterns.agent = '('", "patterns.agent: regex parse error"),
        ("action = 'deny'\npath = '/a'\npatterns.path = 'a'", "not both"),
        ("action = 'deny'\npath = '/a'\nbudget = 3", "a denial has no budget"),
        ("action = 'deny'\npath = '/a'\nduration = '1h'", "give until"),
        ("action = 'deny'\npath = '/a'\nuntil = 'soon'", "until: expected"),
        ("action = 'limit'\npath = '/a'", "needs a budget"),
        ("action = 'allow'\npath = '/a'\nnetworks = []", "networks needs 1 to"),
        ("action = 'allow'\nnetworks = ['192.0.2.300']", "no address or CIDR range"),
        (
            "action = 'deny'\npath = '/a'\n[[rule]]\nname = 'mine'\naction = 'deny'\npath = '/b'",
            "another rule has that",
        ),
    ] {
        folder.write("c.toml", format!("logs = ['a.log']\n[[rule]]\nname = 'mine'\n{rule}"));
        let said = folder.refused("botbuster check-config c.toml");
        assert!(said.contains("the rule \"mine\": ") && said.contains(why), "{rule}\n{said}");
    }
}

#[test]
fn a_rule_that_nothing_applies_is_warned_of() {
    for (gate, is_warned_of) in [("", true), ("[gate]", false)] {
        let folder = Folder::new();
        folder.write("c.toml", format!("logs = ['a.log']\n[[rule]]\nname = 'a'\naction = 'deny'\npath = '/a'\n{gate}"));
        let _watch = folder.watch("-c c.toml");
        let commands = ["check-config c.toml", "holds --state state add-rule /b --action deny"];
        let said = commands.map(|command| folder.run(&format!("botbuster {command}")).stderr);
        for said in said.into_iter().chain([folder.read("state.err")]) {
            assert_eq!(said.contains("nothing applies"), is_warned_of, "{said}");
        }
    }
}

#[test]
fn released_routes_list_only_brief_challenges_and_no_rule_comes_twice() {
    let folder = Folder::new();
    let watch = folder.watch("a.log");
    for arguments in ["/a --for 1m", "/a --for 1h", "/a", "/b --action allow --for 1h", "/b --action allow --for 2h"] {
        folder.ok(&format!("botbuster holds --state state add-rule {arguments}"));
    }
    let added = post(&watch, "/api/v2/rules", json!({ "name": "c", "action": "limit", "agent": "c", "budget": 3 }));
    let listed = json!({
        "id": 1_000_000_003, "name": "c", "origin": "hand", "action": "limit", "when": "always", "budget": 3,
        "until": null, "match": { "agent": "c" },
    });
    let all = watch.get("/api/v2/rules/all");
    assert_eq!((&added["rule"], &all[1], all.as_array().unwrap().len()), (&listed, &listed, 3));
    for route in ["/api/v1/rules", "/api/v2/rules"] {
        let rules = watch.get(route);
        assert_eq!((rules.as_array().unwrap().len(), &rules[0]["target"]), (1, &json!("^/a")));
    }
    let list = folder.ok("botbuster holds --state state");
    assert!(list.contains("60 min left") && (list.contains("2 h left") || list.contains("120 min left")), "{list}");
    let from_file = r#"{"action": "allow", "networks": ["state/token"]}"#;
    assert_has(&watch.call("POST", "/api/v2/rules", from_file).1, "state/token is no address");
    assert_eq!(http("POST", &format!("{}/api/v2/rules", watch.url), &[], from_file).0, 401);
}

#[test]
fn the_gate_obeys_each_action_and_a_rule_ends_with_its_time() {
    let folder = Folder::new();
    let watch = folder.watch("a.log --gate");
    let ask = |route: &str, target: &str, answer: &str| {
        let headers = [("x-forwarded-for", "192.0.2.1"), ("accept", "text/html,*/*"), ("x-forwarded-uri", target)];
        http("GET", &format!("{}{route}", watch.url), &[&headers[..], &[("x-botbuster-answer", answer)]].concat(), "")
    };
    let status = |target| ask("/gate", target, "").0;
    let rules = ["/c/open --action allow", "/c", "/s --action deny --under-strain", "/l --action limit --budget 1"];
    for arguments in rules.into_iter().chain(["/d --action deny --for 1h"]) {
        folder.ok(&format!("botbuster holds --state state add-rule {arguments}"));
    }
    until("the rules", || status("/d") == 403);
    assert_eq!(["/c/open", "/c", "/c/open/../x", "/s", "/%64"].map(status), [204, 403, 403, 204, 403]);
    assert!((0..5000).any(|_| status("/l") == 429));
    assert_has(&ask("/gate/nginx", "/d", "denied").1, "This request is not allowed");
    let state = rusqlite::Connection::open(folder.path("state/botbuster.db")).unwrap();
    let ended = "UPDATE memory SET value = CAST(json_set(CAST(value AS TEXT), '$[3].until', 1) AS BLOB) WHERE key = 'own_rules/1'";
    state.execute(ended, []).unwrap();
    until("its end", || status("/d") == 204);
}

#[test]
fn with_no_governor_a_flood_counts_as_strain() {
    let folder = Folder::with_doubt();
    folder
        .write("c.toml", "gate.governor = false\n[[rule]]\nname = 'a'\naction = 'deny'\npath = '/a'\nwhen = 'strain'");
    let watch = folder.watch("flood.log --from-start -c c.toml");
    let headers = [("x-forwarded-for", "192.0.2.1"), ("x-forwarded-uri", "/a")];
    let status = || http("GET", &format!("{}/gate", watch.url), &headers, "").0;
    until("the flood", || status() == 403);
    folder.calm_down();
    until("the calm", || status() == 204);
}

#[test]
fn requests_within_an_allowance_make_no_suspects_and_those_past_it_do() {
    // The flood has 40 requests a second.
    for (budget, has_suspects) in [(100, false), (1, true)] {
        let folder = Folder::with_doubt();
        let rule = "[[rule]]\nname = 'app'\naction = 'allow'\npath = '/login'\nhost = 'a.test'";
        folder.write("c.toml", format!("{rule}\nbudget = {budget}"));
        folder.ok("botbuster watch - --from-start --state state --listen off -c c.toml < flood.log");
        let list = folder.ok("botbuster holds --state state");
        assert_eq!(list.contains("2001:db8:f:"), has_suspects, "{list}");
    }
}

#[test]
fn hostile_text_stays_text_in_a_preview_and_cannot_be_a_name() {
    let folder = Folder::new();
    let hostile = line(0, "192.0.2.1", &format!("/a\\x1b[2J\x1b[2J{}", "é".repeat(3000)), "\x1b]0;x\x07\u{202e}");
    folder.write("a.log", hostile);
    folder.write("c.toml", "[[rule]]\nname = 'a'\naction = 'deny'\npath = '/a'");
    folder.ok("botbuster watch - --from-start --state state --listen off < a.log");
    for command in ["holds --state state add-rule /a --dry-run", "scan a.log --config c.toml"] {
        let said = folder.ok(&format!("botbuster {command}"));
        assert!(
            said.contains(r"\u{1b}[2J") && !said.contains(['\x1b', '\x07', '\u{202e}']) && said.len() < 900,
            "{said}"
        );
    }
    assert_has(&folder.refused(r"botbuster holds --state state add-rule /a --name $'a\nb'"), "printable characters");
}

#[test]
fn rules_and_samples_of_version_1_open() {
    let folder = Folder::new();
    folder.ok("botbuster bans --state state allow 198.51.100.9");
    let state = rusqlite::Connection::open(folder.path("state/botbuster.db")).unwrap();
    let present = (jiff::Timestamp::now().as_second() / 300).to_string();
    for stored in include_str!("../fixtures/rules-1.txt").lines() {
        let (key, json) = stored.split_once(' ').unwrap();
        state
            .execute("REPLACE INTO memory VALUES (?, ?)", (key, json.replace("5993856", &present).as_bytes()))
            .unwrap();
    }
    let list = folder.ok("botbuster holds --state state");
    for part in ["3 rules", "rule 2000000001 (git)", "allow up to 10", "rule 3 ", "deny, under strain", "limit to 2"] {
        assert_has(&list, part);
    }
    let adoption = folder.run("botbuster holds --state state adopt 3 --dry-run");
    assert_has(&adoption.stdout, "about 2 (100%) of 2 requests");
    assert_has(&adoption.stderr, "nothing applies rules here");
}
