//! Logs of floods that `simulate` does not model. Each has a modelled shop's visitors, 900 calm seconds and 300 of flood.

use std::fmt::Write;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Folder;

const ONSET: u32 = 900;
const END: u32 = 1200;

/// The flood's addresses, which no visitor has.
pub fn bot(number: u32) -> String {
    format!("2001:db8:f:{:x}::1", number + 1)
}

fn line(log: &mut String, second: u32, client: &str, request: &str) {
    let time = format!("01/Jan/2026:00:{:02}:{:02} +0000", second / 60, second % 60);
    writeln!(log, r#"{client} - - [{time}] "{request} HTTP/1.1" 200 5 "-" "Mozilla/5.0""#).unwrap();
}

impl Folder {
    fn with_visitors_and(flood: &str) -> Self {
        let folder = Self::new();
        folder.write("extra", flood);
        folder.ok(&format!(
            "botbuster simulate --bots 0 --calm {ONSET} --duration {} | cat - extra | LC_ALL=C sort -s -k4,4 > flood.log",
            END - ONSET
        ));
        folder
    }

    /// 300 addresses post to one form at a human's pace and never leave, as an app might.
    pub fn with_doubt() -> Self {
        let (mut flood, mut rng) = (String::new(), ChaCha8Rng::seed_from_u64(1));
        for number in 0..300 {
            let mut second = ONSET + rng.random_range(0..10);
            while second < END {
                line(&mut flood, second, &bot(number), "POST /login");
                second += rng.random_range(4..12);
            }
        }
        Self::with_visitors_and(&flood)
    }

    /// 50 new addresses a second each send one request for a target that begins with `start`.
    pub fn with_swarm(start: &str) -> Self {
        let mut flood = String::new();
        for number in 0..50 * (END - ONSET) {
            line(&mut flood, ONSET + number / 50, &bot(number), &format!("GET {start}{number}"));
        }
        Self::with_visitors_and(&flood)
    }

    pub fn with_crowd() -> Self {
        let folder = Self::new();
        folder.ok("botbuster simulate --bots 0 --flash-crowd 5000 --out flood.log");
        folder
    }
}
