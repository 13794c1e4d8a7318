//! Whether a fast client's work has an end. Its trail spans only seconds, so it cannot show that.
//!
//! An installer, an updater, a mirror or a build asks once for each file of a list. A flood has no such list: it asks
//! again for what it has been given, or it makes its targets up.

use memchr::memrchr;
use serde::{Deserialize, Serialize};

use super::event::Event;
use crate::Request;

/// The targets with the lowest fingerprints are followed, which is a fair sample however many there are.
const FOLLOWED: usize = 32;
/// After a failure, a redirect, a call to sign in or a part of a file, a program asks again within this many requests,
/// and gives up after this many tries.
const RETRY_WITHIN: u32 = 32;
const MOST_TRIES: u8 = 10;
/// Endings of the targets that an application makes on demand, so that there is no end of them.
const PAGE_ENDINGS: [&str; 9] = [".php", ".html", ".htm", ".asp", ".aspx", ".jsp", ".cgi", ".do", ".pl"];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Repetition {
    /// In the order of their fingerprints.
    followed: Vec<Followed>,
    requests: u32,
    made_up: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Followed {
    print: u32,
    /// The number of the latest request for it, and whether that got all of it.
    latest: u32,
    was_given: bool,
    tries: u8,
    is_repeated: bool,
}

impl Repetition {
    /// `is_new` if nobody had asked for its target of late.
    pub fn count(&mut self, request: &Request<'_>, event: Event, is_new: bool) {
        self.requests = self.requests.saturating_add(1);
        let is_made_up = is_new && (request.status == 404 || !names_a_file(request.path()));
        self.made_up = self.made_up.saturating_add(is_made_up.into());
        match (is_new, event.has_query()) {
            (false, _) => self.follow(event.target, request.status),
            // The query may be there only to get past a cache.
            (true, true) => self.follow(event.path, request.status),
            // Made-up paths would crowd the real ones out of the sample.
            (true, false) => {}
        }
    }

    fn follow(&mut self, print: u32, status: u16) {
        let (latest, was_given) = (self.requests, matches!(status, 0 | 200..=204 | 304));
        match self.followed.binary_search_by_key(&print, |one| one.print) {
            Ok(place) => {
                let one = &mut self.followed[place];
                let is_retry = !one.was_given && latest - one.latest <= RETRY_WITHIN && one.tries < MOST_TRIES;
                one.is_repeated |= !is_retry;
                // A large file takes any number of ranges.
                one.tries = one.tries.saturating_add((status != 206).into());
                (one.latest, one.was_given) = (latest, was_given);
            }
            Err(FOLLOWED..) => {}
            Err(place) => {
                self.followed.truncate(FOLLOWED - 1);
                self.followed.insert(place, Followed { print, latest, was_given, tries: 1, is_repeated: false });
            }
        }
    }

    /// How many of the followed targets it has asked for again, and how many are followed.
    pub fn repeated(&self) -> (usize, usize) {
        (self.followed.iter().filter(|one| one.is_repeated).count(), self.followed.len())
    }

    /// The share of its requests that nobody had sent before, and that are for no file that exists.
    pub fn made_up_share(&self) -> f32 {
        self.made_up as f32 / self.requests.max(1) as f32
    }
}

fn names_a_file(path: &[u8]) -> bool {
    let name = &path[memrchr(b'/', path).unwrap_or(0)..];
    let is_page = |ending: &[u8]| PAGE_ENDINGS.iter().any(|page| ending.eq_ignore_ascii_case(page.as_bytes()));
    memrchr(b'.', name).is_some_and(|dot| !is_page(&name[dot..]))
}
