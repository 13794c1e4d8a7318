//! Draws the sample of recent requests. Most requests cost it one random number.

use std::sync::Arc;

use botbuster_core::Trait;
use botbuster_edge::visitors::FirstSeen;
use botbuster_logs::{Peer, Request};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::feed::Input;
use crate::state::{Sampled, Slice};

/// Of each slice, however many it has.
const KEPT_REQUESTS: usize = 500;
/// Of each text.
const KEPT_BYTES: usize = 400;

pub struct Sample {
    present: Slice,
    is_saved: bool,
    /// The slice before, until it has been saved whole.
    finished: Option<Slice>,
    ipv6_prefix: u8,
    first_seen: Arc<FirstSeen>,
    chance: ChaCha8Rng,
}

impl Sample {
    /// It goes on with the `latest` slice that was saved, if that is still the present one.
    pub fn new(latest: Option<Slice>, ipv6_prefix: u8, first_seen: Arc<FirstSeen>) -> Self {
        let chance = ChaCha8Rng::seed_from_u64(getrandom::u64().unwrap_or_default());
        Self { present: latest.unwrap_or_default(), is_saved: true, finished: None, ipv6_prefix, first_seen, chance }
    }

    pub fn note(&mut self, input: &Input) {
        let number = Slice::present_number();
        if number != self.present.number {
            let finished = std::mem::replace(&mut self.present, Slice { number, ..Slice::default() });
            self.finished = (!std::mem::replace(&mut self.is_saved, true)).then_some(finished);
        }
        for request in input.requests() {
            let (first, last) = self.present.period.unwrap_or((i64::MAX, i64::MIN));
            self.present.period = Some((first.min(request.seconds()), last.max(request.seconds())));
            self.present.requests += 1;
            self.is_saved = false;
            // So each request of the slice is as likely to be in the sample as any other.
            if self.present.sample.len() < KEPT_REQUESTS {
                self.present.sample.push(self.sampled(&request));
            } else if let place @ ..KEPT_REQUESTS = self.chance.random_range(0..self.present.requests as usize) {
                self.present.sample[place] = self.sampled(&request);
            }
        }
    }

    pub fn take_unsaved(&mut self) -> Vec<Slice> {
        let present = (!std::mem::replace(&mut self.is_saved, true)).then(|| self.present.clone());
        self.finished.take().into_iter().chain(present).collect()
    }

    fn sampled(&self, request: &Request<'_>) -> Sampled {
        let text = |bytes: &[u8]| String::from_utf8_lossy(&bytes[..bytes.len().min(KEPT_BYTES)]).into_owned();
        let seen = botbuster_access::for_detector(request, self.ipv6_prefix);
        let time = seen.time;
        Sampled {
            time,
            first_seen: self.first_seen.get(&seen.client).map_or(time, |first| first.min(time)),
            address: match request.client {
                Peer::Address(address) => address.to_string(),
                Peer::Name(name) => text(name.as_bytes()),
            },
            traits: Trait::ALL.iter().map(|&part| (part.name().into(), text(seen.text(part)))).collect(),
        }
    }
}
