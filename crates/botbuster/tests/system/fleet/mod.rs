//! Shippers and workers on real NATS servers.

mod cache;
mod connections;
mod failures;
mod findings;
mod upgrade;
mod visitors;

use std::collections::BTreeSet;

use serde_json::Value;

use crate::common::watch::{Background, Watch, until};
use crate::common::{Folder, lines};

const NATS: &str = "--nats 127.0.0.1:4222";
const CALM: &str = "0[0-9]:";

fn nats(folder: &Folder, flags: &str) -> Background {
    folder.spawn(&format!("nats-server -js -sd nats -a 127.0.0.1 {flags} 2> nats.err"))
}

/// Shipper `number` follows `number.log`.
fn shipper(folder: &Folder, number: usize, flags: &str) -> Watch {
    folder.ok(&format!("touch {number}.log"));
    folder.start("ship", &format!("ship{number}"), &format!("{flags} --from-start {number}.log"))
}

fn worker(folder: &Folder, number: usize, flags: &str) -> Watch {
    folder.start("watch", &format!("work{number}"), flags)
}

/// Ten calm minutes and five of a flood, in `flood.log`, and its bots.
fn flood() -> (Folder, BTreeSet<String>) {
    let folder = Folder::new();
    folder.ok("botbuster simulate --out flood.log --calm 600");
    let bots = lines(&folder.read("flood.log.bots"));
    (folder, bots)
}

/// The flood's ten half minutes.
fn halves() -> impl Iterator<Item = String> {
    (0..10).map(|half| format!("1{}:[{}]", half / 2, ["0-2", "3-5"][half % 2]))
}

/// Deals the lines whose minute and second match `period` to two servers, as a balancer would.
fn write(folder: &Folder, period: &str) {
    folder.ok(&format!("grep -E '2026:00:{period}' flood.log | awk '{{ print >> (NR % 2 \".log\") }}'"));
}

fn nodes(node: &Watch, role: &str) -> Vec<Value> {
    let fleet = node.get("/api/v1/fleet");
    fleet["nodes"].as_array().unwrap().iter().filter(|node| node["role"] == role).cloned().collect()
}

/// Waits until the running workers hold so many partitions each.
#[track_caller]
fn until_shares(node: &Watch, wanted: &[usize]) {
    until("the workers' shares", || {
        let running = nodes(node, "worker").into_iter().filter(|worker| worker["state"] == "running");
        running.map(|worker| worker["partitions"].as_array().unwrap().len()).eq(wanted.iter().copied())
    });
}

/// The tests write minutes of log at once, so a shipper that connects seconds late would be minutes behind.
#[track_caller]
fn until_connected(shippers: &[Watch]) {
    until("every shipper", || shippers.iter().all(|one| nodes(one, "shipper").len() == shippers.len()));
    std::thread::sleep(std::time::Duration::from_secs(2));
}

/// Waits until each of `states` has the same bans: within 2 points of `scan`'s, and of next to no visitor.
#[track_caller]
fn until_as_good_as_scan(folder: &Folder, bots: &BTreeSet<String>, states: &[&str]) -> BTreeSet<String> {
    let scanned = lines(&folder.ok("botbuster scan flood.log -o list")).intersection(bots).count();
    assert!(scanned * 100 >= bots.len() * 97);
    until("the bots, on every node", || {
        let bans = folder.bans_in(states[0]);
        bans.intersection(bots).count() + bots.len() / 50 >= scanned
            && states.iter().all(|state| folder.bans_in(state) == bans)
    });
    let bans = folder.bans_in(states[0]);
    assert!(bans.difference(bots).count() <= 3, "{:?}", bans.difference(bots));
    bans
}

/// Waits until the `workers` together have judged each line that was written, once.
#[track_caller]
fn until_all_judged(folder: &Folder, workers: &[Watch]) {
    let written = folder.ok("cat [01].log").lines().count() as u64;
    let judged = || workers.iter().map(|worker| worker.get("/api/v1/status")["lines"].as_u64().unwrap()).sum::<u64>();
    until("each line", || judged() >= written);
    std::thread::sleep(std::time::Duration::from_secs(4));
    assert_eq!(judged(), written, "{}", folder.ok("tail -n 20 work*.err"));
    assert!(workers.iter().all(|worker| worker.call("GET", "/metrics", "").1.contains("late_lines_total 0\n")));
}
