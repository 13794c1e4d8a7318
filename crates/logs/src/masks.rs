//! Finds out that a log masks its addresses, as `203.0.113.0` for a whole network.
//!
//! Such an address stands for many people, so it is given as a name, which nothing takes for an address. One address
//! that ends in zeros proves nothing: only most of the latest ones do.

use std::collections::VecDeque;
use std::net::IpAddr;

use crate::addresses::is_private;
use crate::batch::{Batch, MASK_MARK, Peer, Request};

/// The log is masked if this share of so many different IPv4 addresses end in zeros. By chance, one in 256 does.
const REMEMBERED: usize = 64;
const MOST: f32 = 0.75;
/// Only so many requests of a batch are looked at, unless one of them looks masked.
const GLANCE: usize = 4;

#[derive(Default)]
pub struct Masks {
    /// The latest different public IPv4 addresses, the newest first.
    latest: VecDeque<IpAddr>,
    /// Anyone can choose an IPv6 address that ends in zeros, so those count only while no public address has been whole.
    has_seen_whole: bool,
    has_seen_public: bool,
    /// A masked log may have its own machines' addresses whole, so private ones count only where there are no others.
    has_seen_whole_private: bool,
}

impl Masks {
    /// Gives names to the masked addresses in the file's next `batch`. Returns how many requests have one.
    pub fn mark(&mut self, batch: &mut Batch) -> u64 {
        let looks_masked = batch.addresses().take(GLANCE).any(ends_in_zeros);
        let looked_at = batch.addresses().take(if looks_masked { usize::MAX } else { GLANCE });
        looked_at.for_each(|address| self.note(address));
        if self.is_masked() && batch.addresses().any(ends_in_zeros) {
            *batch = with_names(batch);
        } else if !batch.iter().take(GLANCE).any(has_masked_name) {
            return 0;
        }
        batch.iter().filter(|&request| has_masked_name(request)).count() as u64
    }

    fn note(&mut self, address: IpAddr) {
        if is_private(address) {
            self.has_seen_whole_private |= !ends_in_zeros(address);
            return;
        }
        self.has_seen_public = true;
        self.has_seen_whole |= !ends_in_zeros(address);
        if address.is_ipv4() && !self.latest.contains(&address) {
            self.latest.push_front(address);
            self.latest.truncate(REMEMBERED);
        }
    }

    fn is_masked(&self) -> bool {
        let zeroed = self.latest.iter().filter(|&&address| ends_in_zeros(address)).count();
        match self.latest.len() {
            0 if self.has_seen_public => !self.has_seen_whole,
            0 => !self.has_seen_whole_private,
            all => zeroed as f32 >= MOST * all as f32,
        }
    }
}

/// Whether a client's name is a masked address: one that was found so, or one like `203.0.113.xxx`.
pub fn is_masked(name: &str) -> bool {
    let is_crossed_out = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.eq_ignore_ascii_case(&b'x'));
    name.ends_with(MASK_MARK)
        || name.rsplit('.').next().is_some_and(is_crossed_out)
            && name.split('.').filter(|part| is_crossed_out(part) || part.parse::<u8>().is_ok()).count() == 4
}

fn has_masked_name(request: Request<'_>) -> bool {
    matches!(request.client, Peer::Name(name) if is_masked(name))
}

/// The narrowest usual masks are /24 and /64.
fn ends_in_zeros(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.octets()[3] == 0,
        IpAddr::V6(v6) => v6.octets()[8..] == [0; 8],
    }
}

fn with_names(batch: &Batch) -> Batch {
    let mut named = Batch::for_bytes(batch.bytes());
    for request in batch.iter() {
        match request.client {
            Peer::Address(address) if ends_in_zeros(address) => {
                named.push(&Request { client: Peer::Name(&format!("{address}{MASK_MARK}")), ..request });
            }
            _ => named.push(&request),
        }
    }
    named
}
