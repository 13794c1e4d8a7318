use serde_json::Value;

use crate::bot_network;
use crate::common::{Folder, assert_has, json_lines, lines};

fn events(folder: &Folder, arguments: &str) -> Vec<Value> {
    json_lines(&folder.ok(&format!("botbuster scan --output events {arguments}")))
}

fn clients(events: &[Value], kind: &str) -> std::collections::BTreeSet<String> {
    events.iter().filter(|event| event["event"] == kind).map(|event| event["client"].as_str().unwrap().into()).collect()
}

fn every_kind_of_flood() -> [Folder; 3] {
    [Folder::with_flood(), Folder::with_doubt(), Folder::with_swarm("/history?commit=")]
}

#[test]
fn events_are_in_order_and_each_answer_follows_its_incident() {
    for (folder, answer) in every_kind_of_flood().into_iter().zip(["ban", "suspect", "rule"]) {
        let events = events(&folder, "flood.log");
        assert!(events.is_sorted_by_key(|event| event["at"].as_str().unwrap()));
        assert!(events.iter().any(|event| event["event"] == answer), "no {answer}");
        let mut incidents = Vec::new();
        for event in &events {
            match event["event"].as_str().unwrap() {
                "incident" => incidents.push(&event["id"]),
                "ban" | "suspect" | "rule" => assert!(incidents.contains(&&event["incident"]), "{event}"),
                other => panic!("an event of kind {other}"),
            }
        }
        assert_eq!(clients(&events, "ban"), lines(&folder.ok("botbuster scan flood.log -o list")));
    }
}

#[test]
fn an_incident_ends_with_an_event() {
    let folder = Folder::with_doubt();
    folder.calm_down();
    let last = events(&folder, "flood.log").pop().unwrap();
    assert_eq!((&last["event"], &last["verdict"], &last["ended"]), (&"incident".into(), &"doubt".into(), &true.into()));
}

#[test]
fn cutting_a_log_short_changes_no_earlier_event() {
    for (folder, cut) in every_kind_of_flood().into_iter().zip(["00:08:33", "00:18:33", "00:18:33"]) {
        let cut = format!("2026-01-01T{cut}Z");
        let earlier = |arguments: &str| {
            let mut events = events(&folder, arguments);
            events.retain(|event| event["at"].as_str().unwrap() < cut.as_str());
            events
        };
        let whole = earlier("flood.log");
        assert!(whole.len() > 1);
        assert_eq!(earlier(&format!("flood.log --until {cut}")), whole);
    }
}

#[cfg(feature = "full")]
#[test]
fn watch_from_start_gives_the_events_of_scan() {
    for folder in every_kind_of_flood() {
        folder.ok("botbuster watch - --from-start --state state --listen off --events watched < flood.log");
        assert_eq!(json_lines(&folder.read("watched")), events(&folder, "flood.log"));
    }
}

#[test]
fn suspects_are_banned_only_on_request_and_the_exempt_are_neither() {
    let (folder, bots) = (Folder::with_doubt(), (0..300).map(bot_network).collect());
    let held = events(&folder, "flood.log");
    assert!(clients(&held, "ban").is_empty() && clients(&held, "suspect").is_superset(&bots));
    assert_has(&folder.run("botbuster scan flood.log -o nftables").stderr, "which --rate-limit gives");
    assert!(clients(&events(&folder, "flood.log --ban-suspects"), "ban").is_superset(&bots));
    for flag in ["--allow", "--trusted-proxy", "--ban-suspects --allow"] {
        let events = events(&folder, &format!("flood.log {flag} 2001:db8:f::/48"));
        assert!(clients(&events, "suspect").is_disjoint(&bots) && clients(&events, "ban").is_disjoint(&bots));
    }
}

#[cfg(feature = "full")]
#[test]
fn watch_bans_suspects_on_request() {
    let (folder, bots) = (Folder::with_doubt(), (0..300).map(bot_network).collect());
    folder.write("c.toml", "[detection]\nban_suspects = true");
    folder.ok("botbuster watch - --from-start --state state --listen off -c c.toml < flood.log");
    assert!(folder.bans().is_superset(&bots));
}

#[test]
fn the_published_method_has_only_bans_and_a_list_of_bans_has_no_events() {
    let folder = Folder::with_flood();
    let events = events(&folder, "flood.log --method paper");
    assert!(events.len() > 100 && events.iter().all(|event| event["event"] == "ban"));
    #[cfg(feature = "full")]
    assert_has(&folder.refused("botbuster bans --output events"), "invalid value");
}
