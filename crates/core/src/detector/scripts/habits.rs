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
        self.expected >= ENOUGH_REPEATS && self.seen < 0.75 * self.expected - self.expected.sqrt()
    }

    /// Whether bots explain the count 50 times better than people who repeat 40% as often.
    fn convincing(self) -> bool {
        self.expected >= 0.75 * ENOUGH_REPEATS && self.seen * 2.5_f64.ln() - 0.6 * self.expected >= 50_f64.ln()
    }
}

/// What a group asks for, message by message.
pub struct Habits {
    /// Requests for each message, and the sum of squares of each client's part in them.
    asked: Vec<[f64; 2]>,
    requests: f64,
    squared_lengths: f64,
    /// The chance that requests of two different members are equal.
    pub match_chance: f64,
}

impl Habits {
    pub fn new(members: &[Member<'_>], messages: usize) -> Self {
        let mut asked = vec![[0.0; 2]; messages];
        for step in members.iter().flat_map(|member| member.steps) {
            asked[step.message as usize][0] += 1.0;
            asked[step.message as usize][1] += f64::from(step.own_message);
        }
        let lengths = || members.iter().map(|member| member.steps.len() as f64);
        let (requests, squared_lengths) = (lengths().sum::<f64>(), lengths().map(|n| n * n).sum::<f64>());
        let matches: f64 = asked.iter().map(|[count, own]| count * count - own).sum();
        let match_chance = matches / (requests * requests - squared_lengths).max(1.0);
        Self { asked, requests, squared_lengths, match_chance }
    }

    /// The size of an evenly used dictionary that would repeat as often.
    pub fn dictionary_size(&self) -> f64 {
        1.0 / self.match_chance.max(1e-12)
    }

    /// 1 if both groups use one dictionary, 0 if they share no message.
    pub fn likeness(&self, other: &Self) -> f64 {
        let matches: f64 = self.asked.iter().zip(&other.asked).map(|(a, b)| a[0] * b[0]).sum();
        matches / (self.requests * other.requests) * (self.dictionary_size() * other.dictionary_size()).sqrt()
    }

    /// Whether one client repeats itself about as often as this dictionary predicts.
    pub fn fits(&self, steps: &[Step]) -> bool {
        let known = steps.iter().filter(|step| step.message != super::fit::UNSEEN);
        let seen = known.map(|step| f64::from(step.own_message - 1)).sum::<f64>() / 2.0;
        let expected = (steps.len() * steps.len().saturating_sub(1)) as f64 / 2.0 * self.match_chance;
        let noise = expected.sqrt();
        seen <= 2.0 * expected + 4.0 * noise + 3.0 && seen >= 0.5 * expected - 2.0 * noise
    }

    /// Whether `members`, who stand for `addresses`, draw at random from one dictionary.
    pub fn test(&self, members: &[Member<'_>], addresses: f32) -> Result<(), Spared> {
        self.test_repeats()?;
        if self.neighbours(members).too_few() || is_ordered(members) {
            return Err(Spared::Ordered);
        }
        let folded = members.iter().flat_map(|member| member.steps).filter(|step| step.folded);
        let shared: f64 = self.asked.iter().filter(|[count, own]| count * count > *own).map(|asked| asked[0]).sum();
        let shared_unfolded = shared - folded.count() as f64;
        let polled = self.dictionary_size() < POLLED_MESSAGES;
        if shared < 0.5 * self.requests || (shared_unfolded < 0.4 * self.requests && addresses < CRAWLER_ADDRESSES) {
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
        let (mut all, mut bands, mut once_each) = (Repeats::default(), [Repeats::default(); 10], 0);
        for &[count, own] in self.asked.iter().filter(|asked| asked[0] > 1.0) {
            let repeats = Repeats { seen: (own - count) / 2.0, expected: (count * count - own) * own_per_mutual / 2.0 };
            all.add(repeats);
            if repeats.expected >= ENOUGH_REPEATS && repeats.seen < 0.25 * repeats.expected {
                once_each += 1;
            } else {
                bands[((count as u32).ilog(4) as usize).min(9)].add(repeats);
            }
        }
        // A bot may fetch one page to begin with. A browser fetches the page's assets as well.
        let entrance = once_each > usize::from(self.dictionary_size() >= 5.0 * POLLED_MESSAGES);
        let private = |band: &Repeats| band.seen > 4.0 * band.expected + ENOUGH_REPEATS + 0.05 * self.requests;
        if all.seen > 2.0 * all.expected.max(ENOUGH_REPEATS) || bands.iter().any(private) {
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
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            messages.swap(i, (state >> 33) as usize % (i + 1));
        }
        shuffled.extend(messages.windows(2).map(|pair| (pair[0], pair[1])));
    }
    (taken.len() as f64) < 0.9 * shuffled.len() as f64
}

/// Whether the typical member's waits vary as random ones do, rather than follow a timer.
pub fn waits_at_random<'a>(members: impl ExactSizeIterator<Item = &'a [Event]>) -> Result<bool, Spared> {
    let enough = (members.len() / 4).max(5);
    let mut variations: Vec<f32> = members.filter_map(variation).collect();
    if variations.len() < enough {
        return Err(Spared::TooEarly);
    }
    variations.sort_unstable_by(f32::total_cmp);
    Ok(variations[variations.len() / 2] > 0.42)
}

/// The deviation of a client's waits over their mean. Requests in one burst count as one.
pub fn variation(events: &[Event]) -> Option<f32> {
    let mut waits: Vec<f32> = events.windows(2).map(|pair| pair[1].time.abs_diff(pair[0].time) as f32).collect();
    let mean = |waits: &[f32]| waits.iter().sum::<f32>() / waits.len() as f32;
    let burst = mean(&waits) / 4.0;
    waits.retain(|&wait| wait >= burst || burst < 0.5);
    let mean = mean(&waits);
    let squares: f32 = waits.iter().map(|wait| (wait - mean).powi(2)).sum();
    (waits.len() >= 3).then(|| if mean > 0.0 { (squares / (waits.len() - 1) as f32).sqrt() / mean } else { 1.0 })
}
