//! A thin sample of the requests with their text, which rules are made from and tried on.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::event::Event;
use crate::request::Trait;
use crate::{Client, Request};

/// Requests taken in each slot, in calm times and during an incident.
const CALM_PER_SLOT: u32 = 48;
const ALERT_PER_SLOT: u32 = 256;
/// Requests kept of the latest, and of the calm ones before them.
const MAX_RECENT: usize = 4096;
const MAX_CALM: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    pub client: Client,
    pub event: Event,
    pub text: Text,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Text {
    /// The start of each trait, in the order of [`Trait::ALL`].
    pub traits: Vec<ByteBuf>,
    /// How many requests it stands for.
    pub weight: u32,
}

impl Text {
    pub fn new(request: &Request<'_>, weight: u32) -> Self {
        let start = |part: Trait| request.text(part).iter().take(part.kept_bytes()).copied().collect::<Vec<_>>().into();
        Self { traits: Trait::ALL.map(start).into(), weight }
    }

    pub fn get(&self, part: Trait) -> &[u8] {
        self.traits.get(part as usize).map_or(&[], |text| text)
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Samples {
    pub recent: VecDeque<Sample>,
    /// The older ones are thinned more, so the past fades.
    pub calm: Vec<Sample>,
    pub stride: Stride,
}

/// One request is taken in about `length`.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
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
        Box::new(Text::new(request, weight))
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
