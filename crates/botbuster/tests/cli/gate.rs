//! The gate, asked as a web server asks it.

use crate::common::floods::bot;
use crate::common::gate::solve;
use crate::common::watch::{Watch, http, until};
use crate::common::{Folder, assert_has};

const GO: u16 = 204;
const REFUSED: u16 = 403;
const BUSY: u16 = 429;
const PAGE: (&str, &str) = ("accept", "text/html,*/*");
const VISITOR: &str = "192.0.2.1";

fn ask(watch: &Watch, address: &str, target: &str, more: &[(&str, &str)]) -> (u16, String) {
    let headers = [&[("x-forwarded-for", address), ("x-forwarded-uri", target)], more].concat();
    http("GET", &format!("{}/gate", watch.url), &headers, "")
}

/// A gate that challenges everyone.
fn holding_everyone(folder: &Folder) -> Watch {
    let watch = folder.watch("none.log --gate");
    folder.ok("botbuster holds --state state everyone --budget 1");
    until("the rule", || ask(&watch, VISITOR, "/", &[PAGE]).0 == REFUSED);
    watch
}

#[test]
fn with_no_incident_only_the_banned_are_refused() {
    let folder = Folder::new();
    let watch = folder.watch("none.log --gate");
    folder.ok("botbuster bans --state state add 192.0.2.9");
    until("the ban", || ask(&watch, "192.0.2.9", "/", &[]).0 == REFUSED);
    assert_eq!(ask(&watch, VISITOR, "/", &[PAGE]).0, GO);
    assert_eq!(ask(&watch, "192.0.2.9", "/robots.txt", &[]).0, GO);
    assert_eq!(ask(&watch, "192.0.2.9", "/.well-known/../admin", &[]).0, REFUSED);
    assert_eq!(ask(&watch, "192.0.2.1, 192.0.2.9", "/", &[]).0, REFUSED, "a client writes the first address");
}

#[test]
fn a_gate_that_is_off_lets_everyone_by_and_says_so() {
    let folder = Folder::new();
    assert_eq!(ask(&folder.watch("none.log"), VISITOR, "/", &[PAGE]).0, GO);
    assert_has(&folder.read("state.err"), "turn it on with --gate");
}

#[test]
fn a_pass_survives_a_restart_and_a_few_moves_but_not_sharing() {
    let folder = Folder::new();
    let cookie = solve(&ask(&holding_everyone(&folder), VISITOR, "/", &[PAGE]).1);
    let watch = folder.watch("none.log --gate");
    let from = |host: u8| ask(&watch, &format!("192.0.2.{host}"), "/", &[PAGE, ("cookie", &cookie)]).0;
    assert_eq!(ask(&watch, VISITOR, "/", &[PAGE, ("cookie", &format!("{cookie}x"))]).0, REFUSED);
    assert_eq!([1, 2, 3, 4, 5, 1].map(from), [GO, GO, GO, GO, REFUSED, REFUSED]);
    until("the metric", || watch.call("GET", "/metrics", "").1.contains("botbuster_challenges_passed_total 1"));
    assert_has(&watch.call("GET", "/", "").1, "Challenges given");
}

#[test]
fn what_cannot_take_a_challenge_shares_a_budget_and_the_allowed_go_by() {
    let folder = Folder::new();
    let watch = holding_everyone(&folder);
    assert_eq!(ask(&watch, VISITOR, "/feed", &[]).0, GO);
    assert!((2..250).any(|host| ask(&watch, &format!("192.0.2.{host}"), "/feed", &[]).0 == BUSY));
    folder.ok(&format!("botbuster bans --state state allow {VISITOR}"));
    until("the allowlist", || ask(&watch, VISITOR, "/", &[PAGE]).0 == GO);
}

#[test]
fn a_hostile_target_stays_text() {
    let folder = Folder::new();
    let (_, page) = ask(&holding_everyone(&folder), VISITOR, "/\"><script>alert(1)</script>", &[PAGE]);
    assert_has(&page, "alert(1)");
    assert!(!page.contains("<script>alert"), "{page}");
}

#[test]
fn a_swarms_pages_are_challenged_until_the_rule_is_lifted() {
    let folder = Folder::with_swarm("/history?commit=");
    let watch = folder.watch("flood.log --from-start --gate");
    let swarm = |number| ask(&watch, &bot(number), "/history?commit=1", &[PAGE]);
    until("a challenge", || swarm(50_000).1.contains("data-challenge"));
    assert_eq!(ask(&watch, VISITOR, "/product/1", &[PAGE]).0, GO);
    until("the rules to go", || {
        for rule in watch.get("/api/v1/rules").as_array().unwrap() {
            watch.call("DELETE", &format!("/api/v1/rules/{}", rule["id"]), "");
        }
        swarm(50_001).0 == GO
    });
}

#[test]
fn the_operators_rule_is_literal_and_needs_all_of_its_parts() {
    let folder = Folder::new();
    let watch = folder.watch("none.log --gate");
    assert_eq!(watch.call("POST", "/api/v1/rules", r#"{"path": "search"}"#).0, 400);
    assert_eq!(watch.call("POST", "/api/v1/rules", r#"{"path": "/a.b?q", "agent": "Old (1)"}"#).0, 200);
    let answer = |target, agent| ask(&watch, VISITOR, target, &[PAGE, ("user-agent", agent)]).0;
    until("the rule", || answer("/a.b?q=1", "an Old (1) one") == REFUSED);
    assert_eq!([answer("/a-b?q=1", "Old (1)"), answer("/a.b?q=1", "New")], [GO, GO]);
    assert_has(&folder.ok("botbuster holds --state state lift-rule 1000000001"), "Lifted rule");
    until("its end", || answer("/a.b?q=1", "Old (1)") == GO);
}

#[test]
fn a_log_with_no_statuses_gives_the_governor_its_times() {
    let folder = Folder::new();
    let watch = folder.watch("access.log --gate");
    until("the time of an answer", || {
        assert_eq!(ask(&watch, VISITOR, "/work", &[("x-forwarded-method", "GET")]).0, GO);
        std::thread::sleep(std::time::Duration::from_millis(100));
        let line = serde_json::json!({ "time": jiff::Timestamp::now(), "remote_addr": VISITOR, "method": "GET", "uri": "/work" });
        folder.ok(&format!("echo '{line}' >> access.log"));
        watch.get("/api/v1/status")["applications"][0]["seconds"].is_number()
    });
}

#[test]
fn a_program_that_asks_for_html_alone_gets_no_challenge() {
    let folder = Folder::new();
    let preview = [("accept", "text/html"), ("accept-language", "de"), ("user-agent", "Mastodon/4.3.0 Bot")];
    assert_eq!(ask(&holding_everyone(&folder), "192.0.2.2", "/", &preview).0, GO);
}

#[test]
fn a_page_is_in_the_visitors_language_but_for_the_operators_own_words() {
    let folder = Folder::new();
    folder.write("c.toml", "[gate.words]\nyour_address = 'IP <you>'");
    folder.ok("botbuster bans --state state add 192.0.2.9");
    let watch = folder.watch("none.log -c c.toml");
    until("the ban", || ask(&watch, "192.0.2.9", "/", &[]).0 == REFUSED);
    for (wanted, html, title) in [
        ("gd, de-CH;q=0.9, en;q=0.8", r#"lang="de" dir="ltr""#, "Diese Adresse ist gesperrt"),
        ("he", r#"lang="he" dir="rtl""#, "הכתובת הזו חסומה"),
        ("gd", r#"lang="en" dir="ltr""#, "This address is blocked"),
    ] {
        let page = ask(&watch, "192.0.2.9", "/", &[PAGE, ("accept-language", wanted)]).1;
        [html, title, "IP &#60;you&#62;"].iter().for_each(|part| assert_has(&page, part));
    }
}

#[test]
fn a_wrong_word_logo_or_stylesheet_is_named_and_a_new_logo_is_reloaded() {
    let folder = Folder::new();
    folder.write("large.css", "a {}\n".repeat(4000));
    folder.write("logo", "no picture");
    for (config, message) in [
        ("words.tilte = 'x'", "gate.words: unknown field `tilte`"),
        ("stylesheet = 'large.css'", "larger than 16 KiB"),
        ("stylesheet = 'none.css'", "cannot use none.css as gate.stylesheet"),
        ("logo = 'logo'", "it is no PNG"),
    ] {
        folder.write("c.toml", format!("[gate]\n{config}"));
        assert_has(&folder.refused("botbuster watch none.log --state state -c c.toml"), message);
    }
    folder.write("logo", "GIF89a");
    folder.ok("botbuster bans --state state add 192.0.2.9");
    let watch = folder.watch("none.log -c c.toml");
    until("the logo", || ask(&watch, "192.0.2.9", "/", &[PAGE]).1.contains("data:image/gif;base64,R0lGODlh"));
    folder.write("logo", "<svg/>");
    watch.signal("HUP");
    until("the reload", || folder.read("state.err").contains("new config is in use"));
}
