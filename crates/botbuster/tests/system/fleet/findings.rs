//! A fleet finds what one machine does, tells of it once, and acts on it everywhere.

use std::fmt::Write;

use super::*;
use crate::common::floods::bot;
use crate::common::watch::{http, wait_for};
use crate::in_isolation;

/// Four workers and two shippers get `flood.log`.
fn with_four_workers(folder: &Folder, check: impl FnOnce(&[Watch], &[Watch])) {
    folder.write("c.toml", "[webhook]\nurl = 'http://127.0.0.1:9'");
    let _nats = nats(folder, "");
    let workers = [0, 1, 2, 3].map(|number| worker(folder, number, &format!("{NATS} -c c.toml")));
    let shippers = [0, 1].map(|number| shipper(folder, number, &format!("{NATS} --gate")));
    until_shares(&shippers[0], &[3; 4]);
    until_connected(&shippers);
    write(folder, "");
    until_all_judged(folder, &workers);
    check(&workers, &shippers);
}

/// The webhook calls that wait on all workers, since nothing answers them.
fn calls(folder: &Folder) -> Vec<Value> {
    let of_worker = |number| {
        let state = rusqlite::Connection::open(folder.path(&format!("work{number}/botbuster.db"))).unwrap();
        let mut query = state.prepare("SELECT json FROM outbox").unwrap();
        query
            .query_map([], |row| row.get::<_, String>(0))
            .unwrap()
            .map(|json| serde_json::from_str(&json.unwrap()).unwrap())
            .collect::<Vec<_>>()
    };
    (0..4).flat_map(of_worker).collect()
}

#[track_caller]
fn assert_one_attack(folder: &Folder, bots: &BTreeSet<String>) {
    with_four_workers(folder, |workers, shippers| {
        until_as_good_as_scan(folder, bots, &["ship0", "ship1", "work0", "work3"]);
        for node in workers.iter().chain(shippers) {
            until("the verdict", || node.get("/api/v1/status")["verdict"] == "attack");
            assert_eq!(node.get("/api/v2/incidents").as_array().unwrap().len(), 1);
            assert_eq!(node.get("/api/v1/status")["enforcing"], true);
        }
        let attacks = calls(folder).into_iter().filter(|call| call["incident"]["verdict"] == "attack").count();
        let botnets = calls(folder).into_iter().filter(|call| call["event"] == "incident_began").count();
        assert_eq!((attacks, botnets), (1, 1));
        folder.ok("botbuster bans --state ship1 remove --incident 1");
        until("no ban", || folder.bans_in("work2").is_empty());
    });
}

#[test]
fn a_dictionary_flood_too_small_for_any_share_is_one_attack() {
    in_isolation(|| {
        let folder = Folder::new();
        folder.ok("botbuster simulate --out flood.log --calm 600 --bots 20 --rate 1");
        assert_one_attack(&folder, &lines(&folder.read("flood.log.bots")));
    });
}

#[test]
fn a_crude_flood_is_one_attack() {
    in_isolation(|| {
        let (folder, mut flood) = (Folder::new(), String::new());
        for (second, number) in (0..120).flat_map(|second| (0..300).map(move |request| (second, request % 60))) {
            let time = format!("01/Jan/2026:00:1{}:{:02} +0000", second / 60, second % 60);
            writeln!(flood, r#"198.18.0.{number} - - [{time}] "GET /?{second} HTTP/1.1" 200 5 "-" "curl""#).unwrap();
        }
        folder.write("extra", flood);
        folder.ok(
            "botbuster simulate --bots 0 --calm 600 --duration 120 | cat - extra | LC_ALL=C sort -s -k4,4 > flood.log",
        );
        assert_one_attack(&folder, &(0..60).map(|number| format!("198.18.0.{number}")).collect());
    });
}

fn ask(gate: &Watch, client: &str, target: &str) -> (u16, String) {
    let headers = [("x-forwarded-for", client), ("x-forwarded-uri", target), ("accept", "text/html,*/*")];
    http("GET", &format!("{}/gate", gate.url), &headers, "")
}

#[test]
fn a_swarm_gets_one_machines_rules_at_every_gate_and_one_pass_is_good_at_all() {
    in_isolation(|| {
        let folder = Folder::with_swarm("/history?commit=");
        let events = crate::common::json_lines(&folder.ok("botbuster scan flood.log -o events"));
        let targets = |rules: &[Value]| {
            rules.iter().filter_map(|rule| rule["target"].as_str().map(String::from)).collect::<BTreeSet<_>>()
        };
        with_four_workers(&folder, |workers, shippers| {
            let rules = |node: &Watch| node.get("/api/v1/rules").as_array().unwrap().clone();
            for node in workers.iter().chain(shippers) {
                until("the rules", || !rules(node).is_empty() && rules(node) == rules(&shippers[0]));
            }
            assert_eq!(targets(&rules(&shippers[1])), targets(&events));
            let challenge = |gate| {
                Some(ask(gate, &bot(60_000), "/history?commit=1").1).filter(|page| page.contains("data-challenge"))
            };
            let [page, _] = [0, 1].map(|number| wait_for("a challenge", || challenge(&shippers[number])));
            let cookie = crate::common::gate::solve(&page);
            let headers = [
                ("x-forwarded-for", &*bot(60_000)),
                ("x-forwarded-uri", "/history?commit=1"),
                ("accept", "text/html,*/*"),
                ("cookie", &cookie),
            ];
            assert_eq!(http("GET", &format!("{}/gate", shippers[1].url), &headers, "").0, 204);

            rules(&shippers[1])
                .iter()
                .for_each(|rule| _ = shippers[1].call("DELETE", &format!("/api/v1/rules/{}", rule["id"]), ""));
            until("their lifting", || ask(&shippers[0], &bot(60_001), "/history?commit=1").0 == 204);
        });
    });
}

#[test]
fn a_rule_reaches_every_gate_as_it_changes_its_kind_and_when_it_is_adopted() {
    in_isolation(|| {
        let folder = Folder::new();
        let _nats = nats(&folder, "");
        let [_first, second] = [0, 1].map(|number| shipper(&folder, number, &format!("{NATS} --gate")));
        folder.give_rule_in("ship0", 1, serde_json::json!({ "target": "^/a", "at": 0 }));
        until("the plain rule", || ask(&second, &bot(1), "/a").0 == 403);
        let narrowed = serde_json::json!({ "more": { "networks": ["2001:db8:f::/48"] }, "when": "strain" });
        folder.give_rule_in("ship0", 1, narrowed);
        until("its renewal", || ask(&second, &bot(1), "/a").0 == 204);
        folder.ok("botbuster holds --state ship0 adopt 1");
        until("its adoption", || ask(&second, &bot(1), "/a").0 == 403);
        assert_eq!(ask(&second, "192.0.2.1", "/a").0, 204);
    });
}

#[test]
fn own_rules_reach_every_gate_until_any_node_lifts_them_and_a_configs_stay_at_home() {
    in_isolation(|| {
        let folder = Folder::new();
        let _nats = nats(&folder, "");
        folder.write("c.toml", "[[rule]]\nname = 'local'\naction = 'deny'\npath = '/local'");
        let first = shipper(&folder, 0, &format!("{NATS} --gate -c c.toml"));
        folder.give_rule_in("ship0", 1, serde_json::json!({ "target": "^/b", "when": "strain" }));
        for command in ["add-rule /a/open --action allow", "add-rule /a --action challenge", "adopt 1 --action deny"] {
            folder.ok(&format!("botbuster holds --state ship0 {command}"));
        }
        let second = shipper(&folder, 1, &format!("{NATS} --gate"));
        let statuses = |node| ["/a/open", "/a", "/b", "/local"].map(|target| ask(node, "192.0.2.1", target).0);
        until("the rules", || statuses(&second) == [204, 403, 403, 204]);
        assert_eq!(second.get("/api/v1/rules"), serde_json::json!([]));
        for command in ["lift-rule 1000000001", "adopt 1 --action deny --under-strain"] {
            folder.ok(&format!("botbuster holds --state ship1 {command}"));
        }
        until("the changes", || statuses(&first) == [403, 403, 204, 403]);
    });
}

#[test]
fn suspects_reach_every_gate_until_any_node_calls_them_a_crowd() {
    in_isolation(|| {
        let folder = Folder::with_doubt();
        with_four_workers(&folder, |_, shippers| {
            until("the suspects", || shippers[0].get("/api/v1/status")["suspects"].as_u64() >= Some(294));
            until("a challenge", || ask(&shippers[1], &bot(1), "/").1.contains("data-challenge"));
            folder.ok("botbuster holds --state ship1 crowd 1");
            until("their release", || shippers[0].get("/api/v1/status")["suspects"] == 0);
        });
    });
}

#[test]
fn a_crowd_gets_no_ban_and_no_call() {
    in_isolation(|| {
        let folder = Folder::with_crowd();
        with_four_workers(&folder, |_, shippers| {
            until("the verdict", || shippers[0].get("/api/v2/incidents")[0]["verdict"] == "crowd");
            assert_eq!((folder.bans_in("ship0").len(), calls(&folder).len()), (0, 0));
        });
    });
}

#[test]
fn a_flood_is_caught_despite_a_wrong_clock_and_changes_reach_every_node() {
    in_isolation(|| {
        let ((folder, bots), states) = (flood(), ["ship0", "ship1", "ship2", "work0"]);
        let (_nats, _worker) = (nats(&folder, ""), worker(&folder, 0, NATS));
        let _shippers = [0, 1, 2].map(|number| shipper(&folder, number, NATS));
        folder.ok("awk '{ print > (NR % 3 \".all\") }' flood.log; cp 0.all 0.log; cp 1.all 1.log; sed 's/2026:00:/2026:05:/' 2.all > 2.log");
        let bans: Vec<String> = until_as_good_as_scan(&folder, &bots, &states).into_iter().collect();
        folder.ok(&format!(
            "botbuster bans --state ship1 remove {}; botbuster bans --state work0 allow {}",
            bans[0], bans[1]
        ));
        for state in states {
            until("both changes", || bans[..2].iter().all(|lifted| !folder.bans_in(state).contains(lifted)));
            until("the allowlist", || {
                folder.ok(&format!("botbuster bans --state {state} allow")) == format!("{}/32\n", bans[1])
            });
        }
    });
}
