//! Challenges, and the passes that they become. The gate stores nothing for a challenge.
//!
//! A challenge is `1.TIME.HOLDER.SIGNATURE`, in hexadecimal. A pass is the challenge, then for each
//! puzzle a dot and a decimal counter. The counters rise, and the SHA-256 of the signature's 16 bytes and
//! a counter's 4 begins with as many zero bits as the difficulty says. However often a challenge is solved, it is one pass.

use std::ops::RangeInclusive;

use botbuster_core::Client;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

const VERSION: &str = "1";
/// Several small puzzles take a steadier time than one large one.
pub const PUZZLES: usize = 4;
/// The zero bits of each. At 16 they take about 260,000 hashes together, and each bit doubles that.
pub const DEFAULT_DIFFICULTY: u32 = 16;
pub const DIFFICULTIES: RangeInclusive<u32> = 4..=24;
/// A pass lasts this many seconds from its challenge.
pub const LIFE_S: i64 = 4 * 3600;
/// Clocks are set back now and then, by up to this many seconds.
const CLOCK_SLACK_S: i64 = 60;

pub struct Signer(Hmac<Sha256>);

/// A challenge that is known to be ours, for this browser, and not too old.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ticket {
    pub id: u128,
    /// The [`Signer::holder`] of the client that it was given to.
    pub holder: u32,
    pub issued: i64,
}

impl Signer {
    pub fn random_key() -> Result<[u8; 64], getrandom::Error> {
        let mut key = [0; 64];
        getrandom::fill(&mut key).map(|()| key)
    }

    pub fn new(key: &[u8; 64]) -> Self {
        Self(Hmac::new(key.into()))
    }

    fn sign(&self, parts: &[&[u8]]) -> u128 {
        let mac = parts.iter().fold(self.0.clone(), |mac, part| mac.chain_update(part)).finalize().into_bytes();
        mac.iter().take(size_of::<u128>()).fold(0, |all, &byte| all << u8::BITS | u128::from(byte))
    }

    /// Stands for a client's address in a cookie, and tells nothing of it.
    pub fn holder(&self, client: &Client) -> u32 {
        self.sign(&[b"holder ", client.to_string().as_bytes()]) as u32
    }

    /// Stands for a session or a token of the site `scope`, and tells nothing of it.
    pub fn secret(&self, scope: &[u8], secret: &[u8]) -> u64 {
        self.sign(&[b"secret ", scope, b" ", secret]) as u64
    }

    fn id(&self, issued: i64, holder: u32, agent: &[u8]) -> u128 {
        self.sign(&[b"ticket ", &issued.to_be_bytes(), &holder.to_be_bytes(), agent])
    }

    pub fn challenge(&self, client: &Client, agent: &[u8], now: i64) -> String {
        let holder = self.holder(client);
        format!("{VERSION}.{now:x}.{holder:x}.{:032x}", self.id(now, holder, agent))
    }

    /// Checks the challenge that `text` begins with.
    pub fn ticket(&self, text: &str, agent: &[u8], now: i64) -> Option<Ticket> {
        let mut parts = text.strip_prefix(VERSION)?.strip_prefix('.')?.split('.');
        let issued = i64::from_str_radix(parts.next()?, 16).ok()?;
        let holder = u32::from_str_radix(parts.next()?, 16).ok()?;
        let id = u128::from_str_radix(parts.next()?, 16).ok()?;
        let is_current = (now - LIFE_S..=now + CLOCK_SLACK_S).contains(&issued);
        (is_current && bool::from(id.ct_eq(&self.id(issued, holder, agent)))).then_some(Ticket { id, holder, issued })
    }

    /// Checks a cookie's challenge and its solution.
    pub fn pass(&self, cookie: &str, agent: &[u8], difficulty: u32, now: i64) -> Option<Ticket> {
        let ticket = self.ticket(cookie, agent, now)?;
        let counters: Vec<u32> =
            cookie.split('.').skip(4).take(PUZZLES + 1).map(|text| text.parse().ok()).collect::<Option<_>>()?;
        let are_different = counters.len() == PUZZLES && counters.is_sorted_by(|a, b| a < b);
        (are_different && counters.iter().all(|&counter| solves(ticket.id, counter, difficulty))).then_some(ticket)
    }
}

fn solves(id: u128, counter: u32, difficulty: u32) -> bool {
    let hash = Sha256::new().chain_update(id.to_be_bytes()).chain_update(counter.to_be_bytes()).finalize();
    u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]).leading_zeros() >= difficulty
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_solved_current_challenge_of_this_key_and_browser_is_a_pass() {
        let (signer, now) = (Signer::new(&[7; 64]), 1_800_000_000);
        let challenge = signer.challenge(&"192.0.2.1".into(), b"Firefox", now);
        let id = signer.ticket(&challenge, b"Firefox", now).unwrap().id;
        let counters: Vec<String> =
            (0..).filter(|&counter| solves(id, counter, 8)).take(PUZZLES).map(|one| one.to_string()).collect();
        let cookie = format!("{challenge}.{}", counters.join("."));

        assert_eq!(signer.pass(&cookie, b"Firefox", 8, now + LIFE_S).map(|pass| pass.id), Some(id));
        assert_eq!(signer.pass(&cookie, b"Firefox", 8, now + LIFE_S + 1), None);
        assert_eq!(signer.pass(&cookie, b"Safari", 8, now), None);
        assert_eq!(Signer::new(&[8; 64]).pass(&cookie, b"Firefox", 8, now), None);
        assert_eq!(signer.pass(&cookie, b"Firefox", 16, now), None, "the puzzles were easier");
        let one_puzzle = format!("{challenge}{}", format!(".{}", counters[0]).repeat(PUZZLES));
        let renewed = cookie.replace(&format!("{now:x}"), &format!("{:x}", now + 1));
        for forged in
            [challenge.clone(), format!("{challenge}.1.2.3.4"), one_puzzle, renewed, String::new(), "1....".into()]
        {
            assert_eq!(signer.pass(&forged, b"Firefox", 8, now), None, "{forged}");
        }
    }
}
