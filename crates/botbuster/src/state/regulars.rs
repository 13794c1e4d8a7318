//! When each client was first seen, so that the gate can serve the site's earlier visitors first.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use ahash::RandomState;
use botbuster_core::Client;

/// Places in the table, of 8 bytes each. Clients that fall on one place compete for it.
const PLACES: usize = 1 << 20;
/// A client keeps its place for this many seconds, so a swarm cannot push the visitors out.
const KEPT_S: u32 = 86_400;
/// The first bots may come this many seconds before the onset.
const MARGIN_S: i64 = 60;

/// It costs nothing until it is enabled. Times are the log's.
#[derive(Default)]
pub struct Regulars {
    hasher: RandomState,
    /// Each is 32 bits of a client's hash, and the time when it was first seen.
    places: OnceLock<Box<[AtomicU64]>>,
}

impl Regulars {
    pub fn enable(&self) {
        self.places.get_or_init(|| std::iter::repeat_with(AtomicU64::default).take(PLACES).collect());
    }

    /// A client's place, and the tag that it is known by there.
    fn place(&self, client: &Client) -> Option<(&AtomicU64, u64)> {
        let places = self.places.get()?;
        let hash = self.hasher.hash_one(client);
        Some((&places[hash as usize % PLACES], hash >> u32::BITS))
    }

    pub fn note(&self, client: &Client, time: i64) {
        if let Some((place, tag)) = self.place(client)
            && (place.load(Ordering::Relaxed) as u32).abs_diff(time as u32) > KEPT_S
        {
            place.store(tag << u32::BITS | u64::from(time as u32), Ordering::Relaxed);
        }
    }

    pub fn first_seen(&self, client: &Client) -> Option<i64> {
        let (place, tag) = self.place(client)?;
        let known = place.load(Ordering::Relaxed);
        (known >> u32::BITS == tag).then_some(i64::from(known as u32))
    }

    /// Whether `client` was seen before an incident's `onset`. With no incident, nobody comes first.
    pub fn came_before(&self, client: &Client, onset: Option<i64>) -> bool {
        onset.is_some_and(|onset| self.first_seen(client).is_some_and(|first| first < onset - MARGIN_S))
    }
}

#[test]
fn a_swarm_neither_pushes_a_visitor_out_nor_passes_for_one() {
    let (regulars, onset) = (Regulars::default(), 1_800_000_000);
    let client = |number: u32| Client::address(std::net::Ipv4Addr::from_bits(number).into(), 64);
    regulars.enable();
    regulars.note(&client(0), onset - 600);
    (0..2_000_000).for_each(|number| regulars.note(&client(number), onset + 5));
    assert!(regulars.came_before(&client(0), Some(onset)));
    assert!(!(1..10_000).any(|number| regulars.came_before(&client(number), Some(onset))));
}
