//! People pause and leave, each in their own time. Bots keep on, or all stop after about as long.
//!
//! Each member's first stretch is cut in two. One that keeps on sends as much in the second half as in
//! the first, and is silent there only by chance. Chance is reckoned from what the others sent at the
//! same moments, so a flood that comes in waves, slows down or stops does not look like people leaving.

use ahash::AHashMap;

use crate::detector::traffic::record::BEAT_S;
use crate::detector::traffic::{ClientRecord, Event};

/// A member is watched for at least this many beats before it counts.
const MIN_BEATS: u32 = 10;
/// Its first beats are left out: they hold the request that it is known by, and that page's assets.
const ARRIVAL_BEATS: u32 = 2;
/// Members' worth of belief that a moment is as busy as any other.
const PRIOR_MEMBERS: f32 = 1.0;
const ROUNDS: usize = 8;

/// A count beyond what chance explains, with its standard error.
#[derive(Clone, Copy, Debug, Default)]
pub struct Surplus {
    pub count: f32,
    pub error: f32,
    /// What it is a part of.
    pub among: f32,
}

impl Surplus {
    pub fn share(self) -> f32 {
        self.count / self.among.max(1.0)
    }

    pub fn errors(self) -> f32 {
        self.count / self.error.max(1.0)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Leaving {
    /// Members that were watched for the whole stretch.
    pub watched: u32,
    /// The share of the members that were still sending in their second half.
    pub lingering: f32,
    /// Members that fell silent while others kept on.
    pub silent: Surplus,
    /// Beats that are missing from the second halves.
    pub fading: Surplus,
}

/// When a client came, and in which beats since it sent anything.
#[derive(Clone, Copy)]
pub struct Beats {
    first_seen: u32,
    bits: u64,
}

impl From<&ClientRecord> for Beats {
    fn from(record: &ClientRecord) -> Self {
        Self { first_seen: record.first_seen, bits: record.beats }
    }
}

impl From<&[Event]> for Beats {
    fn from(trail: &[Event]) -> Self {
        let first_seen = trail.first().map_or(0, |first| first.time);
        let bit = |event: &Event| 1_u64.checked_shl(event.time.saturating_sub(first_seen) / BEAT_S).unwrap_or(0);
        Self { first_seen, bits: trail.iter().map(bit).fold(0, |all, one| all | one) }
    }
}

/// One member's first beats, after those in which it came.
struct Stretch {
    /// The number of its first beat on the log's clock.
    first: u32,
    length: u32,
    beats: u64,
}

impl Stretch {
    /// Each beat's number on the log's clock, whether it is in the second half, and whether anything was sent.
    fn beats(&self) -> impl Iterator<Item = (u32, bool, bool)> {
        (ARRIVAL_BEATS..self.length)
            .map(|beat| (self.first + beat, 2 * beat >= ARRIVAL_BEATS + self.length, self.beats >> beat & 1 == 1))
    }
}

/// Looks at the first `seconds` of each of `members`, as far as they lie before `now`.
pub fn measure(members: impl Iterator<Item = Beats>, seconds: u32, now: u32) -> Leaving {
    let full = (seconds / BEAT_S).min(u64::BITS);
    let stretch = |Beats { first_seen, bits }| Stretch {
        first: (first_seen + BEAT_S / 2) / BEAT_S,
        length: (now.saturating_sub(first_seen) / BEAT_S).min(full),
        // Two beats with silence on both sides are one burst that straddles them.
        beats: bits & !(bits << 1 & !(bits << 2) & !(bits >> 1)),
    };
    let stretches: Vec<Stretch> = members.map(stretch).collect();

    // For each beat of the log's clock: how many members were being watched, and how many of them sent.
    let mut moments = AHashMap::<u32, (f32, f32)>::new();
    let (mut all_watched, mut all_sent) = (0.0, 0.0);
    for (moment, _, sent) in stretches.iter().flat_map(Stretch::beats) {
        let (watched, senders) = moments.entry(moment).or_default();
        (*watched, *senders) = (*watched + 1.0, *senders + f32::from(sent));
        (all_watched, all_sent) = (all_watched + 1.0, all_sent + f32::from(sent));
    }
    let usual = all_sent / f32::max(all_watched, 1.0);

    let halves = |stretch: &Stretch| {
        let mut halves = HalfCounts::default();
        for (moment, is_late, sent) in stretch.beats() {
            let (watched, senders) = moments[&moment];
            let busy = (senders - f32::from(sent) + PRIOR_MEMBERS * usual) / (watched - 1.0 + PRIOR_MEMBERS);
            halves.busy[usize::from(is_late)] += busy;
            halves.sent[usize::from(is_late)] += i32::from(sent);
        }
        halves
    };
    let long_enough = stretches.iter().filter(|stretch| stretch.length >= MIN_BEATS.max(full / 2));
    let tested = long_enough.clone().count().max(1) as f32;
    let halves: Vec<HalfCounts> = long_enough.map(halves).filter(|halves| halves.sent != [0, 0]).collect();
    let watched = stretches.iter().filter(|stretch| stretch.length == full).count() as u32;
    let lingering = halves.iter().filter(|halves| halves.sent[1] > 0).count() as f32 / tested;
    Leaving { watched, lingering, silent: silent(&halves), fading: fading(&halves) }
}

/// For each half of a member's stretch: how busy the others were, and in how many beats it sent.
#[derive(Default)]
struct HalfCounts {
    busy: [f32; 2],
    sent: [i32; 2],
}

impl HalfCounts {
    /// The chance that one of its beats falls in the second half, if everyone's pace there is `ageing` times as high.
    fn late_chance(&self, ageing: f32) -> f32 {
        ageing * self.busy[1] / (self.busy[0] + ageing * self.busy[1]).max(f32::EPSILON)
    }

    fn total(&self) -> i32 {
        self.sent[0] + self.sent[1]
    }
}

fn fading(members: &[HalfCounts]) -> Surplus {
    let (mut fading, mut variance) = (Surplus::default(), 1.0);
    for member in members {
        let (chance, beats) = (member.late_chance(1.0), member.total() as f32);
        fading.among += chance * beats;
        fading.count += chance * beats - member.sent[1] as f32;
        variance += chance * (1.0 - chance) * beats;
    }
    Surplus { error: variance.sqrt(), ..fading }
}

fn silent(members: &[HalfCounts]) -> Surplus {
    // What all members do with age is no sign of anyone's own time, so it is fitted and taken out.
    let late: f32 = members.iter().map(|member| member.sent[1] as f32).sum();
    let early: f32 = members.iter().map(|member| member.sent[0] as f32).sum();
    let mut ageing = 1.0;
    for _ in 0..ROUNDS {
        let expected: f32 = members.iter().map(|member| member.total() as f32 * member.late_chance(ageing)).sum();
        ageing *= (late + 0.5) / (expected + 0.5) * (late + early - expected + 0.5) / (early + 0.5);
    }
    let (mut silent, mut variance) = (Surplus::default(), 1.0);
    for member in members.iter().filter(|member| member.total() > 1) {
        let chance = (1.0 - member.late_chance(ageing)).powi(member.total());
        silent.among += 1.0;
        silent.count += f32::from(member.sent[1] == 0) - chance;
        variance += chance * (1.0 - chance);
    }
    Surplus { error: variance.sqrt(), ..silent }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// 1,000 members come within a minute, and each sends in a beat with the `chance` of its time and its own stay.
    fn watch(stay: fn(&mut ChaCha8Rng) -> f64, chance: fn(u32) -> f64) -> Leaving {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let member = |_| {
            let (first_seen, stay, pace) = (rng.random_range(0..60), stay(&mut rng), rng.random_range(0.3..1.0));
            let ages = (1..64).filter(|beat| f64::from(beat * BEAT_S) < stay);
            let sent = ages.filter(|beat| rng.random_bool(pace * chance(first_seen + beat * BEAT_S)));
            Beats { first_seen, bits: sent.fold(1, |bits, beat| bits | 1 << beat) }
        };
        measure((0..1000).map(member), 72, 200)
    }

    #[test]
    fn people_who_leave_in_their_own_time_show() {
        let Leaving { silent, fading, .. } = watch(|rng| -100.0 * rng.random::<f64>().ln(), |_| 0.6);
        assert!(silent.errors() > 3.0 && fading.errors() > 3.0, "{silent:?} {fading:?}");
    }

    #[test]
    fn bots_that_keep_on_come_in_waves_or_stop_together_do_not() {
        let chances: [fn(u32) -> f64; 3] =
            [|_| 0.4, |time| if time % 50 < 25 { 0.8 } else { 0.0 }, |time| if time < 80 { 0.5 } else { 0.0 }];
        for chance in chances {
            let Leaving { silent, fading, .. } = watch(|_| f64::INFINITY, chance);
            assert!(silent.errors() < 2.0 && fading.errors() < 2.0, "{silent:?} {fading:?}");
        }
    }
}
