//! A browser's part at the gate.

use sha2::{Digest, Sha256};

/// Does the work that `page` asks for, and returns the cookie.
pub fn solve(page: &str) -> String {
    let challenge = page.split_once("data-challenge=\"").unwrap().1.split_once('"').unwrap().0;
    let signature = u128::from_str_radix(challenge.rsplit_once('.').unwrap().1, 16).unwrap();
    let begun = Sha256::new().chain_update(signature.to_be_bytes());
    let bits: u32 = page.split_once("data-bits=\"").unwrap().1.split_once('"').unwrap().0.parse().unwrap();
    let solves = |counter: &u32| {
        let hash = begun.clone().chain_update(counter.to_be_bytes()).finalize();
        u32::from_be_bytes(hash[..4].try_into().unwrap()).leading_zeros() >= bits
    };
    (0..).filter(solves).take(4).fold(format!("botbuster={challenge}"), |cookie, counter| format!("{cookie}.{counter}"))
}
