//! One network of users and bots, and what each method makes of it.

use ahash::AHashSet;
use botbuster_core::Client;
use botbuster_core::detector::{Detector, Request, Settings};
use botbuster_core::model::Sent;
use botbuster_core::paper::{self, Counts};
use rand::Rng;
use rand::seq::SliceRandom;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Message {
    pub number: u64,
    /// A cache buster.
    pub nonce: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Sending {
    pub time: f64,
    pub message: Message,
}

/// What one user or bot sent, in order of time.
pub type Trace = Vec<Sending>;

pub fn of_senders(count: usize, requests: impl Iterator<Item = Sent>) -> Vec<Trace> {
    let mut traces = vec![Trace::new(); count];
    for sent in requests {
        traces[sent.bot]
            .push(Sending { time: sent.time, message: Message { number: sent.message, nonce: sent.nonce } });
    }
    traces
}

fn until(trace: &Trace, time: f64) -> impl Iterator<Item = Message> {
    trace.iter().take_while(move |sent| sent.time <= time).map(|sent| sent.message)
}

/// What `traces` had sent together by each of `times`, which ascend.
pub fn counts(traces: &[Trace], times: &[f64]) -> Vec<Counts> {
    let mut all = traces.concat();
    all.sort_by(|a, b| a.time.total_cmp(&b.time));
    let (mut seen, mut requests) = (AHashSet::new(), 0);
    let by = |&time: &f64| {
        let end = all.partition_point(|sent| sent.time <= time);
        seen.extend(all[std::mem::replace(&mut requests, end)..end].iter().map(|sent| sent.message));
        Counts { requests: end as u64, distinct: seen.len() as u64 }
    };
    times.iter().map(by).collect()
}

pub struct Network {
    /// In a random order.
    nodes: Vec<Node>,
}

struct Node {
    is_bot: bool,
    trace: Trace,
}

/// The percentages of the bots and of the users that are banned. Not a number where there are none.
pub type Shares = [f64; 2];

impl Network {
    pub fn new(users: Vec<Trace>, bots: Vec<Trace>, rng: &mut impl Rng) -> Self {
        let mut nodes: Vec<_> = users
            .into_iter()
            .map(|trace| Node { is_bot: false, trace })
            .chain(bots.into_iter().map(|trace| Node { is_bot: true, trace }))
            .collect();
        nodes.shuffle(rng);
        Self { nodes }
    }

    /// The published algorithm on everything up to `time`.
    pub fn published(&self, time: f64, epsilon: f64) -> Shares {
        let sent: Vec<Vec<_>> = self.nodes.iter().map(|Node { trace, .. }| until(trace, time).collect()).collect();
        self.shares(&paper::botbuster(&sent, epsilon).unwrap_or_default())
    }

    /// The default detector, on a log that begins a minute earlier and has no calm traffic to learn from.
    pub fn default(&self) -> Shares {
        let mut log: Vec<_> = self
            .nodes
            .iter()
            .enumerate()
            .flat_map(|(node, Node { trace, .. })| trace.iter().map(move |sent| (node, sent)))
            .collect();
        log.sort_by(|(_, a), (_, b)| a.time.total_cmp(&b.time));
        let mut detector = Detector::new(Settings::default());
        let client = |node: usize| Client::address(std::net::Ipv4Addr::from_bits(node as u32).into(), 64);
        detector.observe(Request::new(1_000_000 - 60, client(self.nodes.len()), b"GET", b"/"));
        for (node, &Sending { time, message: Message { number, nonce } }) in log {
            let target = format!("/{number}{}", nonce.map_or(String::new(), |nonce| format!("?{nonce}")));
            detector.observe(Request::new(1_000_000 + time as i64, client(node), b"GET", target.as_bytes()));
        }
        detector.finish();
        let banned: AHashSet<Client> = detector.take_bans().into_iter().map(|ban| ban.client).collect();
        self.shares(&(0..self.nodes.len()).filter(|&node| banned.contains(&client(node))).collect::<Vec<_>>())
    }

    fn shares(&self, banned: &[usize]) -> Shares {
        [true, false].map(|is_bot| {
            let all = self.nodes.iter().filter(|node| node.is_bot == is_bot).count();
            100.0 * banned.iter().filter(|&&node| self.nodes[node].is_bot == is_bot).count() as f64 / all as f64
        })
    }
}
