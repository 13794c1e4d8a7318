//! Suspects and rules in `watch`.

use serde_json::{Value, json};

use crate::bot_network;
use crate::common::floods::bot;
use crate::common::watch::{http, until};
use crate::common::{Folder, assert_has};

/// Runs `watch` over `flood.log`, with a webhook that refuses every call, and returns the calls that are waiting.
pub fn calls(folder: &Folder) -> Vec<Value> {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    folder.write("c.toml", format!("[webhook]\nurl = 'http://{closed}/'"));
    folder.ok("botbuster watch - --from-start --state state --listen off -c c.toml < flood.log");
    let state = rusqlite::Connection::open(folder.path("state/botbuster.db")).unwrap();
    let mut query = state.prepare("SELECT json FROM outbox ORDER BY id").unwrap();
    let rows = query.query_map([], |row| row.get::<_, String>(0)).unwrap();
    rows.map(|json| serde_json::from_str(&json.unwrap()).unwrap()).collect()
}

#[test]
fn suspects_are_served_explained_allowed_and_let_go_when_the_incident_ends() {
    let folder = Folder::with_doubt();
    let watch = folder.watch("flood.log --from-start");
    until("suspects", || watch.get("/api/v1/status")["suspects"].as_u64() >= Some(300));
    until("the verdict", || watch.get("/api/v2/incidents")[0]["suspects"].as_u64() >= Some(300));
    until("the metric", || watch.call("GET", "/metrics", "").1.contains("botbuster_verdict{verdict=\"doubt\"} 1"));
    assert_eq!((watch.get("/api/v1/incidents"), watch.get("/api/v1/bans")), (json!([]), json!([])));
    for (page, part) in [("/", "--rate-limit nginx"), ("/parts/history", "1: doubt"), ("/incidents/1", "POST /login")] {
        assert_has(&watch.call("GET", page, "").1, part);
    }
    assert_has(&folder.ok(&format!("botbuster explain {} --state state", bot(7))), "is a suspect in incident 1");

    let is_held = || {
        let suspects = watch.get("/api/v1/suspects");
        let is_served = suspects.as_array().unwrap().iter().any(|suspect| suspect["client"] == bot_network(7));
        [is_served, folder.ok("botbuster bans --state state --rate-limit nginx").contains(&bot_network(7))]
    };
    assert_eq!(is_held(), [true; 2]);
    folder.ok(&format!("botbuster bans --state state allow {}", bot(7)));
    assert_eq!(is_held(), [false; 2]);

    folder.calm_down();
    until("the end", || watch.get("/api/v2/incidents")[0]["ended"] == true);
    until("nobody held", || [watch.get("/api/v1/suspects"), watch.get("/api/v1/rules")] == [json!([]), json!([])]);
}

#[test]
fn a_swarm_gets_rules() {
    let folder = Folder::with_swarm("/history?commit=");
    let watch = folder.watch("flood.log --from-start");
    until("a rule", || watch.get("/api/v1/rules")[0]["target"].as_str().is_some_and(|rule| rule.contains("history")));
    until("the status", || watch.get("/api/v1/status")["swarm"] == true && watch.get("/api/v1/status")["rules"] != 0);
}

#[test]
fn holds_lapse_by_the_machines_clock_with_no_watch_running() {
    for folder in [Folder::with_doubt(), Folder::with_swarm("/history?commit=")] {
        calls(&folder);
        assert_has(&folder.ok("botbuster bans --state state --rate-limit haproxy"), "deny_status 429");
        let state = rusqlite::Connection::open(folder.path("state/botbuster.db")).unwrap();
        state
            .execute_batch("UPDATE suspects SET until = until - 86400; UPDATE rules SET until = until - 86400")
            .unwrap();
        assert_has(&folder.ok("botbuster bans --state state --rate-limit haproxy"), "no suspect and no rule");
    }
}

#[test]
fn doubt_is_announced_and_a_crowd_is_not() {
    let last = calls(&Folder::with_doubt()).pop().unwrap();
    assert_eq!((&last["event"], &last["incident"]["verdict"]), (&"verdict_changed".into(), &"doubt".into()));
    assert_eq!(calls(&Folder::with_crowd()), Vec::<Value>::new());
}

#[test]
fn a_file_and_bouncers_get_the_suspects_until_the_operator_lets_them_go() {
    let folder = Folder::with_doubt();
    let bouncers = "[crowdsec]\nkeys = ['a-key-of-ours']\ncaptcha_suspects = true";
    folder.write("c.toml", format!("{bouncers}\n[[file]]\npath = 'limits'\nrate_limit = 'nginx'\nmin_interval = '1s'"));
    folder.write("limits", "");
    let watch = folder.watch("flood.log --from-start -c c.toml");
    let ask = |path: &str| -> Value {
        let url = format!("{}/v1/decisions{path}", watch.url);
        serde_json::from_str(&http("GET", &url, &[("x-api-key", "a-key-of-ours")], "").1).unwrap()
    };
    let has_bot = |list: &Value| {
        list.as_array().into_iter().flatten().any(|one| one["value"] == bot_network(7) && one["type"] == "captcha")
    };
    until("the file", || folder.read("limits").contains(&bot_network(7)));
    assert!(has_bot(&ask("/stream?startup=true")["new"]) && has_bot(&ask(&format!("?ip={}", bot(7)))));

    assert_has(&folder.ok(&format!("botbuster holds --state state lift {}", bot(7))), "Let 2001:db8");
    assert!(has_bot(&ask("/stream")["deleted"]));
    until("a file without it", || !folder.read("limits").contains(&bot_network(7)));

    assert_has(&folder.ok("botbuster holds --state state"), "Incident 1: ");
    assert_has(&folder.refused("botbuster holds --state state crowd 9"), "there is no incident 9");
    assert_eq!(watch.call("POST", "/api/v2/incidents/1/crowd", "").0, 200);
    until("the verdict", || watch.get("/api/v1/status")["verdict"] == "crowd");
    until("an empty file", || folder.read("limits").contains("no suspect and no rule"));
}
