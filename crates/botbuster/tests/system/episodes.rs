//! A scraper, a rush, an outage and a restart, one after another, as the operator's browser shows them then and afterwards.
//!
//! It asserts what is said. How soon it is said is only printed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use regex::Regex;

use crate::browser::Browser;
use crate::common::application::Application;
use crate::common::client::{Client, PAGE, Swarm, request};
use crate::common::watch::{Background, Watch, until};
use crate::common::{Folder, assert_has};
use crate::in_isolation;

const PATIENCE: Duration = Duration::from_secs(110);
const PORT: u16 = 8080;
const DASHBOARD: &str = "http://127.0.0.1:8377";

/// nginx stands between the proxy and the application, so that there is something to stop.
fn start_nginx(folder: &Folder) -> Background {
    let location = "location / { proxy_pass http://127.0.0.1:3001; }";
    let server = format!("access_log off; server {{ listen 127.0.0.1:3000; {location} }}");
    let config = format!("daemon off; master_process off; pid nginx.pid; events {{}} http {{ {server} }}");
    folder.write("nginx.conf", config);
    folder.spawn("nginx -p . -c nginx.conf -e nginx.err")
}

fn start_proxy(folder: &Folder) -> Watch {
    folder.proxy("--from 8080 --to 3000 --listen 8377 --access-log access.log").0
}

/// Four requests a second: each visitor reads a page with its two stylesheets, and later another, again and again.
fn start_visitors() {
    std::thread::spawn(|| {
        for number in 0_u32..2000 {
            let visitor = format!("192.0.2.{}", number / 4 % 12 + 1);
            let (page, part) = (format!("/work/20/page{}?private", number % 7), format!("/{}.css?private", number % 4));
            let (target, headers) = if number % 4 % 3 == 0 { (page, PAGE) } else { (part, "") };
            let text = request(&visitor, &target, headers);
            std::thread::spawn(move || {
                std::net::TcpStream::connect(("127.0.0.1", PORT))
                    .and_then(|stream| Client::over(stream).send(text).try_answer())
            });
            std::thread::sleep(Duration::from_millis(250));
        }
    });
}

/// The headline with its lines, and the three answers.
fn first_screen(browser: &Browser) -> String {
    let parts = "[...document.querySelectorAll('#live > .verdict, .replies')].map((part) => part.innerText).join(' ')";
    browser.evaluate(parts).as_str().unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Waits until the first screen has `wanted`. Meanwhile it must say none of `untrue`.
#[track_caller]
fn expect(browser: &Browser, wanted: &str, untrue: &[&str]) {
    let (began, wanted) = (Instant::now(), Regex::new(wanted).unwrap());
    until(wanted.as_str(), || {
        let screen = first_screen(browser);
        assert!(began.elapsed() < PATIENCE, "{screen}");
        assert!(!untrue.iter().any(|words| screen.contains(words)), "{screen}");
        wanted.is_match(&screen)
    });
    println!("after {:.1} s: {}", began.elapsed().as_secs_f64(), first_screen(browser));
}

/// The access log's requests from `start` up to `end`, by outcome.
fn logged(folder: &Folder, start: &str, end: &str) -> BTreeMap<String, u64> {
    let line = Regex::new(r"\[(\S+ \+0000)\].* outcome=(\w+) ").unwrap();
    let second = |format, text: &str| jiff::Timestamp::strptime(format, text).unwrap();
    let [start, end] = [start, end].map(|time| second("%F %T %z", &format!("{time} +0000")));
    let mut counts = BTreeMap::new();
    for parts in line.captures_iter(&folder.read("access.log")) {
        if (start..end).contains(&second("%d/%b/%Y:%T %z", &parts[1])) {
            *counts.entry(parts[2].to_string()).or_default() += 1;
        }
    }
    counts
}

#[test]
fn the_first_screen_follows_each_change_and_the_pages_agree_with_the_access_log() {
    in_isolation(|| {
        let (folder, _application) = (Folder::new(), Application::start(3001, 2));
        let (browser, mut nginx, mut proxy) = (Browser::start(&folder), start_nginx(&folder), start_proxy(&folder));
        start_visitors();
        browser.open(DASHBOARD);
        until("some calm", || folder.read("access.log").lines().count() > 120);
        expect(&browser, r"^No flood found so far.*served\? Yes", &[]);

        let scraper = Swarm::start(PORT, 40, PAGE, |number| format!("/search/200?q={number}"));
        let untrue = ["Crowd", "All is well", "failing", "Check that"];
        expect(&browser, "^Under strain", &untrue);
        expect(&browser, r"Scraping: .*served\? Yes .*time\? Mostly bots", &untrue);
        drop(scraper);
        expect(&browser, "The scraping seems to have stopped", &untrue);
        expect(&browser, r"^The scraping seems to have stopped.*served\? Yes", &untrue);

        let rush = Swarm::start(PORT, 40, "", |_| "/work/200?private".into());
        expect(
            &browser,
            r"^Under strain.*served\? Earlier ones are.*Many newcomers are refused",
            &["Scraping:", "failing"],
        );
        until("the rush's own incident", || proxy.get("/api/v2/incidents").as_array().unwrap().len() == 2);
        expect(&browser, "Strain: ", &["Scraping:"]);
        drop(rush);
        expect(&browser, r"^Strain, now over.*served\? Yes", &["failing"]);

        drop(nginx);
        expect(&browser, r"^The application is failing.*Check that", &[]);
        until("the timeline", || browser.text().matches("The application is failing.").count() > 1);
        nginx = start_nginx(&folder);
        expect(&browser, r"served\? Yes", &[]);
        browser.wait_to_show("Visitors are served again");

        proxy.signal("TERM");
        proxy.process.0.wait().unwrap();
        browser.wait_to_show("The connection to botbuster is lost");
        let proxy = start_proxy(&folder);
        until("the page to come back", || !browser.text().contains("is lost"));
        expect(&browser, r"served\? Yes", &["Scraping:", "Under strain", "failing"]);
        ["botbuster was stopped.", "botbuster was started."].iter().for_each(|note| browser.wait_to_show(note));

        let counted = Regex::new(r"From (.{19}) UTC up to (.{19}) UTC").unwrap();
        for (id, kind) in [(1, "scraper"), (2, "strain")] {
            browser.open(&format!("{DASHBOARD}/incidents/{id}"));
            let page = browser.text().split_whitespace().collect::<Vec<_>>().join(" ").replace(',', "");
            assert_has(&page, &format!("Incident {id} ({kind})"));
            let period = counted.captures(&page).unwrap();
            let logged = logged(&folder, &period[1], &period[2]);
            let all: u64 = logged.values().sum();
            [format!("Requests to all hosts {all} "), format!("{all} requests in all")]
                .iter()
                .for_each(|it| assert_has(&page, it));
            logged.iter().for_each(|(outcome, count)| {
                assert_has(&page.to_lowercase().replace("from the cache", "cached"), &format!("{outcome} {count} "))
            });
        }
        let kinds = |incidents: &str| {
            Vec::from_iter(
                Regex::new(r"Incident \d \((\w+)\)").unwrap().captures_iter(incidents).map(|it| it[1].to_string()),
            )
        };
        assert_eq!(kinds(&folder.ok("botbuster scan access.log")), ["scraper", "strain"]);
        drop((proxy, nginx));
    });
}
