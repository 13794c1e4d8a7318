//! Who takes the server's time, and scrapers that were there before the log began.

use std::fmt::Write;

use crate::common::{Folder, assert_has, json_lines};

const BROWSER: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";
const CRAWLER: &str = "Mozilla/5.0 (compatible; HoarderBot/1.2; +https://hoarder.test/<b>bot</b>)";

/// 40 minutes of a shop's visitors, in `a.log`. Beside them, 198.51.96.0/21 asks twice a second for the costly
/// `target`, with a number for each `#`.
fn with_scraper(agent: &str, target: &str) -> Folder {
    let (folder, mut log) = (Folder::new(), String::new());
    for number in 0..4800_u32 {
        let (second, luck) = (number / 2, number.wrapping_mul(2_654_435_761));
        let time = format!("01/Jan/2026:00:{:02}:{:02} +0000", second / 60, second % 60);
        let client = format!("198.51.{}.{}", 96 + (luck >> 29), (luck >> 20) % 250 + 1);
        let target = target.replace('#', &(luck >> 8).to_string());
        writeln!(log, r#"{client} - - [{time}] "GET {target} HTTP/1.1" 200 5 "-" "{agent}" rt=0.400"#).unwrap();
    }
    folder.write("extra", log);
    folder.ok("botbuster simulate --bots 0 --calm 2400 --duration 0 | sed 's/$/ rt=0.010/' | cat - extra |
        LC_ALL=C sort -s -k4,4 > a.log");
    folder
}

/// With its line breaks undone.
fn summary(folder: &Folder, arguments: &str) -> String {
    folder.ok(&format!("botbuster scan {arguments}")).split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_lasting_crawler_is_no_emergency_and_is_limited_only_if_it_is_adopted() {
    let folder = with_scraper(CRAWLER, "/history?commit=#");
    let summary = summary(&folder, "a.log --report a.html");
    assert!(summary.starts_with("No emergency: a scraper"), "{summary}");
    for part in [
        "Who takes the server's time",
        "like bots",
        "Your visitors:",
        "before the log",
        "User-agent: HoarderBot",
        "--adopt",
    ] {
        assert_has(&summary, part);
    }
    let report = folder.read("a.html");
    assert!(report.contains("User-agent: HoarderBot") && !report.contains("<b>"));

    let events = json_lines(&folder.ok("botbuster scan a.log -o events"));
    assert!(events.iter().all(|event| event["event"] != "rule"));
    assert!(events.iter().any(|event| event["event"] == "rule/2" && event["when"] == "strain"));
    let limits = folder.run("botbuster scan a.log --rate-limit nginx");
    assert!(!limits.stdout.contains("# Rule 1.") && limits.stderr.contains("leave out rule 1"));
    let adopted = folder.ok("botbuster scan a.log --rate-limit nginx --adopt");
    ["# Rule 1.", "of the server's time", "visitors' requests"].iter().for_each(|part| assert_has(&adopted, part));
    assert!(!summary.contains("excess") && !summary.contains("calm request"), "{summary}");
    assert_has(&folder.ok("botbuster explain $(tail -1 extra | cut -d' ' -f1) a.log"), "only served last");
}

#[test]
fn a_search_engine_is_named_and_not_shut_out() {
    let folder = with_scraper("Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)", "/item/#");
    let summary = summary(&folder, "a.log");
    assert!(
        summary.contains("search engines, which you may want: Googlebot") && !summary.contains("Disallow"),
        "{summary}"
    );
}

#[test]
fn a_range_is_named_by_its_owner() {
    let folder = with_scraper(BROWSER, "/");
    folder.write("asn", crate::owners::database("autonomous_system_number"));
    // Visitors have its other traits too, so only the network tells it apart.
    folder.ok(&format!(r#"sed -Ei 's|HTTP/[0-9.]+"|HTTP/1.1"|; s|"[^"]*" "[^"]*" rt=|"-" "{BROWSER}" rt=|' a.log"#));
    assert_has(&summary(&folder, "a.log --asn-db asn"), "AS64500 (Example Cloud)");
}

#[test]
fn a_failing_site_is_not_called_well() {
    let folder = Folder::new();
    folder.ok("botbuster simulate --bots 0 --calm 1800 --duration 0 | sed -E '/2026:00:2/s/\" 200 /\" 504 /' > a.log");
    let summary = summary(&folder, "a.log");
    assert!(summary.starts_with("The site has been failing since 2026-01-01 00:"), "{summary}");
    #[cfg(feature = "full")]
    {
        let watch = folder.watch("a.log --from-start");
        // The detector and the record of outcomes read the log at their own pace, so either may be first.
        let is_ongoing = || watch.get("/api/v1/status")["accounts"]["trouble"]["ongoing"] == true;
        crate::common::watch::until("the trouble", is_ongoing);
        crate::common::watch::until("health to tell of it", || watch.get("/health")["trouble"].is_string());
        assert!(!watch.page("/").contains("All is well"));
    }
}

#[test]
fn a_log_with_no_times_gets_formats_whose_times_are_read() {
    let folder = Folder::new();
    folder.ok("botbuster simulate --bots 0 --calm 600 --duration 0 --out a.log");
    let summary = summary(&folder, "a.log");
    for (advised, logged) in [
        (r#"rt=$request_time urt="$upstream_response_time"';"#, r#"rt=0.300 urt="0.250""#),
        (r#"duration_us=%D" timed"#, "duration_us=250000"),
    ] {
        assert_has(&summary, advised);
        let parsed = folder.ok(&format!("head -1 a.log | sed 's/$/ {logged}/' | botbuster parse -"));
        assert_eq!(json_lines(&parsed)[0]["response_time"], 0.25);
    }
}

#[test]
fn logs_of_several_names_count_as_hosts_and_rotations_of_one_do_not() {
    let folder = Folder::with_doubt();
    folder
        .ok("grep ^2001: flood.log > small.log; grep -v ^2001: flood.log > shop.log; gzip < small.log > shop.log.1.gz
        botbuster scan small.log shop.log --report two.html; botbuster scan shop.log* --report one.html");
    assert_has(&folder.read("two.html"), "</svg>small.log");
    assert!(!folder.read("one.html").contains("by host"));
}

#[cfg(feature = "full")]
#[test]
fn watch_tells_of_a_lasting_scraper_once() {
    let folder = with_scraper(CRAWLER, "/history?commit=#");
    folder.ok("mv a.log flood.log");
    let calls = crate::holds::calls(&folder);
    assert_eq!(Vec::from_iter(calls.iter().map(|call| &call["event"])), ["scraper_found"]);
    assert_eq!(
        (&calls[0]["incident"]["rules"][0], &calls[0]["incident"]["trait_rules"][0]["when"]),
        (&().into(), &"strain".into())
    );
}
