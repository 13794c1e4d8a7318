//! One network of users and bots, and what each method makes of it.

use ahash::AHashSet;
use botbuster_core::Client;
use botbuster_core::detector::{Detector, Request, Settings};
use botbuster_core::model::Sent;
use botbuster_core::paper::{self, Counts};
use rand::Rng;
use rand::seq::SliceRandom;

/// A message is a number, and perhaps a cache buster.
pub type Trace = Vec<(f64, (u64, Option<u64>))>;

pub fn of_users(visits: Vec<super::users::Visit>) -> Vec<Trace> {
    visits.into_iter().map(|visit| visit.into_iter().map(|(time, message)| (time, (message, None))).collect()).collect()
}

pub fn of_senders(count: usize, requests: impl Iterator<Item = Sent>) -> Vec<Trace> {
    let mut traces = vec![Trace::new(); count];
    requests.for_each(|sent| traces[sent.bot].push((sent.time, (sent.message, sent.nonce))));
    traces
}

fn until(trace: &Trace, time: f64) -> impl Iterator<Item = (u64, Option<u64>)> {
    trace.iter().take_while(move |sent| sent.0 <= time).map(|sent| sent.1)
}

/// What `traces` had sent together by each of `times`, which ascend.
pub fn counts(traces: &[Trace], times: &[f64]) -> Vec<Counts> {
    let mut all = traces.concat();
    all.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (mut seen, mut requests) = (AHashSet::new(), 0);
    let by = |&time: &f64| {
        let end = all.partition_point(|sent| sent.0 <= time);
        seen.extend(all[std::mem::replace(&mut requests, end)..end].iter().map(|sent| sent.1));
        Counts { requests: end as u64, distinct: seen.len() as u64 }
    };
    times.iter().map(by).collect()
}

/// Its nodes are in a random order, each with whether it is a bot.
pub struct Network(Vec<(bool, Trace)>);

/// The percentages of the bots and of the users that are banned. Not a number where there are none.
pub type Shares = [f64; 2];

impl Network {
    pub fn new(users: Vec<Trace>, bots: Vec<Trace>, rng: &mut impl Rng) -> Self {
        let mut nodes: Vec<_> =
            users.into_iter().map(|user| (false, user)).chain(bots.into_iter().map(|bot| (true, bot))).collect();
        nodes.shuffle(rng);
        Self(nodes)
    }

    /// The published algorithm on everything up to `time`.
    pub fn published(&self, time: f64, epsilon: f64) -> Shares {
        let sent: Vec<Vec<_>> = self.0.iter().map(|(_, trace)| until(trace, time).collect()).collect();
        self.shares(&paper::botbuster(&sent, epsilon).unwrap_or_default())
    }

    /// The default detector, on a log that begins a minute earlier and has no calm traffic to learn from.
    pub fn default(&self) -> Shares {
        let mut log: Vec<_> = self
            .0
            .iter()
            .enumerate()
            .flat_map(|(node, (_, trace))| trace.iter().map(move |sent| (node, sent)))
            .collect();
        log.sort_by(|a, b| a.1.0.total_cmp(&b.1.0));
        let mut detector = Detector::new(Settings::default());
        let client = |node: usize| Client::address(std::net::Ipv4Addr::from_bits(node as u32).into(), 64);
        detector.observe(Request::new(1_000_000 - 60, client(self.0.len()), b"GET", b"/"));
        for (node, &(time, (message, nonce))) in log {
            let target = format!("/{message}{}", nonce.map_or(String::new(), |nonce| format!("?{nonce}")));
            detector.observe(Request::new(1_000_000 + time as i64, client(node), b"GET", target.as_bytes()));
        }
        detector.finish();
        let banned: AHashSet<Client> = detector.take_bans().into_iter().map(|ban| ban.client).collect();
        self.shares(&(0..self.0.len()).filter(|&node| banned.contains(&client(node))).collect::<Vec<_>>())
    }

    fn shares(&self, banned: &[usize]) -> Shares {
        [true, false].map(|is_bot| {
            let all = self.0.iter().filter(|node| node.0 == is_bot).count();
            100.0 * banned.iter().filter(|&&node| self.0[node].0 == is_bot).count() as f64 / all as f64
        })
    }
}
