//! The paper's insight as a test of a group: a bot repeats other bots exactly as often as it
//! repeats itself, and in no order. People fail it low, and independent pollers fail it high.

use ahash::AHashSet;

use super::fit::Step;
use crate::detector::told::Spared;
use crate::detector::traffic::event::Event;

/// Fewer expected repeats than this prove nothing.
const ENOUGH_REPEATS: f64 = 20.0;
/// Apps poll a handful of addresses. A dictionary up to this size may be theirs.
pub const POLLED_MESSAGES: f64 = 10.0;
/// A crawler of `?id=N` pages looks like cache busting, but has fewer addresses than this.
const CRAWLER_ADDRESSES: f32 = 100.0;
/// A botnet has this share of its requests for messages that several members send.
const SHARED_SHARE: f64 = 0.5;
/// It may be a crawler unless this share are so with their queries left on.
const UNFOLDED_SHARE: f64 = 0.4;
/// Two requests are taken to be equal with at least this chance, so that a dictionary's size is finite.
const MIN_MATCH_CHANCE: f64 = 1e-12;

/// Bots show this share of the expected repeats, less a standard error. Visitors among the members cost the rest.
const BOT_SHARE: f64 = 0.75;
/// People who repeat themselves a lot still show only this share of them.
const PEOPLE_SHARE: f64 = 0.4;
/// Bots must explain the repeats this many times better than such people, with at least this many expected.
const CONVINCING_ODDS: f64 = 50.0;
const CONVINCING_REPEATS: f64 = 15.0;
/// A message with under this share of its expected repeats is one that each member asks for once.
const ONCE_EACH_SHARE: f64 = 0.25;
/// With this many messages a dictionary is no app's, and one such message is allowed.
const LARGE_MESSAGES: f64 = 5.0 * POLLED_MESSAGES;
/// Members have targets of their own if they repeat this many times as often as expected.
const PRIVATE_TIMES: f64 = 2.0;
/// One band is noisier: it needs this many times, and this share of all the requests more.
const PRIVATE_BAND_TIMES: f64 = 4.0;
const PRIVATE_BAND_SHARE: f64 = 0.05;
/// Messages are compared in this many bands, each asked for this many times as often as the last.
const BANDS: usize = 10;
const BAND_TIMES: u32 = 4;

/// One member has from this to this many times its expected repeats, since a dictionary changes as it grows.
const FEWEST_TIMES: f64 = 0.5;
const MOST_TIMES: f64 = 2.0;
/// Chance takes this many standard errors from the first and adds this many to the second: counts have a
/// long upper tail.
const FEWEST_ERRORS: f64 = 2.0;
const MOST_ERRORS: f64 = 4.0;
/// It may also have this many repeats when next to none are expected: one message, three times.
const CHANCE_REPEATS: f64 = 3.0;

/// Members follow an order if they take under this share of the different steps that they would when shuffled.
const ORDERED_SHARE: f64 = 0.9;
/// Random waits vary by as much as their mean. A timer's, with its jitter, vary by under this share of it.
const TIMER_VARIATION: f32 = 0.42;
/// That is judged when one member in this many, and at least this many members, have this many waits.
const MEMBERS_PER_TIMED: usize = 4;
const MIN_TIMED: usize = 5;
const MIN_WAITS: usize = 3;
/// A wait under this share of the client's mean is within a burst.
const BURST_SHARE: f32 = 0.25;
/// A log of whole seconds cannot show bursts that are shorter than this many.
const MIN_BURST_S: f32 = 0.5;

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

    fn too_few(self) -> bool {
        self.expected >= ENOUGH_REPEATS && self.seen < BOT_SHARE * self.expected - self.expected.sqrt()
    }

    /// Whether bots explain the count, as a Poisson one, far better than people do.
    fn convincing(self) -> bool {
        let log_odds = self.seen * PEOPLE_SHARE.recip().ln() - (1.0 - PEOPLE_SHARE) * self.expected;
        self.expected >= CONVINCING_REPEATS && log_odds >= CONVINCING_ODDS.ln()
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
pub struct Habits {
    asked: Vec<Asked>,
    requests: f64,
    squared_lengths: f64,
    /// The chance that requests of two different members are equal.
    match_chance: f64,
}

impl Habits {
    pub fn new(members: &[Member<'_>], messages: usize) -> Self {
        let mut asked = vec![Asked::default(); messages];
        for step in members.iter().flat_map(|member| member.steps) {
            asked[step.message as usize].count += 1.0;
            asked[step.message as usize].own += f64::from(step.own_message);
        }
        let lengths = || members.iter().map(|member| member.steps.len() as f64);
        let (requests, squared_lengths) = (lengths().sum::<f64>(), lengths().map(|n| n * n).sum::<f64>());
        let matches: f64 = asked.iter().map(Asked::mutual_pairs).sum();
        let match_chance = matches / (requests * requests - squared_lengths).max(1.0);
        Self { asked, requests, squared_lengths, match_chance }
    }

    /// The size of an evenly used dictionary that would repeat as often.
    pub fn dictionary_size(&self) -> f64 {
        1.0 / self.match_chance.max(MIN_MATCH_CHANCE)
    }

    /// 1 if both groups use one dictionary, 0 if they share no message.
    pub fn likeness(&self, other: &Self) -> f64 {
        let matches: f64 = self.asked.iter().zip(&other.asked).map(|(a, b)| a.count * b.count).sum();
        matches / (self.requests * other.requests) * (self.dictionary_size() * other.dictionary_size()).sqrt()
    }

    /// Whether one client repeats itself about as often as this dictionary predicts.
    pub fn fits(&self, steps: &[Step]) -> bool {
        let known = steps.iter().filter(|step| step.message != super::fit::UNSEEN);
        let seen = known.map(|step| f64::from(step.own_message - 1)).sum::<f64>() / 2.0;
        let expected = (steps.len() * steps.len().saturating_sub(1)) as f64 / 2.0 * self.match_chance;
        let noise = expected.sqrt();
        seen <= MOST_TIMES * expected + MOST_ERRORS * noise + CHANCE_REPEATS
            && seen >= FEWEST_TIMES * expected - FEWEST_ERRORS * noise
    }

    /// Whether `members`, who stand for `addresses`, draw at random from one dictionary.
    pub fn test(&self, members: &[Member<'_>], addresses: f32) -> Result<(), Spared> {
        self.test_repeats()?;
        if self.neighbours(members).too_few() || is_ordered(members) {
            return Err(Spared::Ordered);
        }
        let folded = members.iter().flat_map(|member| member.steps).filter(|step| step.folded);
        let shared: f64 = self.asked.iter().filter(|asked| asked.mutual_pairs() > 0.0).map(|asked| asked.count).sum();
        let shared_unfolded = shared - folded.count() as f64;
        let polled = self.dictionary_size() < POLLED_MESSAGES;
        if shared < SHARED_SHARE * self.requests
            || (shared_unfolded < UNFOLDED_SHARE * self.requests && addresses < CRAWLER_ADDRESSES)
        {
            return Err(Spared::NoSharedDictionary);
        }
        if polled && !waits_at_random(members.iter().map(|member| member.events))? {
            return Err(Spared::OnTimer);
        }
        Ok(())
    }

    /// Compares own and mutual repeats overall, among equally common messages, and message by
    /// message, since one much-polled message can hide that the rest are asked for once each.
    fn test_repeats(&self) -> Result<(), Spared> {
        let own_per_mutual =
            (self.squared_lengths - self.requests) / (self.requests.powi(2) - self.squared_lengths).max(1.0);
        let (mut all, mut bands, mut once_each) = (Repeats::default(), [Repeats::default(); BANDS], 0);
        for asked in self.asked.iter().filter(|asked| asked.count > 1.0) {
            let repeats = Repeats {
                seen: (asked.own - asked.count) / 2.0,
                expected: asked.mutual_pairs() * own_per_mutual / 2.0,
            };
            all.add(repeats);
            if repeats.expected >= ENOUGH_REPEATS && repeats.seen < ONCE_EACH_SHARE * repeats.expected {
                once_each += 1;
            } else {
                bands[((asked.count as u32).ilog(BAND_TIMES) as usize).min(BANDS - 1)].add(repeats);
            }
        }
        // A bot may fetch one page to begin with. A browser fetches the page's assets as well.
        let entrance = once_each > usize::from(self.dictionary_size() >= LARGE_MESSAGES);
        let private = |band: &Repeats| {
            band.seen > PRIVATE_BAND_TIMES * band.expected + ENOUGH_REPEATS + PRIVATE_BAND_SHARE * self.requests
        };
        if all.seen > PRIVATE_TIMES * all.expected.max(ENOUGH_REPEATS) || bands.iter().any(private) {
            Err(Spared::NoSharedDictionary)
        } else if entrance || all.too_few() || bands.iter().any(|band| band.too_few()) {
            Err(Spared::SeldomRepeats)
        } else if !all.convincing() {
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
fn is_ordered(members: &[Member<'_>]) -> bool {
    let (mut taken, mut shuffled) = (AHashSet::new(), AHashSet::new());
    let mut state = 1_u64;
    for steps in members.iter().map(|member| member.steps).filter(|steps| steps.len() > 2) {
        let mut messages: Vec<u32> = steps.iter().map(|step| step.message).collect();
        taken.extend(messages.windows(2).map(|pair| (pair[0], pair[1])));
        for i in 1..messages.len() {
            // Knuth's linear congruential generator: any fixed shuffle will do.
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            messages.swap(i, (state >> 33) as usize % (i + 1));
        }
        shuffled.extend(messages.windows(2).map(|pair| (pair[0], pair[1])));
    }
    (taken.len() as f64) < ORDERED_SHARE * shuffled.len() as f64
}

/// Whether the typical member's waits vary as random ones do, rather than follow a timer.
pub fn waits_at_random<'a>(members: impl ExactSizeIterator<Item = &'a [Event]>) -> Result<bool, Spared> {
    let enough = (members.len() / MEMBERS_PER_TIMED).max(MIN_TIMED);
    let mut variations: Vec<f32> = members.filter_map(variation).collect();
    if variations.len() < enough {
        return Err(Spared::TooEarly);
    }
    variations.sort_unstable_by(f32::total_cmp);
    Ok(variations[variations.len() / 2] > TIMER_VARIATION)
}

/// The deviation of a client's waits over their mean. Requests in one burst count as one.
pub fn variation(events: &[Event]) -> Option<f32> {
    let mut waits: Vec<f32> = events.windows(2).map(|pair| pair[1].time.abs_diff(pair[0].time) as f32).collect();
    let mean = |waits: &[f32]| waits.iter().sum::<f32>() / waits.len() as f32;
    let burst = BURST_SHARE * mean(&waits);
    waits.retain(|&wait| wait >= burst || burst < MIN_BURST_S);
    let mean = mean(&waits);
    let squares: f32 = waits.iter().map(|wait| (wait - mean).powi(2)).sum();
    (waits.len() >= MIN_WAITS)
        .then(|| if mean > 0.0 { (squares / (waits.len() - 1) as f32).sqrt() / mean } else { 1.0 })
}
