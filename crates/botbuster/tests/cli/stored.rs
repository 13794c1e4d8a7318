//! What each release stored must open in every later one. Never change a fixture: add one.

use crate::common::watch::until;
use crate::common::{Folder, assert_has, lines};

/// A state in mid-attack, the part of the log that it has read, and the rest.
fn version_1() -> Folder {
    let folder = Folder::new();
    folder.ok(concat!("tar xzf '", env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/state-1.tar.gz'"));
    folder
}

#[test]
fn a_state_of_version_1_opens_whole_and_carries_on() {
    let folder = version_1();
    // Its bans have long expired by the machine's clock.
    let renew = rusqlite::Connection::open(folder.path("state/botbuster.db")).unwrap();
    renew.execute("UPDATE bans SET until = unixepoch() + 3600", []).unwrap();
    assert_eq!(folder.bans(), lines(&folder.read("banned")));
    assert_eq!(folder.ok("botbuster bans --state state allow"), "192.0.2.0/24\n");
    let moved = format!(
        "UPDATE memory SET value = CAST(replace(value, '/tmp/fixture', '{}') AS BLOB) WHERE key = 'positions'",
        folder.path("").display()
    );
    renew.execute(&moved.replace("/')", "')"), []).unwrap();

    folder.ok("cat rest.log >> access.log");
    let watch = folder.watch("access.log");
    until("the other bots", || folder.bans() == lines(&(folder.read("bots") + "203.0.113.7")));
    until("only the new lines", || watch.get("/api/v1/status")["lines"] == folder.read("rest.log").lines().count());
    assert_eq!(watch.get("/api/v1/incidents").as_array().unwrap().len(), 1);
}

#[test]
fn a_newer_state_is_refused() {
    let folder = version_1();
    rusqlite::Connection::open(folder.path("state/botbuster.db"))
        .unwrap()
        .pragma_update(None, "user_version", 99)
        .unwrap();
    assert_has(&folder.refused("botbuster watch a.log --state state"), "schema version 99");
}
