//! The report's figures, on logs whose true figures can be worked out by hand.

use std::ops::Range;

use crate::bot_network;
use crate::common::floods::bot;
use crate::common::{Folder, assert_has};

/// Until `end`, a new visitor comes every `gap` seconds.
fn visitors(gap: usize, end: u32) -> Vec<(u32, String, String)> {
    let visit = |(n, second)| (second, format!("198.18.{}.{}", n / 250, n % 250 + 1), format!("/page{}", n % 30));
    (0..end).step_by(gap).enumerate().map(visit).collect()
}

/// Each of `bots` addresses sends `each` requests in every one of `seconds`, to `targets` in turn.
fn flood(bots: u32, each: u32, targets: u32, seconds: Range<u32>) -> Vec<(u32, String, String)> {
    let request =
        |second, n| (second, format!("203.0.113.{}", n / each + 1), format!("/x{}", (second * each + n) % targets));
    seconds.flat_map(|second| (0..bots * each).map(move |n| request(second, n))).collect()
}

fn with_log(parts: [Vec<(u32, String, String)>; 2]) -> Folder {
    let (folder, mut requests) = (Folder::new(), parts.concat());
    requests.sort();
    let line = |(second, client, target): &(u32, String, String)| {
        let time = format!("01/Jan/2026:{:02}:{:02}:{:02} +0000", second / 3600, second / 60 % 60, second % 60);
        format!("{client} - - [{time}] \"GET {target} HTTP/1.1\" 200 5 \"-\" \"Mozilla/5.0\"\n")
    };
    folder.write("flood.log", requests.iter().map(line).collect::<String>());
    folder
}

/// The report's text, with a space for each tag.
#[track_caller]
fn report(folder: &Folder, flags: &str, parts: &[&str]) -> String {
    folder.ok(&format!("botbuster scan flood.log --report r.html {flags}"));
    let page = folder.read("r.html");
    let texts = page.split_once("<main>").unwrap().1.split('<').filter_map(|part| Some(part.split_once('>')?.1));
    let text = texts.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ");
    parts.iter().for_each(|part| assert_has(&text, part));
    text
}

#[test]
fn eight_bots_that_repeat_one_request_1200_times_a_minute() {
    // 8 × 20 × 300 = 48,000 requests, beside one visitor a second. The 40 s before the bans hold 6,400 of them.
    let folder = with_log([visitors(1, 1800), flood(8, 20, 1, 1500..1800)]);
    let parts = [
        "from 2026-01-01 00:25:00 UTC to 2026-01-01 00:30:00 UTC",
        "Up to 161 requests a second, about 160 times the usual 1.0; 48,300 requests in all",
        "about 8 of them, sent about 99% of the requests",
        "about 1,200 requests a minute",
        "GET /x0 about 100%",
        "Botnet 1: 8 addresses to ban",
        "first members were banned 40 s later",
        "sent about 48,000 requests",
        "would have stopped about 87%",
        "Bans 8 Requests a second about 160 Share of the load about 99%",
        // Of the requests before its ban, a client's last 64 are known.
        "Requests (at least) GET /x0 42,112",
        "Requests (at least) Mozilla/5.0 41,600",
        "203.0.0.0/16 8",
        "203.0.113.8 2026-01-01 00:25:40 1",
        "Read 49,800 requests",
    ];
    report(&folder, "", &parts);
    report(&folder, "--allow 203.0.113.0/24", &["Botnet 1: 8 addresses, spared or already listed"]);
    report(&folder, "--allow 203.0.113.0/30", &["Botnet 1: 5 addresses to ban, and 3 spared"]);
}

#[test]
fn a_usual_load_of_next_to_nothing_is_not_divided_by() {
    let folder = with_log([visitors(300, 7800), flood(4, 18, 18, 7500..7800)]);
    // 12 come in an hour, and the usual load is an estimate.
    let text = report(&folder, "", &["Up to 72.1 requests a second, where about 11 an hour is usual"]);
    assert!(!text.contains("times the usual"), "{text}");
}

#[test]
fn one_client_keeps_its_share_when_its_botnet_has_ended() {
    let folder = with_log([visitors(4, 3700), flood(1, 8, 5, 1500..1700)]);
    // It sends 1,600 requests, and the visitors about 50 in that time.
    report(
        &folder,
        "",
        &["only one at a time, sent about 9", "about 480 requests a minute", "Share of the load about 97%"],
    );
}

#[test]
fn suspects_are_listed_with_their_requests_and_visitors_are_not() {
    let folder = Folder::with_doubt();
    let sent = folder.read("flood.log").matches(&format!("{} ", bot(7))).count();
    let parts = ["Slow 300 suspects", "The first 25 of 300", &format!("{} {sent} ", bot_network(7))];
    assert!(!report(&folder, "", &parts).contains("198.18."));
}

#[test]
fn a_swarm_has_its_agent_and_its_rule_a_number_and_an_end() {
    let parts = [
        "They claim to be Share Mozilla/5.0 about 100%",
        "Rule 1.",
        "path is /history",
        "until 2026-01-01 01:",
        "GET /history 15,000",
    ];
    assert!(!report(&Folder::with_swarm("/history?commit="), "", &parts).contains("Busiest clients"));
}
