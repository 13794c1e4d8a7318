//! A fleet that loses a worker, a shipper or a node of NATS.

use std::time::Duration;

use super::*;
use crate::common::assert_has;
use crate::in_isolation;

/// The leading worker gets `signal` between the calm and the flood, of which `waiting` half minutes come before it is missed.
fn lose_a_worker(signal: &str, flags: &str, waiting: usize, then: impl FnOnce(&Folder, &[Watch], &Watch)) {
    let (folder, bots) = flood();
    folder.write("split.toml", "[fleet]\nsplit_above = 1");
    let _nats = nats(&folder, "");
    let workers = [0, 1].map(|number| worker(&folder, number, &format!("{NATS} {flags} --worker {}/2", number + 1)));
    let shippers = [0, 1].map(|number| shipper(&folder, number, NATS));
    until_shares(&shippers[0], &[6, 6]);
    until_connected(&shippers);
    write(&folder, CALM);
    until_all_judged(&folder, &workers);
    workers[0].signal(signal);
    let mut flood = halves();
    flood.by_ref().take(waiting).for_each(|period| write(&folder, &period));
    until_shares(&shippers[0], &[12]);
    flood.for_each(|period| write(&folder, &period));
    until_as_good_as_scan(&folder, &bots, &["ship0", "ship1", "work1"]);
    assert_has(&shippers[0].call("GET", "/", "").1, "work0 has gone silent");
    then(&folder, &workers, &shippers[0]);
}

#[test]
fn a_killed_workers_share_is_judged_and_no_worker_at_all_is_a_problem() {
    in_isolation(|| {
        lose_a_worker("KILL", "", 10, |folder, workers, shipper| {
            shipper.until_healthy();
            workers[1].signal("TERM");
            assert_has(&shipper.problems(), "no worker judges 12 partitions");
            let report = folder.run(&format!("botbuster doctor {NATS} 0.log --state other --listen off")).stdout;
            ["work0 is silent", "work1 is stopped", "ship1 is running", "FAIL  fleet"]
                .iter()
                .for_each(|part| assert_has(&report, part));
            let _new = worker(folder, 2, NATS);
            shipper.until_healthy();
        })
    });
}

#[test]
fn so_it_is_when_the_load_is_split() {
    in_isolation(|| {
        lose_a_worker("KILL", "-c split.toml", 1, |folder, _, _| {
            assert_has(&folder.read("work1.err"), "only its own partitions")
        })
    });
}

#[test]
fn a_frozen_worker_is_replaced_and_takes_its_share_when_it_wakes() {
    in_isolation(|| {
        lose_a_worker("STOP", "", 10, |folder, workers, shipper| {
            workers[0].signal("CONT");
            until_shares(shipper, &[6, 6]);
            until_all_judged(folder, workers);
            until("the same bans", || folder.bans_in("work0") == folder.bans_in("ship0"));
            let told = folder.read("work0.err") + &folder.read("work1.err");
            assert_eq!(shipper.get("/api/v2/incidents").as_array().unwrap().len(), 1, "{told}");
            assert!(!folder.read("work0.err").contains("incident:"), "{told}");
        })
    });
}

#[test]
fn killing_any_part_loses_no_ban_and_counts_no_request_twice() {
    in_isolation(|| {
        let (folder, bots) = flood();
        let node =
            |number: usize| if number < 2 { shipper(&folder, number, NATS) } else { worker(&folder, number - 2, NATS) };
        let mut server = Some(nats(&folder, ""));
        let (mut nodes, mut banned): (Vec<_>, _) = ((0..4).map(|number| Some(node(number))).collect(), BTreeSet::new());
        // Half a minute of log at a time, so that a node that is restarted is never hopelessly behind.
        for (step, period) in [CALM.into()].into_iter().chain(halves()).enumerate() {
            write(&folder, &period);
            std::thread::sleep(Duration::from_secs(3));
            if let Some(place) = nodes.get_mut(step % 5) {
                drop(place.take());
                *place = Some(node(step % 5));
            } else {
                drop(server.take());
                server = Some(nats(&folder, ""));
            }
            assert!(folder.bans_in("ship0").is_superset(&banned));
            banned = folder.bans_in("ship0");
        }
        until_as_good_as_scan(&folder, &bots, &["ship0", "ship1", "work0", "work1"]);
        let sent =
            folder.read("flood.log").lines().filter(|line| bots.contains(line.split(' ').next().unwrap())).count()
                as u64;
        until("the botnet's requests, once", || {
            let botnets = nodes[2..]
                .iter()
                .flatten()
                .flat_map(|worker| worker.get("/api/v1/incidents").as_array().unwrap().clone());
            botnets
                .filter_map(|botnet| botnet["requests"].as_u64())
                .max()
                .is_some_and(|counted| counted.abs_diff(sent) * 100 < sent)
        });
    });
}

#[test]
fn each_node_of_a_cluster_may_die_in_turn() {
    in_isolation(|| {
        let (folder, bots) = flood();
        let routes = "--cluster_name c --routes nats://127.0.0.1:6220,nats://127.0.0.1:6221,nats://127.0.0.1:6222";
        let start = |n: usize| {
            let own = format!("-n n{n} -sd nats{n} -p 422{n} --cluster nats://127.0.0.1:622{n}");
            Some(folder.spawn(&format!("nats-server -js -a 127.0.0.1 {own} {routes} 2>> nats{n}.err")))
        };
        let mut servers = [0, 1, 2].map(start);
        let all = "--nats 127.0.0.1:4219,127.0.0.1:4220,127.0.0.1:4221,127.0.0.1:4222";
        let (workers, shippers) = ([0, 1].map(|n| worker(&folder, n, all)), [0, 1].map(|n| shipper(&folder, n, all)));
        until_shares(&shippers[0], &[6, 6]);
        let storage = shippers[0].get("/api/v1/fleet")["storage"].clone();
        assert!(
            storage.as_array().unwrap().iter().all(|one| one["replicas"] == 3 && one["max_bytes"].as_i64() > Some(0))
        );
        until_connected(&shippers);
        // No more than a few minutes of log are ever on their way, as when it is written at its real pace.
        for minutes in ["0[0-2]:", "0[3-5]:", "0[6-9]:"] {
            write(&folder, minutes);
            until_all_judged(&folder, &workers);
        }
        for (step, period) in halves().enumerate() {
            write(&folder, &period);
            std::thread::sleep(Duration::from_millis(300));
            match (step / 3, step % 3) {
                (number @ 0..3, 0) => servers[number] = None,
                // All is judged while the node is still dead.
                (number @ 0..3, 2) => {
                    until_all_judged(&folder, &workers);
                    servers[number] = start(number);
                    std::thread::sleep(Duration::from_secs(8));
                }
                _ => {}
            }
        }
        until_all_judged(&folder, &workers);
        until_as_good_as_scan(&folder, &bots, &["ship0", "ship1", "work0", "work1"]);

        folder.write("one.toml", "[fleet]\nname = 'other'\nreplicas = 1");
        let _lone = shipper(&folder, 2, &format!("{all} -c one.toml"));
        until("a warning", || folder.read("ship2.err").contains("has one replica"));
    });
}

#[test]
fn what_a_full_stream_drops_is_counted_and_nats_being_down_is_no_lag() {
    in_isolation(|| {
        let folder = Folder::new();
        folder.ok("botbuster simulate --out flood.log --calm 600 --bots 3000 --rate 0.3");
        folder.write("c.toml", "[fleet]\nmax_megabytes = 1");
        folder.write("nats.conf", "jetstream { max_file_store: 200MB }");
        let flags = format!("{NATS} -c c.toml");
        let (server, shippers) = (nats(&folder, "-c nats.conf"), [0, 1].map(|number| shipper(&folder, number, &flags)));
        write(&folder, "");
        until("a full stream", || folder.read("ship0.err").contains("drops the oldest of botbuster-requests"));
        let late = worker(&folder, 0, &flags);
        until("the count", || {
            nodes(&shippers[0], "worker").first().is_some_and(|worker| worker["dropped_batches"].as_u64() > Some(0))
        });
        assert_eq!(late.get("/api/v1/status")["enforcing"], false);

        drop(server);
        write(&folder, CALM);
        std::thread::sleep(Duration::from_secs(8));
        for problems in [shippers[0].problems(), late.problems()] {
            assert!(problems.contains("cannot connect") && !problems.contains("lags"), "{problems}");
        }
    });
}

#[test]
fn a_stream_that_nats_drops_for_want_of_room_is_a_problem() {
    in_isolation(|| {
        let folder = Folder::new();
        folder.write("nats.conf", "jetstream { max_file_store: 8GB }");
        let (server, worker) = (nats(&folder, "-c nats.conf"), worker(&folder, 0, NATS));
        until_shares(&worker, &[12]);
        // A stream that is made within ten seconds of the others cannot be told from them.
        std::thread::sleep(std::time::Duration::from_secs(12));
        assert_eq!(worker.call("GET", "/health", "").0, 200);
        drop(server);
        folder.write("nats.conf", "jetstream { max_file_store: 1500MB }");
        let _server = nats(&folder, "-c nats.conf");
        until("the problem", || {
            worker.page("/health").contains("NATS lost botbuster-requests with all that was in it")
        });
        until_shares(&worker, &[12]);
    });
}
