//! The dashboard says of a change only what it will do.

use serde_json::{Value, json};

use crate::common::watch::{Watch, until};
use crate::common::{Folder, assert_has};
use crate::history::words;

/// The question that a change asks, and then what it says when it is made.
fn change(watch: &Watch, mut order: Value) -> [String; 2] {
    [("question", false), ("done", true)].map(|(field, confirmed)| {
        order["confirmed"] = confirmed.into();
        let (_, answer) = watch.call("POST", "/change", &order.to_string());
        serde_json::from_str::<Value>(&answer).unwrap()[field].as_str().expect(&answer).into()
    })
}

fn ban(client: &str) -> Value {
    json!({ "change": "ban", "client": client, "duration": "1h" })
}

#[test]
fn a_ban_or_a_rule_that_nothing_applies_is_called_so() {
    let folder = Folder::new();
    let watch = folder.watch("access.log");
    change(&watch, ban("192.0.2.7")).iter().for_each(|said| assert_has(said, "Nothing applies bans here"));
    assert_has(&words(&watch, "/parts/client?address=192.0.2.7"), "Nothing applies bans here");
    let rule = |action| json!({ "change": "add-rule", "action": action, "path": "/" });
    change(&watch, rule("deny")).iter().for_each(|said| assert_has(said, "Nothing applies rules here"));
    drop(watch);

    folder.write("c.toml", "[[file]]\npath = 'limits.conf'\nrate_limit = 'nginx'");
    let watch = folder.watch("access.log -c c.toml");
    change(&watch, rule("challenge")).iter().for_each(|said| assert_has(said, "Rate limits leave it out"));
    assert_eq!(words(&watch, "/").matches("Rate limits leave it out").count(), 1);
    assert_eq!(words(&watch, "/").matches("In force:").count(), 1, "only the denial");
    drop(watch);

    let watch = folder.watch("access.log --gate");
    assert_eq!(change(&watch, ban("192.0.2.8"))[1], "Banned 192.0.2.8 for 60 min.");
    assert!(!words(&watch, "/").contains("Rate limits leave") && !words(&watch, "/").contains("Nothing applies"));
}

#[test]
fn a_ban_of_a_range_says_whose_requests_it_would_have_refused() {
    let folder = Folder::new();
    let line = |client| format!("{client} - - [01/Jan/2026:00:00:00 +0000] \"GET / HTTP/1.1\" 200 5 \"-\" \"A\"\n");
    folder.write("access.log", ["192.0.2.1", "192.0.2.1", "192.0.2.2", "203.0.113.1"].map(line).concat());
    let watch = folder.watch("access.log --from-start --gate");
    until("the sample", || folder.ok("botbuster holds --state state add-rule / --dry-run").contains("of 4 requests"));
    let [question, _] = change(&watch, ban("192.0.2.0/24"));
    assert_has(&question, "matched 3 (75%) of 4 requests");
    assert_has(&question, "They came from 2 clients");
    assert_has(&words(&watch, "/parts/client?address=192.0.0.0/7"), "has 1 ban and 0 suspects in it");
}

#[test]
fn an_address_falls_only_under_the_rules_that_take_all_its_requests() {
    let folder = Folder::new();
    let watch = folder.watch("access.log --gate");
    for part in [json!({ "networks": "192.0.2.0/24" }), json!({ "agent": "^git/", "patterns": "yes" })] {
        let mut order = json!({ "change": "add-rule", "action": "deny" });
        order.as_object_mut().unwrap().extend(part.as_object().unwrap().clone());
        change(&watch, order);
    }
    assert_has(&words(&watch, "/"), "agent begins with git/");
    let of = |address| words(&watch, &format!("/parts/client?address={address}"));
    assert_has(&of("192.0.2.7"), ", where address in 192.0.2.0/24: deny. Depending on what it sends, rule");
    assert!(!of("203.0.113.7").contains("fall under") && of("203.0.113.7").contains("may apply"));
}

#[test]
fn an_adopted_rule_has_its_terms_and_is_not_said_to_go_with_its_incident() {
    let folder = Folder::with_swarm("/search?q=");
    let watch = folder.watch("flood.log --from-start --gate");
    until("the rule", || watch.get("/api/v2/rules/all")[0]["id"] == 1);
    change(&watch, json!({ "change": "adopt-rule", "rule": "1", "action": "limit", "budget": "3" }));
    let [question, _] = change(&watch, json!({ "change": "call-crowd", "incident": "1" }));
    assert_has(&question, "and 0 rules");
    assert_has(&question, "It does not lift the 1 rule that you adopted");
    assert_has(&words(&watch, "/"), "adopted by you: limit to 3 requests a second");
}

#[test]
fn the_first_screen_names_a_rule_for_everyone_and_a_config_that_was_refused() {
    let folder = Folder::new();
    folder.write("c.toml", "[[rule]]\nname = 'shut'\naction = 'deny'\npath = '/'");
    let watch = folder.watch("access.log --gate -c c.toml");
    assert_has(&words(&watch, "/"), "(shut), for everyone: deny.");
    let is_asked = || words(&watch, "/").contains("Is anything asked of me? Yes Mend the config, and reload");
    for (config, is_wrong) in [("[[rule]]\naction = 'drop'", true), ("", false)] {
        folder.write("c.toml", config);
        watch.signal("HUP");
        until("the reload", || is_asked() == is_wrong);
    }
}

#[test]
fn a_flood_that_has_fallen_away_is_told_in_the_past() {
    let folder = Folder::with_swarm("/search?q=");
    assert_has(&folder.ok("botbuster scan flood.log"), "this site may be under attack since");
    let line = |second| format!("192.0.2.1 - - [01/Jan/2026:00:21:{second:02} +0000] \"GET / HTTP/1.1\" 200 5\n");
    folder.write("flood.log", folder.read("flood.log") + &String::from_iter((0..60).map(line)));
    let summary = folder.ok("botbuster scan flood.log").split_whitespace().collect::<Vec<_>>().join(" ");
    assert_has(&summary, "may have been under attack from 2026-01-01 00:15:00 UTC. The load has not been high since");
}
