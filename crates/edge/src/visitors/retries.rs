//! Recognises a request that is sent again only because we refused it. The detector must not hold that against anyone.

use xxhash_rust::xxh3::xxh3_64;

use crate::visit::Visit;

/// So many refused requests of one client are remembered: a page, and the few things that it fetches by itself.
const KEPT: usize = 4;
/// The busy page and a page's own script wait at least this many seconds. A program is told to wait for ten.
const BROWSER_PAUSE_S: f64 = 1.0;
const PROGRAM_PAUSE_S: f64 = 9.0;
/// After this many it is a new request. Browsers slow a hidden tab's timers to one a minute.
const LONGEST_PAUSE_S: f64 = 90.0;

/// Hashes of the targets, each with when it was refused.
#[derive(Default)]
pub struct Refusals(Vec<(u64, f64)>);

impl Refusals {
    pub fn add(&mut self, visit: &Visit, now: f64) {
        if self.0.len() == KEPT {
            self.0.remove(0);
        }
        self.0.push((xxh3_64(visit.target()), now));
    }

    /// Whether `visit` repeats a refused request, no sooner than we have asked it to.
    pub fn take_retry(&mut self, visit: &Visit, has_a_page_open: bool, now: f64) -> bool {
        let Some(place) = self.0.iter().position(|&(target, _)| target == xxh3_64(visit.target())) else {
            return false;
        };
        let least = if visit.is_page || has_a_page_open { BROWSER_PAUSE_S } else { PROGRAM_PAUSE_S };
        (least..=LONGEST_PAUSE_S).contains(&(now - self.0.remove(place).1))
    }
}
