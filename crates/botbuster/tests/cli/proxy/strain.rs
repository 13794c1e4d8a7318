//! The governor in the proxy. These assert what is decided, and never how long it took.

use std::io::Write;
use std::time::Duration;

use super::{Site, VISITOR};
use crate::common::application::Application;
use crate::common::client::{PAGE, Swarm, get, request};
use crate::common::gate::solve;
use crate::common::watch::{until, wait_for};
use crate::common::{Folder, assert_has};

/// Five times what two workers can do.
fn search_flood(port: u16) -> Swarm {
    Swarm::start(port, 50, PAGE, |number| format!("/search/200?q={number}"))
}

/// A log in which [`VISITOR`] came before.
fn with_past() -> Folder {
    let folder = Folder::new();
    let line = |second| {
        format!(
            "{VISITOR} - - [01/Jan/2026:00:00:{second:02} +0000] \"GET /work/20 HTTP/1.1\" 200 5 \"-\" \"-\" rt=0.020\n"
        )
    };
    folder.write("past.log", (0..30).map(line).collect::<String>());
    folder
}

fn condition(site: &Site) -> String {
    site.proxy.get("/api/v1/status")["applications"][0]["condition"].as_str().unwrap_or_default().into()
}

#[test]
fn under_a_flood_visitors_are_served_and_the_operator_is_told_until_it_is_over() {
    let receiver = Application::start(0, 1);
    let config = format!("[gate]\ndifficulty = 4\n[webhook]\nurl = 'http://127.0.0.1:{}/hook'", receiver.port);
    let site = Site::start_in(with_past(), &config, "--learn past.log --allow 192.0.2.50");
    until("the past", || site.folder.read("state.err").contains("what routes cost"));
    let flood = search_flood(site.port);
    until("the strain", || site.proxy.page("/").contains("<h1>Under strain"));

    // Whoever has asked for much goes behind the flood, and then gets what fits the client.
    let turned_away = |address: &'static str, headers: &str| {
        wait_for("a refusal", || {
            Some(get(site.port, address, "/search/200?q=a", headers)).filter(|answer| answer.status != 200)
        })
    };
    let (challenge, refusal) = (turned_away("192.0.2.2", PAGE), turned_away("192.0.2.3", ""));
    assert_eq!((challenge.status, refusal.status), (403, 503));
    assert_has(&challenge.body, "data-bits=\"4\"");
    assert_has(&refusal.head, "Retry-After: 10");
    let with_pass = format!("{PAGE}Cookie: {}\r\n", solve(&challenge.body));
    assert_eq!(get(site.port, "192.0.2.2", "/search/200?q=a", &with_pass).status, 200);
    let form = format!(
        "POST /search/200 HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: {VISITOR}\r\n{PAGE}Content-Length: 3\r\n\r\na=1"
    );
    assert_has(&site.ask(&form).body, "3 bytes: a=1");
    for _ in 0..5 {
        let statuses = [(VISITOR, "/work/20"), ("192.0.2.50", "/search/200?q=a")]
            .map(|(who, target)| get(site.port, who, target, PAGE).status);
        assert_eq!((statuses, site.ask("GET /search/200?q=check HTTP/1.0\r\n\r\n").status), ([200; 2], 200));
    }

    assert_has(&site.proxy.page("/"), "GET /search/#?q");
    assert_has(&site.proxy.page("/metrics"), "condition=\"strained\"} 1");
    until("the message", || site.folder.read("state.err").contains("is under strain"));
    assert_has(&site.proxy.page("/"), "The extra demand was for GET /search/");
    drop(flood);
    until("the end", || site.folder.read("state.err").contains("no longer under strain") && receiver.saw("/hook") >= 2);
    assert_eq!(get(site.port, "192.0.2.4", "/search/200?q=a", PAGE).status, 200);
    assert!(site.folder.bans().is_empty() && site.application.most_waiting() < 50);
}

#[test]
fn who_came_before_outlasts_a_restart() {
    let Site { mut proxy, application, folder, .. } = Site::start_in(with_past(), "", "--learn past.log");
    until("the past", || folder.read("state.err").contains("what routes cost"));
    proxy.signal("TERM");
    proxy.process.0.wait().unwrap();
    let (proxy, port) = folder.proxy(&format!("--to {}", application.port));
    get(port, VISITOR, "/", "");
    until("an earlier visitor", || proxy.page("/metrics").contains("visitors=\"earlier\",fate=\"served\"} 1"));
}

#[test]
fn the_work_of_clients_that_hang_up_still_counts() {
    let site = Site::start("", "");
    for _ in 0..20 {
        let mut clients: Vec<_> = (0..10).map(|_| site.client()).collect();
        clients.iter_mut().for_each(|client| _ = client.send(request("192.0.2.9", "/search/60000", "")));
        std::thread::sleep(Duration::from_millis(50));
    }
    assert!((1..40).contains(&site.application.saw("/search")), "{}", site.application.saw("/search"));
}

#[test]
fn slow_senders_and_readers_hold_no_place() {
    let site = Site::start("", "");
    let mut slow = Vec::new();
    for number in 0..30 {
        let start = |length| {
            format!(
                "POST /form HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 192.0.2.{number}\r\nContent-Length: {length}\r\n\r\na"
            )
        };
        slow.push_mut(site.client()).send(start(9));
        slow.push_mut(site.client()).send(start(9_000_000));
        slow.push_mut(site.client()).send(request(&format!("198.51.100.{number}"), "/big", "")).head();
        assert_eq!(get(site.port, &format!("203.0.113.{number}"), "/work/20", PAGE).status, 200);
        std::thread::sleep(Duration::from_millis(100));
    }
    until("the large uploads, and no small one", || site.application.saw("/form") == 30);
    assert_eq!((get(site.port, VISITOR, "/work/20", PAGE).status, &condition(&site)[..]), (200, "well"));
}

/// Sixty costly requests come at once, each as `start` and later its `rest`. The application must get only a few at a time.
#[track_caller]
fn is_no_way_past(start: &str, rest: &str) {
    let site = Site::start("", "");
    for number in 0..6 {
        let form = format!("POST /search/200 HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 192.0.2.{number}\r\n\r\n");
        assert_eq!(site.ask(&form).status, 200);
    }
    std::thread::scope(|scope| {
        for number in 0..60 {
            let mut client = site.client();
            client.send(format!(
                "POST /search/200 HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 198.51.100.{number}\r\n{start}"
            ));
            scope.spawn(move || {
                std::thread::sleep(Duration::from_secs(3));
                _ = client.0.get_mut().write_all(rest.as_bytes());
                while client.try_answer().is_ok_and(|answer| answer.status == 100) {}
            });
        }
    });
    assert!(site.application.most_waiting() < 25, "{}", site.application.most_waiting());
}

#[test]
fn no_header_and_no_body_gets_a_flood_past_the_governor() {
    is_no_way_past("Expect: 100-continue\r\nContent-Length: 1\r\n\r\n", "a");
    is_no_way_past("Content-Length: 200000\r\n\r\n", &"a".repeat(200_000));
    is_no_way_past("Content-Length: 2000000\r\n\r\n", &"a".repeat(2_000_000));
    is_no_way_past("Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n", "0\r\n\r\n");
}

#[test]
fn a_retry_that_a_refusal_has_asked_for_is_recorded_but_not_judged() {
    let site =
        Site::start("[[rule]]\nname = 'few'\naction = 'limit'\npath = '/few'\nbudget = 1", "--access-log access.log");
    let mut sent = 0;
    let mut ask = |address, headers| {
        sent += 1;
        get(site.port, address, "/few", headers).status
    };
    for _ in 0..3 {
        // A program that does not wait as it is told to is no visitor.
        until("a refusal", || ask("192.0.2.9", "") == 429 && ask(VISITOR, PAGE) == 429);
        std::thread::sleep(Duration::from_millis(1200));
    }
    until("the record of all", || site.proxy.get("/api/v1/status")["lines"] == sent);
    until("the log", || site.folder.read("access.log").lines().count() == sent);
    assert_eq!(site.folder.read("access.log").matches("notes=retry").count(), 2);
    let summary = site.folder.ok("botbuster scan access.log").replace('\n', " ");
    [&format!("Read {} requests", sent - 2), "left out 2 repeats"].iter().for_each(|part| assert_has(&summary, part));
}

#[test]
fn observing_lets_everything_by_and_says_what_it_would_have_done() {
    let site = Site::start("", "--observe");
    site.folder.ok("botbuster bans --state state add 192.0.2.9");
    until("the ban", || {
        get(site.port, "192.0.2.9", "/", "").status == 200
            && !site.proxy.page("/metrics").contains("gate_refused_total 0")
    });
    let _flood = search_flood(site.port);
    until("the report", || site.folder.read("state.err").contains("had the proxy acted"));
    assert_eq!(get(site.port, "192.0.2.2", "/", PAGE).status, 200);
    assert_has(&site.proxy.page("/"), "only observing");
    assert!(site.application.saw("/search") >= 25);
}
