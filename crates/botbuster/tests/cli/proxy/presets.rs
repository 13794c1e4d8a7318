//! Presets, and the challenge for every browser. The system tests try them on the real applications.

use serde_json::json;

use super::{Site, VISITOR};
use crate::common::client::{PAGE, get};
use crate::common::gate::solve;
use crate::common::watch::{http, until};
use crate::common::{Folder, assert_has};

const FIREFOX: &str = "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0\r\n";

impl Site {
    /// The status, and the name of the rule that decided, if one did.
    fn ruling(&self, request: &str) -> (u16, String) {
        let before = self.folder.read("access.log").lines().count();
        let status = self.ask(request).status;
        until("the line", || self.folder.read("access.log").lines().count() > before);
        let log = self.folder.read("access.log");
        let id = log.lines().last().unwrap().split_once("rule_").map(|(_, rest)| rest[..10].parse::<u64>().unwrap());
        let rules = self.proxy.get("/api/v2/rules/all");
        let rule = rules.as_array().unwrap().iter().find(|rule| rule["id"].as_u64() == id);
        (status, rule.map_or("", |rule| rule["name"].as_str().unwrap()).into())
    }

    fn change(&self, order: serde_json::Value) -> (u16, String) {
        let token = format!("Bearer {}", self.proxy.token);
        let headers = [("authorization", &token[..]), ("x-botbuster-page", "1")];
        http("POST", &format!("{}/change", self.proxy.url), &headers, &order.to_string())
    }
}

fn request(line: &str, host: &str, headers: &str) -> String {
    format!("{line} HTTP/1.1\r\nHost: {host}\r\nX-Forwarded-For: {VISITOR}\r\n{headers}\r\n")
}

/// Each preset with requests of its application, and the start of the name of the rule that each must meet.
const REQUESTS: [(&str, &[(&str, &str)]); 5] = [
    (
        "mediawiki",
        &[
            ("GET /wiki/Tea", ""),
            ("GET /wiki/Special:UserLogin", ""),
            ("GET /w/load.php?lang=en&modules=site&only=styles", ""),
            ("GET /w/api.php?action=opensearch&search=Te", ""),
            ("GET /w/api.php?hidebots=1&days=7&action=feedrecentchanges&feedformat=atom", "feeds"),
            ("GET /w/index.php?title=Tea&diff=prev&oldid=12", "diffs"),
            ("GET /index.php?title=Tea&action=history", "diffs"),
            ("GET /wiki/Special%3AWhatLinksHere/Tea", "costly"),
        ],
    ),
    (
        "wordpress",
        &[
            ("GET /2026/01/feeding-cats/", ""),
            ("GET /?p=1&posts=2", ""),
            ("GET /category/tea/feed/", "feeds"),
            ("GET /?feed=rss2&p=1", "feeds"),
            ("POST /wp-cron.php?doing_wp_cron=1", "scheduled"),
            ("POST /?wc-api=wc_stripe", "webhooks"),
            ("GET /?s=tea", "searches"),
            ("GET /?feed=rss2&s=tea", "searches"),
        ],
    ),
    (
        "forgejo",
        &[
            ("GET /team/tea/src/branch/main/README.md", ""),
            ("GET /team/tea.git/info/refs?service=git-upload-pack", "git"),
            ("POST /team/tea.git/git-receive-pack", "git"),
            ("GET /team/tea/releases.rss", "feeds"),
            ("POST /api/actions/runner.v1.RunnerService/FetchTask", "runners"),
            ("GET /team/tea/blame/branch/main/a.c", "blames"),
            ("GET /team/tea/src/commit/0123abc/a.c", "blames"),
        ],
    ),
    (
        "cgit",
        &[
            ("GET /cgit/tea.git/log/", ""),
            ("GET /cgit/tea.git/atom/?h=main", "feeds"),
            ("GET /cgit/tea.git/log/a.c?id=0123abc", "blames"),
            ("GET /tea.git/snapshot/tea-1.tar.gz", "blames"),
        ],
    ),
    (
        "mastodon",
        &[
            ("GET /@tea/110000000000000000", ""),
            ("GET /api/v1/timelines/home", ""),
            ("POST /inbox", "deliveries"),
            ("POST /users/tea/inbox", "deliveries"),
            ("GET /tags/tea.rss", "feeds"),
            ("GET /tags/tea", "tags"),
        ],
    ),
];

#[test]
fn each_presets_rules_meet_the_requests_that_they_are_for() {
    let built_in = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/presets")).unwrap();
    let folder = Folder::new();
    for file in built_in.map(|file| file.unwrap().path()) {
        folder.write("c.toml", format!("logs = ['a.log']\npreset = {:?}\n[gate]", file.file_stem().unwrap()));
        folder.ok("botbuster check-config c.toml");
    }
    for (preset, requests) in REQUESTS {
        // The same preset as a file of one's own, with its challenges in force at all times.
        let file = format!("{}/presets/{}.toml", env!("CARGO_MANIFEST_DIR"), preset.replace("forgejo", "gitea"));
        let folder = Folder::new();
        folder.ok(&format!("grep -v '^when' '{file}' > own.toml; touch access.log"));
        let site = Site::start_in(folder, "", "--preset own.toml --access-log access.log");
        for (line, rule) in requests {
            let (_, name) = site.ruling(&request(line, "a.test", "Content-Length: 0\r\n"));
            assert!(
                name.starts_with(&format!("own: {rule}")) || (rule.is_empty() && name.is_empty()),
                "{line}: {name}"
            );
            assert_eq!(rule.is_empty(), name.is_empty(), "{line}: {name}");
        }
    }
}

#[test]
fn a_preset_is_for_its_hosts_and_gives_way_to_a_rule_of_the_same_name() {
    let config = "preset = ['forgejo@git.test', 'gitea@Code.test']\n\
        [[rule]]\nname = 'gitea: feeds'\naction = 'deny'\npath = '/team.rss'";
    let site = Site::start(config, "--access-log access.log");
    site.folder.ok("touch access.log");
    let refs = |host| site.ruling(&request("GET /a/b/info/refs?service=git-upload-pack", host, "")).1;
    assert_eq!(["git.test", "code.test:8080", "gitxtest"].map(refs), ["gitea: git", "gitea: git", ""]);
    assert_eq!(["GET /team.rss", "GET /a.rss"].map(|line| site.ruling(&request(line, "git.test", "")).0), [403, 200]);
    assert_eq!(site.proxy.get("/api/v2/cache")["public"], json!(["git.test/", "code.test/"]));

    for (preset, cause) in
        [("drupal", "one of: cgit, gitea, forgejo"), ("cgit@a/b", "a host's name"), ("a.toml", "cannot read")]
    {
        assert_has(&site.folder.refused(&format!("botbuster proxy --from 0 --to 1 --preset {preset}")), cause);
    }
}

#[test]
fn an_application_whose_pages_forbid_referers_is_recognised() {
    let site = Site::start("", "");
    get(site.port, VISITOR, "/assets/css/theme-gitea-auto.css?v=1.25.5", "");
    until("the offer", || site.proxy.page("/").contains("This looks like Gitea"));
}

#[test]
fn the_dashboard_offers_a_preset_and_keeps_the_choice() {
    let mut site = Site::start("", "");
    let styles = "/w/load.php?lang=en&modules=site&only=styles";
    // A scanner comes from no page.
    get(site.port, VISITOR, "/wp-includes/js/a.js?ver=6", "");
    get(site.port, VISITOR, styles, "Referer: http://site.test/wiki/Tea\r\n");
    until("the offer", || site.proxy.page("/").contains("This looks like MediaWiki"));
    assert!(!site.proxy.page("/").contains("WordPress"));

    assert_has(
        &site.change(json!({ "change": "use-preset", "preset": "/etc/a.toml", "confirmed": true })).1,
        "not offered",
    );
    assert_has(
        &site.change(json!({ "change": "use-preset", "preset": "mediawiki" })).1,
        "copies of the pages under /wiki/",
    );
    assert_eq!(site.change(json!({ "change": "use-preset", "preset": "mediawiki", "confirmed": true })).0, 200);
    until("the preset", || site.proxy.page("/").contains("mediawiki: feeds"));
    assert_eq!(site.folder.read("state/presets-1.json"), include_str!("../../fixtures/presets-1.json"));

    site.proxy.signal("TERM");
    site.proxy.process.0.wait().unwrap();
    let site = Site::start_in(site.folder, "", "");
    get(site.port, VISITOR, styles, "Referer: http://site.test/wiki/Tea\r\n");
    until("the public paths", || site.proxy.page("/api/v2/cache").contains("/wiki/"));
    assert!(site.proxy.page("/").contains("Drop it") && !site.proxy.page("/").contains("This looks like"));
    assert_eq!(site.change(json!({ "change": "drop-preset", "preset": "mediawiki" })).0, 200);
    until("no preset", || site.proxy.call("GET", "/api/v2/rules/all", "") == (200, "[]".into()));
}

#[test]
fn one_setting_challenges_every_browser_and_spares_other_clients() {
    let site = Site::start("[gate]\ndifficulty = 4", "--always-challenge --preset mastodon");
    let status = |target, headers: &str| get(site.port, VISITOR, target, headers).status;
    let challenge = get(site.port, VISITOR, "/", &format!("{FIREFOX}{PAGE}"));
    assert_eq!(challenge.status, 403);
    assert_eq!(status("/", &format!("{FIREFOX}{PAGE}Cookie: {}\r\n", solve(&challenge.body))), 200);

    // A scraper that only calls itself a browser soon has spent the budget, and is not taken for the site's visitors.
    let scrape = |number| get(site.port, &format!("198.51.100.{number}"), "/a", FIREFOX).status;
    assert!((0..250).map(scrape).filter(|&status| status == 429).count() > 150);
    until("the status", || site.proxy.get("/health")["site"]["last_minute"]["refused"].as_u64() > Some(150));
    assert_eq!(site.proxy.get("/health")["site"]["state"], "under_load");

    for (target, headers) in [
        ("/team/tea.git/info/refs?service=git-upload-pack", "User-Agent: git/2.47\r\n"),
        ("/a", "User-Agent: curl/8\r\n"),
        ("/blog/feed/", FIREFOX),
        ("/blog/atom.xml", FIREFOX),
        ("/robots.txt", FIREFOX),
        ("/users/tea", &format!("{FIREFOX}Accept: application/activity+json\r\n")),
    ] {
        assert_eq!([(); 10].map(|()| status(target, headers)), [200; 10], "{target}");
    }
}

#[test]
fn the_gate_knows_a_login_by_the_name_of_its_cookie() {
    let folder = Folder::new();
    let rule = "[[rule]]\nname = 'guests'\naction = 'deny'\nlogged_in = false";
    folder.write("c.toml", format!("preset = 'mediawiki'\n[gate]\n{rule}"));
    let watch = folder.watch("none.log -c c.toml");
    let status =
        |cookie| http("GET", &format!("{}/gate", watch.url), &[("x-forwarded-for", VISITOR), ("cookie", cookie)], "").0;
    assert_eq!(["a=b; wikiUserID=7", "wikiUserName=Tea", "wikiUserID=deleted"].map(status), [204, 403, 403]);
}
