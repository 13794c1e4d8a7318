//! A thin sample of the requests with their text, which rules are made from and tried on.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::WINDOW_S;
use super::event::Event;
use super::record::{ClientRecord, TRAIL};
use crate::request::Trait;
use crate::{Client, Outcome, Request};

/// Requests taken in each slot, in calm times and during an incident.
const CALM_PER_SLOT: u32 = 48;
const ALERT_PER_SLOT: u32 = 256;
/// Requests kept of the latest, and of the calm ones before them.
const MAX_RECENT: usize = 4096;
const MAX_CALM: usize = 4096;
/// Most people click again within the first of these, in seconds, and have left by the second.
const SHORTLY_S: RangeInclusive<u32> = 1..=90;
const MINUTES_S: RangeInclusive<u32> = 201..=290;
/// Next to no visit lasts this many seconds.
const VISIT_S: u32 = 1800;
/// One asset among more requests than this does not make a browser. Nor does one alone, which a crawler comes upon too.
const PAGES_PER_ASSET: usize = 8;
/// Where a log has no times, a page counts for this many seconds, and an asset for this many.
const PAGE_S: f32 = 0.1;
const ASSET_S: f32 = 0.002;
/// A response that takes longer is a stream or a download, which mostly waits.
const LONGEST_S: f32 = 30.0;
/// A client that hangs up sooner than this was not kept waiting.
const IMPATIENT_S: f32 = 1.0;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    pub client: Client,
    pub event: Event,
    pub text: Text,
    /// It is noted some seconds later, when a page's assets have come.
    #[serde(default)]
    pub context: Option<ClientContext>,
}

/// What else the client of a sampled request has sent.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ClientContext {
    /// It fetched the assets in the same visit.
    #[serde(rename = "has_parts")]
    pub has_assets: bool,
    /// It sent something shortly before, and something in an equally long time minutes before.
    pub follows: bool,
    pub stays: bool,
    /// It has been here for longer than a visit lasts.
    pub is_resident: bool,
    /// The path of its first request.
    pub entrance: u32,
    /// Its agent is a crawler's.
    pub is_crawler: bool,
    /// It was banned, or suspected in the incident with this number, then or later.
    pub is_banned: bool,
    pub suspected_in: Option<u32>,
    /// It has asked for several pages, and others had asked for most of them too.
    #[serde(default)]
    pub reads_known_pages: bool,
    /// Nobody had asked for most of its pages before.
    #[serde(default)]
    pub strays: bool,
    /// It has been challenged, and has shown no solution.
    #[serde(default)]
    pub ignores_challenges: bool,
}

impl ClientContext {
    pub fn of(event: Event, record: &ClientRecord) -> Self {
        let sent = |ago: RangeInclusive<u32>| {
            record.events.iter().any(|other| ago.contains(&event.time.saturating_sub(other.time)))
        };
        let visit = || record.events.iter().filter(|other| other.time.abs_diff(event.time) <= WINDOW_S);
        let parts = visit().filter(|other| other.is_asset()).count();
        // A busy client's trail does not reach back so far.
        let is_busy = record.events.len() == TRAIL && !record.is_whole();
        Self {
            has_assets: parts > 1 || (parts == 1 && (2..=PAGES_PER_ASSET).contains(&visit().count())),
            follows: is_busy || sent(SHORTLY_S),
            stays: is_busy || sent(MINUTES_S),
            entrance: record.entrance,
            is_resident: event.time >= record.first_seen + VISIT_S,
            is_banned: record.group.is_some(),
            reads_known_pages: record.pages > 1 && record.new_pages <= record.pages / 2,
            strays: record.new_pages > record.pages / 2,
            ignores_challenges: record.ignores_challenges(),
            ..Self::default()
        }
    }
}

impl Sample {
    pub fn new(client: Client, event: Event, text: Text) -> Self {
        Self { client, event, text, context: None }
    }

    /// Whether it is from a client that loads whole pages, and is neither a crawler by its own word nor banned.
    pub fn is_a_browsers(&self) -> bool {
        self.context.is_some_and(|context| context.has_assets && !context.is_crawler && !context.is_banned)
    }

    /// Whether it is from a browser that mostly loads pages which nobody else does.
    pub fn is_a_stray_browsers(&self) -> bool {
        self.is_a_browsers() && self.context.is_some_and(|context| context.strays)
    }

    /// Whether it is from a browser that goes from one known page to another, which a program in a maze of links does not.
    pub fn is_a_readers(&self) -> bool {
        self.is_a_browsers() && self.context.is_some_and(|context| context.reads_known_pages)
    }

    /// The seconds of the server's time that the requests that it stands for took.
    pub fn cost(&self) -> f64 {
        let usual = if self.event.is_asset() { ASSET_S } else { PAGE_S };
        f64::from(self.text.weight) * f64::from(self.text.seconds.unwrap_or(usual).clamp(ASSET_S, LONGEST_S))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Text {
    /// The start of each trait, in the order of [`Trait::ARRAY`], and where each ends. There is room for later traits.
    bytes: ByteBuf,
    ends: [u16; 12],
    /// How many requests it stands for.
    pub weight: u32,
    #[serde(default)]
    pub status: u16,
    #[serde(default)]
    pub seconds: Option<f32>,
    /// Nobody had asked for its target of late.
    #[serde(default)]
    pub is_new: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Outcome>,
}

impl Text {
    pub fn new(request: &Request<'_>, weight: u32, is_new: bool) -> Self {
        // A WebSocket's time is that of its whole connection.
        let seconds = request.seconds.filter(|seconds| seconds.is_finite() && request.status != 101);
        let start = |part: Trait| &request.text(part)[..request.text(part).len().min(part.kept_bytes())];
        let (status, outcome) = (request.status, request.outcome);
        Self { status, seconds, is_new, outcome, ..Self::of_traits(&Trait::ARRAY.map(start), weight) }
    }

    pub fn of_traits(traits: &[&[u8]], weight: u32) -> Self {
        let end = |place: usize| traits.iter().take(place + 1).map(|text| text.len()).sum::<usize>() as u16;
        Self {
            bytes: traits.concat().into(),
            ends: std::array::from_fn(end),
            weight,
            status: 0,
            seconds: None,
            is_new: false,
            outcome: None,
        }
    }

    /// Whether a proxy or a gate says that it answered in the application's place.
    pub fn was_kept_from_the_application(&self) -> bool {
        matches!(self.outcome, Some(Outcome::Cached | Outcome::Challenged | Outcome::Refused))
    }

    /// Whether the application is to blame that it [went unanswered](Self::went_unanswered).
    pub fn has_failed(&self) -> bool {
        self.went_unanswered() && !self.was_kept_from_the_application()
    }

    /// Whether the client or a proxy gave up waiting for it, or there was no room for it.
    pub fn went_unanswered(&self) -> bool {
        matches!(self.status, 502..=504) || (self.status == 499 && self.seconds.is_none_or(|took| took >= IMPATIENT_S))
    }

    pub fn get(&self, part: Trait) -> &[u8] {
        let start = (part as usize).checked_sub(1).map_or(0, |before| self.ends[before]);
        self.bytes.get(start.into()..self.ends[part as usize].into()).unwrap_or_default()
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
    pub fn draw(&mut self, request: &Request<'_>, is_new: bool, seed: u64) -> Option<Box<Text>> {
        if self.stride.skip > 0 {
            self.stride.skip -= 1;
            return None;
        }
        Some(self.take(request, is_new, seed))
    }

    fn take(&mut self, request: &Request<'_>, is_new: bool, seed: u64) -> Box<Text> {
        let stride = &mut self.stride;
        let weight = stride.length.max(1);
        (stride.taken, stride.drawn) = (stride.taken + 1, stride.drawn + 1);
        // A flood can begin in mid-slot.
        if stride.taken >= ALERT_PER_SLOT * 3 / 2 {
            (stride.length, stride.taken) = (weight.saturating_mul(8), 0);
        }
        let random = xxh3_64_with_seed(&stride.drawn.to_le_bytes(), seed);
        stride.skip = (random % (2 * u64::from(stride.length.max(1)) - 1)) as u32;
        Box::new(Text::new(request, weight, is_new))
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

    pub fn all(&self) -> impl Iterator<Item = &Sample> + Clone {
        self.calm.iter().chain(&self.recent)
    }
}
