//! What each release stored must open in every later one. Never change a fixture: add one.

use crate::common::watch::{Watch, until};
use crate::common::{Folder, assert_has, lines};

/// A state in mid-attack, the part of the log that it has read, and the rest.
fn fixture(version: u32) -> Folder {
    let folder = Folder::new();
    folder.ok(&format!("tar xzf '{}/tests/fixtures/state-{version}.tar.gz'", env!("CARGO_MANIFEST_DIR")));
    folder
}

fn change(folder: &Folder, sql: &str) {
    rusqlite::Connection::open(folder.path("state/botbuster.db")).unwrap().execute_batch(sql).unwrap();
}

/// Checks the bans and the allowlist, and that `watch` reads only the rest of the log and bans more bots.
fn carry_on(folder: &Folder) -> Watch {
    // Its bans have long expired by the machine's clock.
    change(folder, "UPDATE bans SET until = unixepoch() + 3600");
    assert_eq!(folder.bans(), lines(&folder.read("banned")));
    assert_eq!(folder.ok("botbuster bans --state state allow"), "192.0.2.0/24\n");
    let here = folder.path("").display().to_string();
    let moved = format!("CAST(replace(value, '/tmp/fixture', '{}') AS BLOB)", here.trim_end_matches('/'));
    change(folder, &format!("UPDATE memory SET value = {moved} WHERE key = 'positions'"));

    folder.ok("cat rest.log >> access.log");
    let watch = folder.watch("access.log");
    until("more bans", || folder.bans().len() > folder.read("banned").lines().count());
    assert!(folder.bans().is_subset(&lines(&(folder.read("bots") + "203.0.113.7"))));
    until("only the new lines", || watch.get("/api/v1/status")["lines"] == folder.read("rest.log").lines().count());
    assert_eq!(watch.get("/api/v1/incidents").as_array().unwrap().len(), 1);
    watch
}

#[test]
fn a_state_of_version_1_opens_whole_and_carries_on() {
    let folder = fixture(1);
    let watch = carry_on(&folder);
    until("every bot", || folder.bans() == lines(&(folder.read("bots") + "203.0.113.7")));
    assert_has(&watch.call("GET", "/incidents/1", "").1, "one shared list");
}

#[test]
fn a_botnet_of_version_1_shows_though_it_has_no_incident() {
    let folder = fixture(1);
    change(&folder, "DELETE FROM memory");
    let watch = folder.watch("other.log");
    assert_eq!(watch.get("/api/v1/incidents")[0]["id"], 1);
    assert_has(&watch.call("GET", "/parts/history", "").1, "1: attack");
    assert_has(&watch.call("GET", "/incidents/1", "").1, "one shared list");
}

#[test]
fn a_state_is_not_upgraded_under_an_older_watch() {
    let folder = fixture(1);
    let lock = std::fs::File::create(folder.path("state/watch.lock")).unwrap();
    lock.lock().unwrap();
    assert_has(&folder.refused("botbuster bans --state state"), "restart watch");
}

#[test]
fn states_of_versions_2_to_5_open_whole_and_carry_on() {
    [2, 3, 4, 5].map(fixture).iter().for_each(carry_on_with_holds);
}

#[test]
fn the_history_of_version_4_is_shown() {
    let folder = fixture(4);
    let page = crate::history::words(&folder.watch("other.log"), "/incidents/1");
    ["Requests to all hosts", "The verdict: attack.", "bans so far.", "You: Allowed 192.0.2.0/24."]
        .iter()
        .for_each(|part| assert_has(&page, part));
}

fn carry_on_with_holds(folder: &Folder) {
    change(folder, "UPDATE suspects SET until = unixepoch() + 3600; UPDATE rules SET until = unixepoch() + 3600");
    assert_has(&folder.ok("botbuster bans --state state --rate-limit nginx"), &folder.read("limits"));
    let incidents = carry_on(folder).get("/api/v2/incidents");
    assert_eq!((incidents.as_array().unwrap().len(), &incidents[0]["verdict"]), (1, &"attack".into()));
}

#[test]
fn a_damaged_snapshot_costs_what_was_learned_and_doctor_sees_it() {
    let folder = fixture(2);
    change(
        &folder,
        "UPDATE bans SET until = unixepoch() + 3600; UPDATE memory SET value = x'02ff' WHERE key = 'detector'",
    );
    change(&folder, "INSERT INTO memory VALUES ('governor/1/', x'01ff')");
    assert_has(&folder.run("botbuster doctor access.log --state state --listen off").stdout, "snapshot is damaged");
    folder.ok("botbuster simulate --out new.log --bots 200 --rate 0.2 --alpha 1 --calm 400 --duration 200 --seed 9");
    let watch = folder.watch("next.log --gate");
    assert_eq!((folder.bans(), folder.read("state.err").matches("anew").count()), (lines(&folder.read("banned")), 2));
    folder.ok("cp new.log next.log");
    until("a new incident", || watch.get("/api/v2/incidents")[0]["verdict"] == "attack");
}

#[test]
fn a_newer_state_is_refused() {
    let folder = fixture(1);
    change(&folder, "PRAGMA user_version = 99");
    assert_has(&folder.refused("botbuster watch a.log --state state"), "schema version 99");
}
