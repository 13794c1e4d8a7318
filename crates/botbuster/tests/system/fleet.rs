//! Three shippers and two workers on a real NATS server.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::common::watch::{Background, Watch, http, until};
use crate::common::{Folder, assert_has, lines};
use crate::in_isolation;

const NATS: &str = "--nats 127.0.0.1:4222";
const NODES: [&str; 5] = ["ship0", "ship1", "ship2", "work0", "work1"];

fn nats(folder: &Folder, flags: &str) -> Background {
    folder.spawn(&format!("nats-server -js -sd nats -a 127.0.0.1 {flags} 2> nats.err"))
}

fn node(folder: &Folder, number: usize) -> Watch {
    match number.checked_sub(3) {
        None => folder.start("ship", NODES[number], &format!("{NATS} --from-start {number}.log")),
        Some(worker) => folder.start("watch", NODES[number], &format!("{NATS} --worker {}/2", worker + 1)),
    }
}

/// A flood, and the balancer's dealing of it into `0.all`, `1.all` and `2.all`.
fn balanced_flood() -> (Folder, BTreeSet<String>) {
    let folder = Folder::new();
    folder.ok("botbuster simulate --out flood.log --calm 600; awk '{ print > (NR % 3 \".all\") }' flood.log");
    let bots = lines(&folder.read("flood.log.bots"));
    (folder, bots)
}

/// Waits until every node has the same bans: within 2 points of `scan`'s, and at most 0.5% of the visitors.
fn expect_as_good_as_scan(folder: &Folder, bots: &BTreeSet<String>) -> BTreeSet<String> {
    let scanned = lines(&folder.ok("botbuster scan flood.log -o list")).intersection(bots).count();
    until("the bots, on every node", || {
        let bans = folder.bans_in(NODES[0]);
        bans.intersection(bots).count() + bots.len() / 50 >= scanned
            && NODES.iter().all(|node| folder.bans_in(node) == bans)
    });
    let active = lines(&folder.ok("grep ':00:1[0-4]:' flood.log | cut -d' ' -f1")).difference(bots).count();
    let bans = folder.bans_in(NODES[0]);
    assert!(bans.difference(bots).count() * 200 <= active, "{:?}", bans.difference(bots));
    bans
}

#[test]
fn a_flood_is_caught_despite_a_wrong_clock_and_changes_reach_every_node() {
    in_isolation(|| {
        let (folder, bots) = balanced_flood();
        let (_nats, _nodes) = (nats(&folder, ""), [0, 1, 2, 3, 4].map(|number| node(&folder, number)));
        folder.ok("cp 0.all 0.log; cp 1.all 1.log; sed 's/2026:00:/2026:05:/' 2.all > 2.log");
        let bans: Vec<String> = expect_as_good_as_scan(&folder, &bots).into_iter().collect();
        folder.ok(&format!(
            "botbuster bans --state ship1 remove {}; botbuster bans --state work0 allow {}",
            bans[0], bans[1]
        ));
        for node in NODES {
            until("both changes", || bans[..2].iter().all(|lifted| !folder.bans_in(node).contains(lifted)));
            until("the allowlist", || {
                folder.ok(&format!("botbuster bans --state {node} allow")) == format!("{}/32\n", bans[1])
            });
        }
    });
}

#[test]
fn killing_any_part_loses_no_ban_and_counts_no_request_twice() {
    in_isolation(|| {
        let (folder, bots) = balanced_flood();
        let mut server = Some(nats(&folder, ""));
        let mut nodes: Vec<Option<Watch>> = (0..5).map(|number| Some(node(&folder, number))).collect();
        let mut banned = BTreeSet::new();
        // Half a minute of log at a time, so that a node that is restarted is never hopelessly behind.
        let calm = ":00:0[0-9]:".to_string();
        let halves = (0..10).map(|half| format!(":00:1{}:[{}]", half / 2, ["0-2", "3-5"][half % 2]));
        for (step, period) in [calm].into_iter().chain(halves).enumerate() {
            folder.ok(&format!("for n in 0 1 2; do grep '2026{period}' $n.all >> $n.log; done"));
            std::thread::sleep(Duration::from_millis(3000));
            match step % 6 {
                5 => {
                    drop(server.take());
                    server = Some(nats(&folder, ""));
                }
                number => {
                    drop(nodes[number].take());
                    nodes[number] = Some(node(&folder, number));
                }
            }
            assert!(folder.bans_in("ship0").is_superset(&banned));
            banned = folder.bans_in("ship0");
        }
        expect_as_good_as_scan(&folder, &bots);
        let counted = || -> u64 {
            let incidents = nodes[3..]
                .iter()
                .flatten()
                .flat_map(|worker| worker.get("/api/v1/incidents").as_array().unwrap().clone());
            incidents.map(|incident| incident["requests"].as_u64().unwrap()).sum()
        };
        until("each request of the banned, once", || {
            let (bans, log) = (folder.bans_in("ship0"), folder.read("flood.log"));
            counted() == log.lines().filter(|line| bans.contains(line.split(' ').next().unwrap())).count() as u64
        });
    });
}

#[test]
fn tls_and_a_password_are_used_and_a_wrong_one_is_reported() {
    in_isolation(|| {
        let folder = Folder::new();
        folder.ok("new='openssl req -x509 -newkey rsa:2048 -nodes -days 1'; $new -subj /CN=ca -keyout ca.key -out ca.pem
            $new -subj /CN=node -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout a.key -out a.pem");
        let _nats =
            nats(&folder, "--user a --pass right --tlsverify --tlscacert ca.pem --tlscert a.pem --tlskey a.key");
        let [_one, other, wrong] =
            [("one", "right"), ("other", "right"), ("wrong", "wrong")].map(|(name, password)| {
                let tls = "url = 'tls://127.0.0.1'\nca = 'ca.pem'\ncert = 'a.pem'\nkey = 'a.key'";
                folder.write("c.toml", format!("[fleet]\n{tls}\nuser = 'a'\npassword = '{password}'"));
                folder.start("ship", name, "-c c.toml a.log --gate")
            });
        folder.ok("botbuster bans --state one add 2001:db8::7");
        until("the ban to cross", || folder.bans_in("other") == lines("2001:db8::/64"));
        let banned = [("x-forwarded-for", "2001:db8::7")];
        until("its gate to refuse", || http("GET", &format!("{}/gate", other.url), &banned, "").0 == 403);
        until("the refusal", || wrong.call("GET", "/health", "").1.contains("authorization"));
        assert_has(&folder.read("wrong.err"), "authorization");
    });
}
