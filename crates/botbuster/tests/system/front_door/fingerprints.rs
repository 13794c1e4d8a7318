//! Scripts that claim to be Chromium, beside the real one.

use std::time::{Duration, Instant};

use super::client::{Script, address};
use super::{machine, start};
use crate::browser::Browser;
use crate::common::application::Application;
use crate::common::client::PAGE;
use crate::common::watch::until;
use crate::common::{assert_has, json_lines};
use crate::forge::keep_viewing;
use crate::in_isolation;

const CALM: Duration = Duration::from_secs(30);
const FLOOD: Duration = Duration::from_secs(80);
/// The application makes 20 pages a second.
const FLOOD_RATE: f64 = 60.0;

fn page(number: u32) -> String {
    format!("/work/100/{}?private", number % 20)
}

/// Visitors and scripts have their addresses from all over the same range.
fn scattered(number: u32) -> u32 {
    number * 7919 % 131_000
}

#[test]
fn a_flood_of_scripts_gets_a_rule_on_its_fingerprint_and_chromium_is_served_with_no_challenge() {
    in_isolation(|| {
        let (folder, _application) = (machine(), Application::start(3000, 2));
        let (proxy, browser) =
            (start(&folder, "--access-log access.log --events events.jsonl"), Browser::start(&folder));
        let mut visitors = 0;
        let mut visit_for = |time: Duration, is_over: &dyn Fn() -> bool| {
            let began = Instant::now();
            while began.elapsed() < time && !is_over() {
                visitors += 1;
                browser.open(&format!("https://{}{}", address(scattered(visitors)), page(visitors)));
                browser.evaluate("Promise.all(['/a.css', '/b.js', '/c.png'].map(asset => fetch(asset)))");
                std::thread::sleep(Duration::from_millis(300));
            }
        };
        visit_for(CALM, &|| false);
        let script = Script::new(&folder, "http/1.1");
        let headers = format!("User-Agent: {}\r\n{PAGE}", browser.evaluate("navigator.userAgent").as_str().unwrap());
        let ask = move |number| {
            script.get(scattered(1000 + number), &page(number), &headers).is_ok_and(|status| status == 200)
        };
        let _flood = keep_viewing(FLOOD_RATE, FLOOD, ask);
        let rules = || proxy.get("/api/v2/rules/all");
        visit_for(FLOOD, &|| rules().as_array().is_some_and(|rules| !rules.is_empty()));
        visit_for(Duration::from_secs(5), &|| false);

        let log = folder.read("access.log");
        let (of_chromium, of_scripts): (Vec<_>, Vec<_>) = log.lines().partition(|line| line.contains(" HTTP/2.0"));
        let is_served = |line: &&&str| line.contains("outcome=served");
        assert_eq!(Vec::from_iter(of_chromium.iter().filter(|line| !is_served(line))), Vec::<&&str>::new());
        let ja4 = of_scripts[0].rsplit_once("ja4=").unwrap().1;
        assert_eq!(
            rules()[0]["match"],
            serde_json::json!({ "ja4": format!("^{ja4}$") }),
            "{}",
            folder.read("state.err")
        );
        until("the event", || json_lines(&folder.read("events.jsonl")).iter().any(|event| event["event"] == "rule/3"));
        assert!(folder.bans().is_empty());
        browser.open(&proxy.url);
        assert_has(&browser.text(), ja4);
    });
}
