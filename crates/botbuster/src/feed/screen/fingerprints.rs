//! The TLS fingerprints that the operator is shown: the latest of each client, and the commonest of all.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use botbuster_core::{Client, Trait};
use botbuster_edge::tls::Ja4;
use lru::LruCache;

use crate::feed::Input;
use crate::state::{Handshake, Slice};
use crate::text::shortened;

/// So many of the latest clients can be looked up. They are saved in about 300 KB.
const CLIENTS: NonZeroUsize = NonZeroUsize::new(5000).unwrap();
const COMMONEST: usize = 6;
const AGENT_CHARACTERS: usize = 140;

pub struct Fingerprints {
    latest: LruCache<Client, Ja4, ahash::RandomState>,
    ipv6_prefix: u8,
    is_saved: bool,
}

impl Fingerprints {
    /// `saved` is what [`Self::take_unsaved`] last gave.
    pub fn new(saved: &[(String, String)], ipv6_prefix: u8) -> Self {
        let mut latest = LruCache::with_hasher(CLIENTS, ahash::RandomState::new());
        for (client, ja4) in saved.iter().rev() {
            Ja4::parse(ja4.as_bytes()).map(|ja4| latest.put(client.as_str().into(), ja4));
        }
        Self { latest, ipv6_prefix, is_saved: true }
    }

    pub fn note(&mut self, input: &Input) {
        for (request, ja4) in input.requests().filter_map(|request| Some((request, Ja4::parse(request.ja4)?))) {
            let client = botbuster_access::client(request.client, self.ipv6_prefix);
            self.is_saved &= self.latest.put(client, ja4) == Some(ja4);
        }
    }

    /// Each client with its fingerprint, the latest first.
    pub fn take_unsaved(&mut self) -> Option<Vec<(String, String)>> {
        let as_texts =
            |(client, ja4): (&Client, &Ja4)| (client.to_string(), String::from_utf8_lossy(ja4.text()).into());
        (!std::mem::replace(&mut self.is_saved, true)).then(|| self.latest.iter().map(as_texts).collect())
    }
}

pub fn commonest(slice: &Slice) -> Vec<Handshake> {
    let mut agents = BTreeMap::<&str, BTreeMap<&str, usize>>::new();
    for sampled in &slice.sample {
        let [ja4, agent] =
            [Trait::Ja4, Trait::Agent].map(|part| sampled.traits.get(part.name()).map_or("", String::as_str));
        if !ja4.is_empty() {
            *agents.entry(ja4).or_default().entry(agent).or_default() += 1;
        }
    }
    let handshake = |(ja4, agents): (&str, BTreeMap<&str, usize>)| {
        let agent = agents.iter().max_by_key(|(_, requests)| **requests).map_or("", |(agent, _)| agent);
        let share = agents.values().sum::<usize>() as f64 / slice.sample.len() as f64;
        Handshake { ja4: ja4.into(), share, agent: shortened(agent, AGENT_CHARACTERS) }
    };
    let mut all = Vec::from_iter(agents.into_iter().map(handshake));
    all.sort_by(|one, other| other.share.total_cmp(&one.share));
    all.truncate(COMMONEST);
    all
}
