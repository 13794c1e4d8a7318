//! Which connections are closed when there is no room for another.

use std::cmp::Reverse;

use super::connection::{Phase, Sight};

/// A client is heavy if it holds more than one part in so many of the connections, and more than a few browsers would.
const HEAVY_PART: usize = 16;
const FEW_BROWSERS: usize = 24;
/// A connection that has waited for its client for this many seconds is not just about to bring a request.
const SILENT_S: u32 = 2;
/// A response that has lasted for this many seconds is a stream or a long poll. Any page may have a couple of those.
const LASTING_S: u32 = 10;
const PAGES_STREAMS: usize = 2;

/// What is short.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Connection,
    /// A client has all that it may have, and can give up those that do nothing.
    Share,
    /// For a client that holds so many connections.
    Tunnel(usize),
    Headers,
}

/// The lowest goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Turn {
    /// Of a heavy client: the heaviest first, and of its own those that do nothing.
    Heavy(Reverse<usize>, bool),
    Silent,
    Lasting(Reverse<usize>),
    /// It has only just connected, and goes only if nothing else can.
    Fresh,
}

/// `None` if it stays. Its client holds `held` of the `cap` connections.
pub fn turn(sight: &Sight, held: usize, cap: usize, need: Need, now: u32) -> Option<Turn> {
    let is_lasting = sight.phase == Phase::Tunnel || now.saturating_sub(sight.since) >= LASTING_S;
    let is_heavy = held > (cap / HEAVY_PART).max(FEW_BROWSERS);
    match (need, sight.wait) {
        _ if sight.phase == Phase::Orphaned => None,
        (Need::Headers, _) if !sight.has_large_headers => None,
        (Need::Tunnel(own), _) if sight.phase != Phase::Tunnel || held <= own + 1 => None,
        (_, wait) if is_heavy => Some(Turn::Heavy(Reverse(held), wait.is_none())),
        (_, Some((since, _))) if now.saturating_sub(since) >= SILENT_S || sight.phase == Phase::Idle => {
            Some(Turn::Silent)
        }
        (_, Some(_)) => Some(Turn::Fresh),
        (_, None) => (is_lasting && held > PAGES_STREAMS).then_some(Turn::Lasting(Reverse(held))),
    }
}
