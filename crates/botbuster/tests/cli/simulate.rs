use crate::common::{Folder, assert_has, lines};

#[test]
fn a_seed_gives_one_log() {
    let log = |seed| Folder::new().ok(&format!("botbuster simulate --bots 20 --calm 50 --duration 50 --seed {seed}"));
    assert_eq!(log(1), log(1));
    assert_ne!(log(1), log(2));
}

#[test]
fn bots_follow_the_model() {
    let log = Folder::new().ok(
        "botbuster simulate --visits 0 --bots 30 --rate 0.5 --schedule synchronous --e0 7 --alpha 0 --duration 100",
    );
    let column =
        |n| log.lines().map(|line| line.split(' ').nth(n).unwrap()).collect::<std::collections::BTreeSet<_>>().len();
    assert_eq!((log.lines().count(), column(0), column(3), column(6)), (30 * 50, 30, 50, 7));
}

#[test]
fn a_background_keeps_its_visitors_and_lends_its_targets() {
    let folder = Folder::new();
    folder.ok("botbuster simulate --bots 0 | sed 's|GET /|GET /mine/|' > mine.log");
    folder.ok("botbuster simulate --background mine.log --bots 300 --out test.log");
    let (mine, test, bots) =
        (lines(&folder.read("mine.log")), lines(&folder.read("test.log")), lines(&folder.read("test.log.bots")));
    assert!(mine.is_subset(&test) && test.iter().all(|line| line.contains("GET /mine/")));
    let banned = lines(&folder.ok("botbuster scan test.log -o list"));
    assert!(banned.is_subset(&bots) && banned.len() >= 294, "{} bans", banned.len());
    assert_has(&folder.refused("botbuster simulate --background mine.log --out ./mine.log"), "would be overwritten");
}

#[test]
fn strategies_shape_what_the_bots_ask_for() {
    let folder = Folder::new();
    let distinct = |strategy: &str| {
        let flags = "--visits 0 --bots 10 --rate 1 --schedule synchronous --duration 50 --e0 1000 --alpha 0";
        folder
            .ok(&format!("botbuster simulate {flags} --strategy {strategy} | cut -d' ' -f7 | sort -u"))
            .lines()
            .count()
    };
    assert_eq!(["repeat", "everything", "sequential", "cache-busting"].map(distinct), [1, 50, 500, 500]);
    assert!(
        ["random", "disjoint", "groups", "overlapping"].map(distinct).iter().all(|count| (300..450).contains(count))
    );
}

#[test]
fn a_flash_crowd_is_no_botnet() {
    let folder = Folder::new();
    folder.ok("botbuster simulate --bots 0 --flash-crowd 3000 --out a.log");
    assert_eq!(folder.read("a.log").matches("GET /launch/0 ").count(), 3000);
    assert_eq!(folder.read("a.log.bots") + &folder.ok("botbuster scan a.log -o list"), "");
}
