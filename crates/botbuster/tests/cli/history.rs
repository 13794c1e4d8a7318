//! The figures of the dashboard and of an incident's page, against worked cases.

use std::fmt::Write;

use crate::common::watch::{Watch, http, until};
use crate::common::{Folder, assert_has};

/// A page's words, with one space for each run of markup and white space.
pub fn words(watch: &Watch, path: &str) -> String {
    let page = watch.page(path);
    let text = regex::Regex::new(r"(<[^>]*>|\s)+").unwrap().replace_all(&page, " ").into_owned();
    text.replace("&#39;", "'")
}

/// Ten visitors' requests a second take 0.1 s. From second 900 a swarm adds 90 a second: 45 are refused, 18 fail
/// after 3 s, and the others take 1 s, as the visitors' then do.
fn worked_log() -> String {
    let mut log = String::new();
    for second in 0..1200 {
        let time = format!("01/Jan/2026:00:{:02}:{:02} +0000", second / 60, second % 60);
        let mut line = |client: String, target: String, status: u16, seconds: f64| {
            writeln!(log, r#"{client} - - [{time}] "GET {target} HTTP/1.1" {status} 5 "-" "A" rt={seconds:.3}"#)
                .unwrap();
        };
        for number in 0..10 {
            let client = format!("198.18.{}.{}", second / 20, number + 1);
            line(
                client,
                format!("/page/{}", (second * 7 + number * 13) % 50),
                200,
                if second < 900 { 0.1 } else { 1.0 },
            );
        }
        for number in (0..90).filter(|_| second >= 900) {
            let (status, seconds) =
                [(429, 0.0), (504, 3.0), (200, 1.0)][usize::from(number >= 45) + usize::from(number >= 63)];
            line(format!("2001:db8:{second:x}:{number:x}::1"), format!("/search?q={second}x{number}"), status, seconds);
        }
    }
    log
}

#[test]
fn an_incidents_figures_are_those_of_its_log_and_outlast_a_restart() {
    let folder = Folder::new();
    folder.write("flood.log", worked_log());
    folder.ok("botbuster watch - --from-start --state state --listen off < flood.log");
    folder.ok("botbuster bans --state state add 203.0.113.7");
    let watch = folder.watch("other.log");
    let page = words(&watch, "/incidents/1");
    // Of 55 timed requests a second, 18 take 3 s and 37 take 1 s.
    for part in [
        "Requests to all hosts 30,000 Served 11,100 Challenged or refused 13,500 Failed 5,400",
        "Responses took 1.7 s Just before, they took 100 ms",
        "The verdict: doubt.",
        "You: Banned 203.0.113.7 for 60 min.",
    ] {
        assert_has(&page, part);
    }
    assert_eq!(watch.call("GET", "/incidents/99", "").0, 404);
}

#[test]
fn the_first_screen_says_that_a_flood_has_stopped_while_its_incident_is_open() {
    let folder = Folder::with_swarm("/search?q=");
    let watch = folder.watch("flood.log --from-start");
    until("the lull", || words(&watch, "/").contains("The flood seems to have stopped: 0"));
    assert_eq!(watch.get("/api/v2/incidents")[0]["ended"], false);

    let line = r#"192.0.2.1 - - [01/Jan/2026:00:20:30 +0000] "GET /search?q=1 HTTP/1.1" 200 5 "-" "A""#;
    until("its return", || {
        folder.ok(&format!("for i in $(seq 50); do echo '{line}'; done >> flood.log"));
        !words(&watch, "/").contains("have stopped")
    });
    assert!(!words(&watch, "/").contains("Mostly people"));
    assert_has(&words(&watch, "/"), "Is anything asked of me? Yes Nothing applies botbuster’s bans and rules.");
}

#[test]
fn protection_is_claimed_only_as_far_as_it_was_seen() {
    let folder = Folder::new();
    folder.write("c.toml", "[[file]]\npath = 'bans.conf'\nformat = 'nginx'\nreload = ['./reload']");
    folder.ok("touch access.log; ln -s /bin/true reload; botbuster bans --state state add 203.0.113.7");
    let watch = folder.watch("access.log -c c.toml");
    until("the ban", || words(&watch, "/").contains("No banned address has been seen refused yet"));
    folder.ok(r#"date '+203.0.113.7 - - [%d/%b/%Y:%T +0000] "GET / HTTP/1.1" 403 5 "-" "A"' >> access.log"#);
    until("the refusal", || words(&watch, "/").contains("The log shows banned addresses being refused"));
    folder.ok("ln -sf /bin/false reload; botbuster bans --state state add 203.0.113.8");
    until("the failure", || words(&watch, "/").contains("but something does not work"));
    assert!(!words(&watch, "/").contains("is enforcing"));
}

#[test]
fn the_gate_counts_each_address_once_for_each_fate() {
    let folder = Folder::with_swarm("/search?q=");
    let watch = folder.watch("flood.log --from-start --gate");
    until("the rule", || watch.get("/api/v1/status")["rules"].as_u64() > Some(0));
    // The web server logs each request with the gate's answer. That time is within the flood.
    let log = |address: &str, status: u16| {
        let line =
            format!(r#"{address} - - [01/Jan/2026:00:19:59 +0000] "GET /search?q=7 HTTP/1.1" {status} 5 "-" "A""#);
        folder.ok(&format!("echo '{line}' >> flood.log"));
    };
    let ask = |address: &str| {
        let headers = [("x-forwarded-for", address), ("x-forwarded-uri", "/search?q=7"), ("accept", "text/html,*/*")];
        let headers = [&headers[..], &[("user-agent", "Mozilla/5.0")]].concat();
        http("GET", &format!("{}/gate", watch.url), &headers, "").0
    };
    let visitor = folder.read("flood.log").split(' ').next().unwrap().to_string();
    until("the log", || watch.get("/api/v1/status")["lines"] == folder.read("flood.log").lines().count());
    folder.ok("botbuster bans --state state add 198.18.0.3");
    until("the ban", || {
        let headers = [("x-forwarded-for", "198.18.0.3")];
        http("GET", &format!("{}/gate", watch.url), &headers, "").0 == 403
    });
    until("a challenge", || ask("198.18.0.1") == 403);
    assert_eq!([&visitor[..], &visitor, "198.18.0.2", "198.18.0.1"].map(ask), [403; 4]);
    assert_eq!(ask("198.18.0.3"), 403);
    [&visitor[..], &visitor, "198.18.0.1", "198.18.0.2", "198.18.0.3"].iter().for_each(|address| log(address, 403));
    until("the counts", || {
        words(&watch, "/incidents/1").contains("Challenged 1 2 Seen to solve a challenge 0 0 Refused by us 0 1")
    });
    let served = || {
        let page = words(&watch, "/incidents/1").replace(',', "");
        let counts = page.split_once("bots too Served ").unwrap().1.split(' ').take(2);
        counts.map(|count| count.parse().unwrap()).collect::<Vec<u64>>()
    };
    let before = served();
    ["198.18.0.4"; 2].iter().for_each(|address| log(address, 200));
    until("one more", || served() == [before[0], before[1] + 1]);
    assert_has(
        &folder.ok(&format!("botbuster explain {visitor} --state state")),
        "2 requests got a challenge, because of rule",
    );
}
