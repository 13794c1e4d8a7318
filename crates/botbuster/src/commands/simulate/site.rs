//! A modelled shop and its visitors, who read pages, load their parts, keep a cache and think.

use ahash::AHashSet;
use botbuster_core::Client;
use rand::Rng;
use rand::seq::SliceRandom;

use super::line::{Line, Message};
use super::{Args, Backdrop, EPOCH, address};

const SHARED_ASSETS: [&str; 4] = ["site.css", "app.js", "logo.svg", "text.woff2"];
const SECTIONS: [&str; 5] = ["books", "garden", "kitchen", "music", "toys"];
const PAGES: f64 = 2000.0;
const THINK_S: f64 = 25.0;
/// The chance of reading one more page.
const STAYS: f64 = 0.7;
/// The share of visitors who have the shared assets from an earlier visit.
const RETURNING: f64 = 0.3;
/// Visits begin this long before the log does, so that it opens with people already there.
const WARM_UP_S: f64 = 300.0;
const AGENTS: [&str; 3] = [
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0 (simulated)",
    "Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X) AppleWebKit/605.1.15 Safari/604.1 (simulated)",
    "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0 (simulated)",
];

/// The site's messages in the order that a botmaster would learn them: the shared assets, then
/// each page with its two pictures.
pub fn message(number: u64) -> Message {
    Message::get(match number.checked_sub(SHARED_ASSETS.len() as u64).map(|rest| (rest / 3, rest % 3)) {
        None => format!("/static/{}", SHARED_ASSETS[number as usize]),
        Some((0, 0)) => "/".into(),
        Some((page, 0)) => format!("/{}/item-{page}", SECTIONS[page as usize % SECTIONS.len()]),
        Some((page, picture)) => format!("/images/{page}-{picture}.jpg"),
    })
}

pub fn backdrop(args: &Args, rng: &mut impl Rng) -> Backdrop {
    let (mut lines, mut visitors) = (Vec::new(), 0);
    let mut start = -WARM_UP_S + wait(1.0 / args.visits, rng);
    while start < args.seconds() {
        let (client, agent) = (Client::address(address(visitors), 128), AGENTS[rng.random_range(0..AGENTS.len())]);
        let logged = visit(rng).into_iter().map(|(at, number)| (start + at, number));
        lines.extend(logged.filter(|(at, _)| (0.0..args.seconds()).contains(at)).map(|(at, number)| Line {
            time: EPOCH + at as i64,
            client: client.clone(),
            message: message(number),
            agent: agent.as_bytes().into(),
        }));
        visitors += 1;
        start += wait(1.0 / args.visits, rng);
    }
    lines.sort_by_key(|line| line.time);
    let agents = AGENTS.iter().map(|agent| agent.as_bytes().into()).collect();
    Backdrop { lines, dictionary: Vec::new(), agents, onset: EPOCH + i64::from(args.calm), next_address: visitors }
}

/// Seconds since the visit began, and message numbers.
fn visit(rng: &mut impl Rng) -> Vec<(f64, u64)> {
    let shared = 0..SHARED_ASSETS.len() as u64;
    let mut cache: AHashSet<u64> = if rng.random_bool(RETURNING) { shared.clone().collect() } else { AHashSet::new() };
    let (mut requests, mut at, mut page) = (Vec::new(), 0.0, popular_page(rng));
    loop {
        let html = shared.end + 3 * page;
        requests.push((at, html));
        let mut parts: Vec<u64> =
            shared.clone().chain([html + 1, html + 2]).filter(|&part| cache.insert(part)).collect();
        parts.shuffle(rng);
        for part in parts {
            at += wait(0.15, rng);
            requests.push((at, part));
        }
        if !rng.random_bool(STAYS) {
            return requests;
        }
        at += 2.0 + wait(THINK_S, rng);
        let related = page + SECTIONS.len() as u64 * rng.random_range(1..4);
        page = if rng.random() { related } else { popular_page(rng) };
    }
}

/// Zipf's law: page `n` is read about `1 / n` as often as the first.
fn popular_page(rng: &mut impl Rng) -> u64 {
    PAGES.powf(rng.random()) as u64 - 1
}

fn wait(mean: f64, rng: &mut impl Rng) -> f64 {
    -mean * (1.0 - rng.random::<f64>()).ln()
}
