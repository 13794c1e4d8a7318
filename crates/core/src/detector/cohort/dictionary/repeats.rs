//! The paper's insight as a test of a group: a bot repeats other bots exactly as often as it
//! repeats itself, and in no order. People fail it low, and independent pollers fail it high.

use ahash::AHashSet;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;

use super::fit::Step;
use crate::detector::cohort::timing::waits_at_random;
use crate::detector::terms::Spared;
use crate::detector::traffic::event::Event;
use crate::detector::tuning::{self, Tuning};

/// Two requests are taken to be equal with at least this chance, so that a dictionary's size is finite.
const MIN_MATCH_CHANCE: f64 = 1e-12;

/// With this many messages a dictionary is no app's, and one such message is allowed.
const LARGE_MESSAGES: f64 = 50.0;
/// Among equally common messages, members have targets of their own at this many times the expected repeats, and this share of all the requests more.
const PRIVATE_BAND_TIMES: f64 = 4.0;
const PRIVATE_BAND_SHARE: f64 = 0.05;
/// Messages are compared in this many bands, each asked for this many times as often as the last.
const BANDS: usize = 10;
const BAND_TIMES: u32 = 4;

/// One member's repeats may be this many standard errors too few, or this many too many: counts have a long upper tail.
const FEWEST_ERRORS: f64 = 2.0;
const MOST_ERRORS: f64 = 4.0;
/// It may also have this many repeats when next to none are expected: one message, three times.
const CHANCE_REPEATS: f64 = 3.0;

#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub steps: &'a [Step],
    pub events: &'a [Event],
}

/// Pairs of equal requests from one client: how many there are, and would be among bots.
#[derive(Clone, Copy, Default)]
struct Repeats {
    seen: f64,
    expected: f64,
}

impl Repeats {
    fn add(&mut self, other: Self) {
        self.seen += other.seen;
        self.expected += other.expected;
    }

    fn too_few(self, tuning: &tuning::Repeats) -> bool {
        self.expected >= tuning.enough && self.seen < tuning.bot_share * self.expected - self.expected.sqrt()
    }

    /// Whether bots explain the count, as a Poisson one, far better than people do.
    fn convincing(self, tuning: &tuning::Repeats) -> bool {
        let log_odds = self.seen * tuning.people_share.recip().ln() - (1.0 - tuning.people_share) * self.expected;
        self.expected >= tuning.convincing && log_odds >= tuning.convincing_odds.ln()
    }
}

/// A group's requests for one message.
#[derive(Clone, Copy, Default)]
struct Asked {
    count: f64,
    /// The sum of the squares of each client's part in them.
    own: f64,
}

impl Asked {
    /// Ordered pairs of them that come from two different clients.
    fn mutual_pairs(&self) -> f64 {
        self.count * self.count - self.own
    }
}

/// What a group asks for, message by message.
pub struct RepeatCounts {
    asked: Vec<Asked>,
    requests: f64,
    squared_lengths: f64,
    /// The chance that requests of two different members are equal.
    match_chance: f64,
    tuning: &'static Tuning,
}

impl RepeatCounts {
    pub fn new(members: &[Member<'_>], messages: usize, tuning: &'static Tuning) -> Self {
        let mut asked = vec![Asked::default(); messages];
        for step in members.iter().flat_map(|member| member.steps) {
            asked[step.message as usize].count += 1.0;
            asked[step.message as usize].own += f64::from(step.own_message);
        }
        let lengths = || members.iter().map(|member| member.steps.len() as f64);
        let (requests, squared_lengths) = (lengths().sum::<f64>(), lengths().map(|n| n * n).sum::<f64>());
        let matches: f64 = asked.iter().map(Asked::mutual_pairs).sum();
        let match_chance = matches / (requests * requests - squared_lengths).max(1.0);
        Self { asked, requests, squared_lengths, match_chance, tuning }
    }

    /// The size of an evenly used dictionary that would repeat as often.
    pub fn dictionary_size(&self) -> f64 {
        1.0 / self.match_chance.max(MIN_MATCH_CHANCE)
    }

    /// 1 if both groups use one dictionary, 0 if they share no message.
    pub fn similarity(&self, other: &Self) -> f64 {
        let matches: f64 = self.asked.iter().zip(&other.asked).map(|(a, b)| a.count * b.count).sum();
        matches / (self.requests * other.requests) * (self.dictionary_size() * other.dictionary_size()).sqrt()
    }

    /// Whether one client repeats itself about as often as this dictionary predicts.
    pub fn fits(&self, steps: &[Step]) -> bool {
        let tuning = &self.tuning.repeats;
        let known = steps.iter().filter(|step| step.message != super::fit::UNSEEN);
        let seen = known.map(|step| f64::from(step.own_message - 1)).sum::<f64>() / 2.0;
        let expected = (steps.len() * steps.len().saturating_sub(1)) as f64 / 2.0 * self.match_chance;
        let noise = expected.sqrt();
        seen <= tuning.most_times * expected + MOST_ERRORS * noise + CHANCE_REPEATS
            && seen >= tuning.fewest_times * expected - FEWEST_ERRORS * noise
    }

    /// Whether `members`, who stand for `addresses`, draw at random from one dictionary.
    pub fn test(&self, members: &[Member<'_>], addresses: f32) -> Result<(), Spared> {
        let tuning = &self.tuning.repeats;
        self.test_repeats()?;
        if self.neighbours(members).too_few(tuning) || is_ordered(members, tuning) {
            return Err(Spared::Ordered);
        }
        let folded = members.iter().flat_map(|member| member.steps).filter(|step| step.folded);
        let shared: f64 = self.asked.iter().filter(|asked| asked.mutual_pairs() > 0.0).map(|asked| asked.count).sum();
        let shared_unfolded = shared - folded.count() as f64;
        let polled = self.dictionary_size() < tuning.polled_messages;
        if shared < tuning.shared_share * self.requests
            || (shared_unfolded < tuning.with_query_share * self.requests && addresses < tuning.crawler_addresses)
        {
            return Err(Spared::NoSharedDictionary);
        }
        if polled && !waits_at_random(members.iter().map(|member| member.events), &self.tuning.shape)? {
            return Err(Spared::OnTimer);
        }
        Ok(())
    }

    /// Compares own and mutual repeats overall, among equally common messages, and message by
    /// message, since one much-polled message can hide that the rest are asked for once each.
    fn test_repeats(&self) -> Result<(), Spared> {
        let tuning = &self.tuning.repeats;
        let own_per_mutual =
            (self.squared_lengths - self.requests) / (self.requests.powi(2) - self.squared_lengths).max(1.0);
        let (mut all, mut bands, mut once_each) = (Repeats::default(), [Repeats::default(); BANDS], 0);
        for asked in self.asked.iter().filter(|asked| asked.count > 1.0) {
            let repeats = Repeats {
                seen: (asked.own - asked.count) / 2.0,
                expected: asked.mutual_pairs() * own_per_mutual / 2.0,
            };
            all.add(repeats);
            if repeats.expected >= tuning.enough && repeats.seen < tuning.once_each_share * repeats.expected {
                once_each += 1;
            } else {
                bands[((asked.count as u32).ilog(BAND_TIMES) as usize).min(BANDS - 1)].add(repeats);
            }
        }
        // A bot may fetch one page to begin with. A browser fetches the page's assets as well.
        let entrance = once_each > usize::from(self.dictionary_size() >= LARGE_MESSAGES);
        let private = |band: &Repeats| {
            band.seen > PRIVATE_BAND_TIMES * band.expected + tuning.enough + PRIVATE_BAND_SHARE * self.requests
        };
        if all.seen > tuning.private_times * all.expected.max(tuning.enough) || bands.iter().any(private) {
            Err(Spared::NoSharedDictionary)
        } else if entrance || all.too_few(tuning) || bands.iter().any(|band| band.too_few(tuning)) {
            Err(Spared::SeldomRepeats)
        } else if !all.convincing(tuning) {
            Err(Spared::TooEarly)
        } else {
            Ok(())
        }
    }

    /// Repeats at most two requests apart. An app that refreshes a set of things has none.
    fn neighbours(&self, members: &[Member<'_>]) -> Repeats {
        let mut near = Repeats::default();
        for (steps, lag) in members.iter().flat_map(|member| [(member.steps, 1), (member.steps, 2)]) {
            for (a, b) in steps.iter().zip(steps.iter().skip(lag)) {
                near.add(Repeats { seen: f64::from(a.message == b.message), expected: self.match_chance });
            }
        }
        near
    }
}

/// Whether the members take clearly fewer different steps than they would in a shuffled order.
fn is_ordered(members: &[Member<'_>], tuning: &tuning::Repeats) -> bool {
    let (mut taken, mut shuffled) = (AHashSet::new(), AHashSet::new());
    // Any fixed shuffle will do.
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for steps in members.iter().map(|member| member.steps).filter(|steps| steps.len() > 2) {
        let mut messages: Vec<u32> = steps.iter().map(|step| step.message).collect();
        taken.extend(messages.windows(2).map(|pair| (pair[0], pair[1])));
        messages.shuffle(&mut rng);
        shuffled.extend(messages.windows(2).map(|pair| (pair[0], pair[1])));
    }
    (taken.len() as f64) < tuning.ordered_share * shuffled.len() as f64
}
