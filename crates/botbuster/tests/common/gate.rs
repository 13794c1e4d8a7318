//! A browser's part at the gate.

use sha2::{Digest, Sha256};

/// Does the work that `page` asks for, and returns the cookie.
pub fn solve(page: &str) -> String {
    let challenge = page.split_once("data-challenge=\"").unwrap().1.split_once('"').unwrap().0;
    let signature = u128::from_str_radix(challenge.rsplit_once('.').unwrap().1, 16).unwrap();
    let begun = Sha256::new().chain_update(signature.to_be_bytes());
    let solves = |counter: &u32| begun.clone().chain_update(counter.to_be_bytes()).finalize()[..2] == [0, 0];
    (0..).filter(solves).take(4).fold(format!("botbuster={challenge}"), |cookie, counter| format!("{cookie}.{counter}"))
}
