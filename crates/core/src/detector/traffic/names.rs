//! The text behind recent fingerprints, for people to read.

use std::hint::black_box;
use std::ops::Range;

use ahash::{AHashMap, AHashSet, RandomState};
use serde_bytes::ByteBuf;
use xxhash_rust::xxh3::xxh3_64_with_seed as hash;

use super::event::{Event, seconds};
use super::tally::Commonest;
use crate::Request;

/// Names in each of the two generations, and bytes kept of one.
const MAX_NAMES: usize = 1 << 15;
const MAX_LENGTH: usize = 200;
/// Messages whose events are kept ready. This many stay in the processor's cache.
const FAMILIAR: usize = 1 << 13;

#[derive(Clone, Copy)]
pub struct Message(u64);

pub struct Names {
    recent: Generation,
    older: Generation,
    /// Messages that `recent` has the names of, each at the remainder of its hash.
    familiar: Box<[Option<(u64, Event)>]>,
    /// Keys that hash, so that nobody can pass one message off as another. No result depends on it.
    key: u64,
}

#[derive(Default)]
struct Generation {
    places: AHashMap<u32, Range<u32>>,
    text: Vec<u8>,
}

impl Generation {
    fn get(&self, print: u32) -> Option<&[u8]> {
        self.places.get(&print).map(|place| &self.text[place.start as usize..place.end as usize])
    }
}

impl Default for Names {
    fn default() -> Self {
        let (recent, older) = Default::default();
        Self { recent, older, familiar: vec![None; FAMILIAR].into(), key: RandomState::new().hash_one(0) }
    }
}

impl Names {
    /// A hash of the method, the host and the target. Most messages have come before, and then cost no other.
    #[inline]
    pub fn message(&self, request: &Request<'_>) -> Message {
        let of_host = if request.host.is_empty() { self.key } else { hash(request.host, self.key) };
        Message(hash(request.target, hash(request.method, of_host)))
    }

    /// Those of `requests`, with what is known of them brought into the processor's cache. The misses then overlap.
    pub fn messages(&self, requests: &[Request<'_>]) -> Vec<Message> {
        requests
            .iter()
            .for_each(|request| _ = black_box((request.method.first().copied(), request.target.last().copied())));
        let messages: Vec<Message> = requests.iter().map(|request| self.message(request)).collect();
        messages.iter().for_each(|message| _ = black_box(self.familiar[message.0 as usize % FAMILIAR].is_some()));
        messages
    }

    /// The event of `request`, whose names are noted, and whether its message is new of late.
    #[inline]
    pub fn event_of(&mut self, request: &Request<'_>, Message(message): Message, host: u8) -> (Event, bool) {
        let place = message as usize % FAMILIAR;
        if let Some((_, event)) = self.familiar[place].filter(|&(known, _)| known == message) {
            return (Event { time: seconds(request.time), host, ..event }, false);
        }
        let event = Event::new(request, host);
        let is_noted = self.note(event.target, &[request.method, b" ", request.host, request.target]);
        if is_noted && event.path != event.target {
            self.note(event.path, &[request.method, b" ", request.path()]);
        }
        self.familiar[place] = self.recent.places.contains_key(&event.target).then_some((message, event));
        (event, is_noted && !self.older.places.contains_key(&event.target))
    }

    /// Returns whether the name is new.
    pub fn note(&mut self, print: u32, parts: &[&[u8]]) -> bool {
        if self.recent.places.contains_key(&print) {
            return false;
        }
        if self.recent.places.len() >= MAX_NAMES {
            std::mem::swap(&mut self.recent, &mut self.older);
            self.recent.places.clear();
            self.recent.text.clear();
            self.familiar.fill(None);
        }
        let Generation { places, text } = &mut self.recent;
        let start = text.len();
        for part in parts {
            text.extend_from_slice(&part[..part.len().min(start + MAX_LENGTH - text.len())]);
        }
        places.insert(print, start as u32..text.len() as u32);
        true
    }

    pub fn get(&self, print: u32) -> Option<String> {
        self.text(print).map(|name| String::from_utf8_lossy(name).into_owned())
    }

    /// The names of `prints` that are known, up to a cap.
    pub fn among(&self, prints: AHashSet<u32>) -> Vec<(u32, ByteBuf)> {
        let named = prints.into_iter().filter_map(|print| Some((print, ByteBuf::from(self.text(print)?))));
        named.take(MAX_NAMES).collect()
    }

    pub fn of_commonest(&self, tally: &Commonest<u32>, most: usize) -> Vec<(String, u64)> {
        tally.top(most).into_iter().filter_map(|(print, count)| Some((self.get(print)?, count))).collect()
    }

    fn text(&self, print: u32) -> Option<&[u8]> {
        self.recent.get(print).or_else(|| self.older.get(print))
    }
}

#[test]
fn a_familiar_message_gives_the_same_event_and_keeps_its_name() {
    let mut names = Names::default();
    for number in 0..3 * MAX_NAMES {
        for (method, target) in [("GET", "/a.css".into()), ("HEAD", "/a.css".into()), ("GET", format!("/b?{number}"))] {
            let request = Request::new(number as i64, crate::Client::name("a"), method.as_bytes(), target.as_bytes());
            let (event, _) = names.event_of(&request, names.message(&request), number as u8);
            assert_eq!(event, Event::new(&request, number as u8));
            assert_eq!(names.get(event.target), Some(format!("{method} {target}")));
        }
    }
}
