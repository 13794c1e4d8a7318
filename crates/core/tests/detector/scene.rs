//! A small site with visitors, on which a test stages an event.

use std::collections::BTreeSet;
use std::ops::Range;

use botbuster_core::Client;
use botbuster_core::detector::{Ban, Detector, Request, Settings, Verdict};
use botbuster_core::model::Attack;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::outcome::Outcome;

pub const EPOCH: i64 = 1_800_000_000;
pub const ONSET: f64 = 700.0;
pub const LENGTH: f64 = 300.0;
/// The seconds of the usual event.
pub const FLOOD: Range<f64> = ONSET..ONSET + LENGTH;

/// Seconds since the visit began, and targets.
pub type Visit = Vec<(f64, String)>;

/// Chooses a bot's next target.
pub type Pick = fn(&mut ChaCha8Rng) -> String;

#[derive(Clone)]
pub struct Line {
    pub time: i64,
    pub client: Client,
    pub target: String,
    pub status: u16,
    pub host: &'static str,
    pub agent: &'static str,
    pub seconds: Option<f32>,
    pub outcome: Option<botbuster_core::Outcome>,
    pub has_pass: bool,
    pub met_strain: bool,
}

pub struct Scene {
    pub rng: ChaCha8Rng,
    pub lines: Vec<Line>,
    pub bots: BTreeSet<Client>,
    /// The status, the host and the agent of the lines that are played next.
    pub status: u16,
    pub host: &'static str,
    pub agent: &'static str,
    /// Seconds in the log.
    end: f64,
    clients: u32,
}

impl Scene {
    /// One visit a second, from before the log begins until it ends.
    pub fn new(seed: u64) -> Self {
        Self::lasting(seed, ONSET + LENGTH, 1.0)
    }

    /// A log that ends at second `end`, with one visit in every `gap` seconds.
    pub fn lasting(seed: u64, end: f64, gap: f64) -> Self {
        let rng = ChaCha8Rng::seed_from_u64(seed);
        let mut scene =
            Self { rng, lines: Vec::new(), bots: BTreeSet::new(), status: 200, host: "", agent: "", end, clients: 0 };
        scene.visits(-100.0..end, gap);
        scene
    }

    /// An ordinary visit begins in every `gap` of the `seconds`.
    pub fn visits(&mut self, seconds: Range<f64>, gap: f64) {
        for start in (0..).map(|n| seconds.start + gap * f64::from(n)).take_while(|&start| start < seconds.end) {
            let (visit, client) = (browse(&mut self.rng, 0.6), self.client());
            self.play(&client, start, visit);
        }
    }

    pub fn client(&mut self) -> Client {
        self.clients += 1;
        // An odd factor scatters them over the range, as homes are.
        Client::address(
            std::net::Ipv4Addr::from_bits(0xc612_0000 + self.clients.wrapping_mul(40_503) % (1 << 17)).into(),
            64,
        )
    }

    pub fn play(&mut self, client: &Client, start: f64, visit: Visit) {
        for (at, target) in visit.into_iter().filter(|(at, _)| (0.0..self.end).contains(&(start + at))) {
            self.lines.push(Line {
                time: EPOCH + (start + at) as i64,
                client: client.clone(),
                target,
                status: self.status,
                host: self.host,
                agent: self.agent,
                seconds: None,
                outcome: None,
                has_pass: false,
                met_strain: false,
            });
        }
    }

    /// `size` honest clients arrive in the `spread` seconds after the onset. Returns them.
    pub fn crowd(
        &mut self,
        size: usize,
        spread: f64,
        mut visit: impl FnMut(&mut ChaCha8Rng, usize) -> Visit,
    ) -> Vec<Client> {
        let arrive = |number| {
            let (client, start) = (self.client(), ONSET + spread * self.rng.random::<f64>());
            let visit = visit(&mut self.rng, number);
            self.play(&client, start, visit);
            client
        };
        (0..size).map(arrive).collect()
    }

    pub fn attack(&mut self, attack: &Attack) {
        let bots: Vec<Client> = (0..attack.bots).map(|_| self.client()).collect();
        for sent in attack.requests(LENGTH, self.rng.random()) {
            let query = sent.nonce.map_or(String::new(), |nonce| format!("?{nonce}"));
            self.play(&bots[sent.bot], ONSET, vec![(sent.time, target(sent.message) + &query)]);
            self.bots.insert(bots[sent.bot].clone());
        }
    }

    /// `size` bots each ask for what they `pick`, at random moments of the `seconds` that are `gap`
    /// apart. Returns them.
    pub fn bots(&mut self, size: usize, seconds: Range<f64>, gap: f64, pick: Pick) -> BTreeSet<Client> {
        let bots: BTreeSet<Client> = (0..size).map(|_| self.client()).collect();
        for bot in &bots {
            let moments = poisson(&mut self.rng, gap, seconds.end - seconds.start);
            let visit = moments.into_iter().map(|at| (at, pick(&mut self.rng))).collect();
            self.play(bot, seconds.start, visit);
        }
        self.bots.extend(bots.iter().cloned());
        bots
    }

    /// A bot comes in every `gap` of the `seconds`, asks for one thing that it `pick`s, and never returns.
    pub fn swarm(&mut self, seconds: Range<f64>, gap: f64, pick: Pick) {
        for at in poisson(&mut self.rng, gap, seconds.end - seconds.start) {
            let (bot, target) = (self.client(), pick(&mut self.rng));
            self.play(&bot, seconds.start, vec![(at, target)]);
            self.bots.insert(bot);
        }
    }

    /// The same in a real browser, which fetches the site's stylesheets too.
    pub fn browsers(&mut self, seconds: Range<f64>, gap: f64, pick: Pick) -> BTreeSet<Client> {
        let arrive = |at| {
            let (client, page) = (self.client(), pick(&mut self.rng));
            self.play(&client, seconds.start, [page, target(0), target(1)].map(|target| (at, target)).into());
            client
        };
        let moments = poisson(&mut ChaCha8Rng::seed_from_u64(seconds.start as u64), gap, seconds.end - seconds.start);
        moments.into_iter().map(arrive).collect()
    }

    /// Gives each line a response time. A page of the [`MAZE`] is ten times as costly as any other.
    pub fn time_lines(&mut self) {
        for line in &mut self.lines {
            let page = if line.target.starts_with("/history/") { 1.0 } else { 0.1 };
            line.seconds = Some(if line.target.contains('.') { 0.002 } else { page });
        }
    }

    /// Puts each request behind one of `size` addresses, as a CDN does. Returns them.
    pub fn behind_proxies(&mut self, size: usize) -> BTreeSet<Client> {
        let proxies: Vec<Client> = (0..size).map(|_| self.client()).collect();
        for line in &mut self.lines {
            line.client = proxies[self.rng.random_range(0..size)].clone();
        }
        proxies.into_iter().collect()
    }

    pub fn log(&self) -> Vec<Line> {
        let mut lines = self.lines.clone();
        lines.sort_by_key(|line| line.time);
        lines
    }

    /// Checks that at least `share` of the bots are banned, and at most one visitor.
    #[track_caller]
    pub fn expect_caught(&self, bans: &[Ban], share: f64) {
        let banned: BTreeSet<Client> = bans.iter().map(|ban| ban.client.clone()).collect();
        let (caught, wrong) = (banned.intersection(&self.bots).count(), banned.difference(&self.bots).count());
        assert!(caught as f64 >= share * self.bots.len() as f64, "caught {caught} of {}", self.bots.len());
        assert!(wrong <= 1, "banned {wrong} visitors");
    }

    /// Checks that nobody is banned, and that at least `share` of the bots are suspects, with at most
    /// 1 in 100 of the visitors. With [`Settings::ban_suspects`] the same must hold of bans.
    #[track_caller]
    pub fn expect_suspected(&self, share: f64) {
        let log = self.log();
        let outcome = Outcome::of(&log);
        assert_eq!((outcome.verdicts(), outcome.banned().len()), (vec![Verdict::Doubt], 0));
        self.expect_named(&outcome.suspected(), share);
        let mut settings = Settings::default();
        settings.ban_suspects = true;
        self.expect_named(&Outcome::with(settings, &log).banned(), share);
    }

    /// Checks that at least `share` of the bots are `named`, and at most 1 in 100 of the visitors.
    #[track_caller]
    pub fn expect_named(&self, named: &BTreeSet<Client>, share: f64) {
        let (caught, wrong) = (named.intersection(&self.bots).count(), named.difference(&self.bots).count());
        let visitors = self.clients as usize - self.bots.len();
        assert!(caught as f64 >= share * self.bots.len() as f64, "named {caught} of {} bots", self.bots.len());
        assert!(100 * wrong <= visitors, "named {wrong} of {visitors} visitors");
    }
}

/// 400 bots that each send once in 10 s.
pub fn flood() -> Attack {
    let mut attack = Attack::new(400);
    (attack.rate, attack.alpha) = (0.1, 3.0);
    attack
}

/// The cheapest flood: one page, over and over.
pub const ONE_PAGE: Pick = |_| "/search".into();
/// The paper's flood, with a dictionary that does not grow.
pub const DICTIONARY: Pick = |rng| target(rng.random_range(0..300));
/// Pages that visitors never ask for, and no two alike.
pub const MAZE: Pick = |rng| format!("/history/{:x}/diff?from={}", rng.random::<u32>(), rng.random::<u16>());

/// Four shared assets, then pages with two pictures each.
pub fn target(number: u64) -> String {
    match number.checked_sub(4).map(|rest| (rest / 3, rest % 3)) {
        None => format!("/static/{number}.css"),
        Some((page, 0)) => format!("/section{}/page{page}", page % 4),
        Some((page, picture)) => format!("/pictures/{page}-{picture}.jpg"),
    }
}

/// Reads pages of Zipf popularity, staying for one more with chance `stays`. Parts load in any order, once.
pub fn browse(rng: &mut impl Rng, stays: f64) -> Visit {
    let (mut visit, mut cache, mut at) = (Visit::new(), BTreeSet::new(), 0.0);
    while visit.is_empty() || (at < LENGTH && rng.random_bool(stays)) {
        let page = 1 + 3 * 500_f64.powf(rng.random()) as u64;
        let mut parts: Vec<u64> = (0..4).chain([page + 1, page + 2]).filter(|&part| cache.insert(part)).collect();
        parts.shuffle(rng);
        visit.push((at, target(page)));
        visit.extend(parts.into_iter().map(|part| (at + 0.5, target(part))));
        at += 2.0 + wait(rng, 20.0);
    }
    visit
}

pub fn wait(rng: &mut impl Rng, mean: f64) -> f64 {
    -mean * (1.0 - rng.random::<f64>()).ln()
}

/// Random moments up to `until`, `mean` seconds apart.
pub fn poisson(rng: &mut impl Rng, mean: f64, until: f64) -> Vec<f64> {
    std::iter::successors(Some(0.0), |at| Some(at + wait(rng, mean))).skip(1).take_while(|&at| at < until).collect()
}

impl Line {
    pub fn request(&self) -> Request<'_> {
        let mut request = Request::new(self.time, self.client.clone(), b"GET", self.target.as_bytes());
        (request.status, request.host) = (self.status, self.host.as_bytes());
        (request.agent, request.seconds) = (self.agent.as_bytes(), self.seconds);
        (request.outcome, request.has_pass, request.met_strain) = (self.outcome, self.has_pass, self.met_strain);
        request
    }
}

pub fn feed(detector: &mut Detector, line: &Line) {
    detector.observe(line.request());
}

pub fn detect(lines: &[Line]) -> (Vec<Ban>, Detector) {
    let mut detector = Detector::new(Settings::default());
    lines.iter().for_each(|line| feed(&mut detector, line));
    detector.finish();
    (detector.take_bans(), detector)
}
