//! A thin sample of the requests with their text, which rules are made from and tried on.

use std::collections::VecDeque;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::event::{Event, Request};
use crate::Client;

/// Requests taken in each slot, in calm times and during an incident.
const CALM_PER_SLOT: u32 = 48;
const ALERT_PER_SLOT: u32 = 256;
/// Requests kept of the latest, and of the calm ones before them.
const MAX_RECENT: usize = 4096;
const MAX_CALM: usize = 4096;
/// Bytes kept of a method, a target and a user agent.
const MAX_METHOD: usize = 16;
const MAX_TARGET: usize = 512;
const MAX_AGENT: usize = 160;

#[derive(Clone, Debug)]
pub struct Sample {
    pub client: Client,
    pub event: Event,
    pub text: Text,
}

#[derive(Clone, Debug)]
pub struct Text {
    pub method: Box<[u8]>,
    pub target: Box<[u8]>,
    pub agent: Box<[u8]>,
    /// How many requests it stands for.
    pub weight: u32,
}

#[derive(Default)]
pub struct Samples {
    pub recent: VecDeque<Sample>,
    /// The older ones are thinned more, so the past fades.
    pub calm: Vec<Sample>,
    pub stride: Stride,
}

/// One request is taken in about `length`.
#[derive(Clone, Copy, Default)]
pub struct Stride {
    pub length: u32,
    /// Requests to pass over before the next is taken.
    pub skip: u32,
    /// Taken since `length` was set, and in all.
    pub taken: u32,
    pub drawn: u64,
}

impl Samples {
    /// The text of `request`, if it is drawn.
    #[inline]
    pub fn draw(&mut self, request: &Request<'_>, seed: u64) -> Option<Box<Text>> {
        if self.stride.skip > 0 {
            self.stride.skip -= 1;
            return None;
        }
        Some(self.take(request, seed))
    }

    fn take(&mut self, request: &Request<'_>, seed: u64) -> Box<Text> {
        let stride = &mut self.stride;
        let weight = stride.length.max(1);
        (stride.taken, stride.drawn) = (stride.taken + 1, stride.drawn + 1);
        // A flood can begin in mid-slot.
        if stride.taken >= ALERT_PER_SLOT * 3 / 2 {
            (stride.length, stride.taken) = (weight.saturating_mul(8), 0);
        }
        let random = xxh3_64_with_seed(&stride.drawn.to_le_bytes(), seed);
        stride.skip = (random % (2 * u64::from(stride.length.max(1)) - 1)) as u32;
        let kept = |text: &[u8], most: usize| text[..text.len().min(most)].into();
        Box::new(Text {
            method: kept(request.method, MAX_METHOD),
            target: kept(request.target, MAX_TARGET),
            agent: kept(request.agent, MAX_AGENT),
            weight,
        })
    }

    /// Sets the stride for the next slot from the `requests` of the last.
    pub fn begin_slot(&mut self, requests: u32, is_alert: bool) {
        let length = requests.div_ceil(if is_alert { ALERT_PER_SLOT } else { CALM_PER_SLOT });
        self.stride = Stride { length, skip: self.stride.skip.min(length), taken: 0, ..self.stride };
    }

    /// The oldest of the recent ones makes room, and is kept as calm unless it `is_tainted`.
    pub fn push(&mut self, sample: Sample, is_tainted: impl Fn(&Sample) -> bool) {
        self.recent.push_back(sample);
        if self.recent.len() > MAX_RECENT {
            self.calm.extend(self.recent.pop_front().filter(|oldest| !is_tainted(oldest)));
        }
        if self.calm.len() > MAX_CALM {
            let mut places = 0..;
            self.calm.retain(|_| places.next().is_some_and(|place| place % 2 == 0));
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Sample> {
        self.calm.iter().chain(&self.recent)
    }
}
