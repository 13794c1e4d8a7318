use crate::common::floods::bot;
use crate::common::{Folder, assert_has, lines};

#[test]
fn a_bot_and_a_visitor_are_explained_from_logs_and_from_the_state() {
    let folder = Folder::with_flood();
    folder.ok(r"sed -i 's|GET /|GET /\\x1b[2J|' flood.log");
    let bots = lines(&folder.read("flood.log.bots"));
    let log = folder.read("flood.log");
    let visitor = log
        .lines()
        .rev()
        .skip(500)
        .map(|line| line.split(' ').next().unwrap())
        .find(|client| !bots.contains(*client))
        .unwrap();
    #[cfg(feature = "full")]
    let _watch = {
        use crate::common::watch::until;
        let watch = folder.watch("flood.log --from-start");
        until("a saved state", || {
            folder.ok(&format!("botbuster explain {visitor} --state state")).contains("What spared it")
        });
        until("bans", || folder.bans() == bots);
        watch
    };
    let sources: &[&str] = if cfg!(feature = "full") { &["flood.log", "--state state"] } else { &["flood.log"] };
    for source in sources {
        let bot = folder.ok(&format!("botbuster explain {} {source}", bots.first().unwrap()));
        for part in ["s banned", "botnet 1", "Most like a bot", r"GET /\u{1b}[2J"] {
            assert_has(&bot, part);
        }
        let visitor = folder.ok(&format!("botbuster explain {visitor} {source}"));
        for part in ["not banned", "too like a visitor's", "Most like a visitor"] {
            assert_has(&visitor, part);
        }
    }
    assert_has(&folder.refused("botbuster explain flood.log flood.log"), "is not one address");
    assert_has(&folder.ok("botbuster explain 203.0.113.7 flood.log"), "is not in these logs");
    assert_has(
        &folder.ok(&format!("botbuster explain {0} flood.log --allow {0}", bots.first().unwrap())),
        "on the allowlist",
    );
}

#[test]
fn a_suspect_and_an_address_of_a_swarm_are_explained() {
    let suspect = Folder::with_doubt().ok(&format!("botbuster explain {} flood.log", bot(7)));
    for part in ["was a suspect in incident 1", "incident 1 (doubt)", "Like bots: "] {
        assert_has(&suspect, part);
    }
    let folder = Folder::with_swarm("/history?commit=");
    let matched = folder.ok(&format!("botbuster explain {} flood.log", bot(14_000)));
    for part in ["was matched by a rule of incident 1", "history"] {
        assert_has(&matched, part);
    }
    assert_has(&folder.ok("botbuster explain $(head -1 flood.log | cut -d' ' -f1) flood.log"), "was left alone");
}
