//! A cookie, by itself and behind a true challenge.
#![no_main]

use botbuster_edge::visitors::Signer;
use sha2::{Digest, Sha256};

const NOW: i64 = 1_800_000_000;
/// So easy that the fuzzer solves it.
const DIFFICULTY: u32 = 1;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let signer = Signer::new(&[7; 64]);
    let challenge = signer.challenge(&"192.0.2.1".into(), b"agent", NOW);
    let ticket = signer.ticket(&challenge, b"agent", NOW).unwrap();
    for cookie in [text.into(), format!("{challenge}{text}")] {
        assert_eq!(signer.pass(&cookie, b"other agent", DIFFICULTY, NOW), None);
        assert_eq!(Signer::new(&[8; 64]).pass(&cookie, b"agent", DIFFICULTY, NOW), None);
        let Some(pass) = signer.pass(&cookie, b"agent", DIFFICULTY, NOW) else { continue };
        let solves =
            |counter: &u32| Sha256::digest([&pass.id.to_be_bytes()[..], &counter.to_be_bytes()].concat())[0] < 0x80;
        let counters = cookie.split('.').skip(4).map(|counter| counter.parse::<u32>().unwrap()).filter(solves);
        assert_eq!((pass, std::collections::BTreeSet::from_iter(counters).len()), (ticket, 4));
    }
});
