//! Ranges, the end of bans, and bots that return.

use std::collections::BTreeSet;

use crate::common::watch::{http, until};
use crate::common::{Folder, assert_has, json_lines, lines};

#[test]
fn a_range_is_banned_listed_explained_and_refused_at_the_gate() {
    let folder = Folder::new();
    folder.ok("botbuster bans --state state add 198.51.100.77/24 2001:db8::/48");
    assert_eq!(folder.bans(), lines("198.51.100.0/24\n2001:db8::/48"));
    assert_has(&folder.ok("botbuster explain --state state 198.51.100.5"), "banned with all of 198.51.100.0/24");
    assert_has(&folder.ok("botbuster bans --state state remove 198.51.100.5"), "198.51.100.0/24 has");
    assert_has(&folder.run("botbuster bans --state state add 32.0.0.0/4").stderr, "too wide");
    assert_has(&folder.run("botbuster bans --state state add 192.0.0.0/8").stderr, "private");
    let watch = folder.watch("a.log --gate");
    let ask = |client| {
        http("GET", &format!("{}/gate", watch.url), &[("x-forwarded-for", client), ("x-forwarded-uri", "/")], "").0
    };
    assert_eq!(["198.51.100.5", "2001:db8:0:7::1", "198.51.101.5"].map(ask), [403, 403, 204]);
}

#[test]
fn bans_end_at_different_times_and_one_command_lifts_an_incidents() {
    let folder = Folder::with_flood();
    folder.ok("botbuster watch - --state state --listen off < flood.log");
    let second = |time: &serde_json::Value| time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second();
    let bans = json_lines(&folder.ok("botbuster bans --state state -o jsonl"));
    let lengths: BTreeSet<i64> = bans.iter().map(|ban| second(&ban["until"]) - second(&ban["since"])).collect();
    assert!(lengths.len() > 150 && lengths.iter().all(|length| (3600..=4500).contains(length)), "{lengths:?}");

    folder.ok("botbuster bans --state state add 192.0.2.1");
    assert_has(&folder.run("botbuster bans --state state remove --incident 99").stderr, "no incident 99");
    assert_has(&folder.ok("botbuster bans --state state remove --incident 1"), "Lifted 200 bans");
    assert_eq!(folder.bans(), lines("192.0.2.1"));
}

#[test]
fn a_botnet_that_returns_is_banned_within_seconds_and_counted_once() {
    let folder = Folder::new();
    folder.ok("botbuster simulate --out flood.log --bots 100 --rate 1 --alpha 0.1 --calm 400 --duration 300
        botbuster parse flood.log > parsed");
    let (log, bots) = (folder.read("flood.log"), lines(&folder.read("flood.log.bots")));
    let times: Vec<i64> = json_lines(&folder.read("parsed"))
        .iter()
        .map(|request| request["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second())
        .collect();
    let watch = folder.watch("a.log --from-start --ban-for 3s");
    let append = |seconds: std::ops::Range<i64>| {
        let some = log.lines().zip(&times).filter(|(_, time)| seconds.contains(&(**time - times[0])));
        folder.write("more", some.map(|(line, _)| format!("{line}\n")).collect::<String>());
        folder.ok("cat more >> a.log");
    };
    append(0..540);
    until("the first bans", || folder.bans() == bots);
    until("their end", || watch.get("/api/v1/status")["bans"] == 0 && folder.bans().is_empty());
    std::thread::sleep(std::time::Duration::from_secs(2));
    // The detector itself needs requests in three stretches of 10 s.
    append(540..569);
    until("the second bans", || folder.bans().len() >= 80);
    assert!(folder.bans().is_subset(&bots));
    append(569..800);
    until("the whole log", || watch.get("/api/v1/status")["lines"] == times.len());
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert_eq!(watch.get("/api/v1/incidents")[0]["clients"], 100);
}
