//! Which column holds whoever connected, and which a forwarded address. It never guesses between two clients.

use std::cmp::Reverse;

use super::columns::{Column, is_agent, is_url};
use crate::addresses::{address, hops, is_server, is_upstream};
use crate::fields::present;
use crate::options::Options;
use crate::roles::{ByRole, Role};

/// Two columns that agree in this share of the lines hold one client. A proxy names a client as often.
const NEARLY_ALL: f32 = 0.9;
/// With no trusted proxy in sight, a column with addresses in this share of the lines is taken for a forwarded one.
const HALF: f32 = 0.5;

pub fn is_address(text: &[u8]) -> bool {
    address(text).is_some() || text.starts_with(b"unix:")
}

/// Adds both roles to the others that are `chosen`. Gives one reading for each column that could be the client's.
pub fn choose(columns: &[Column], chosen: &ByRole<usize>, options: &Options) -> Vec<ByRole<usize>> {
    let is_free = |&place: &usize| {
        let column = &columns[place];
        chosen.iter().all(|(_, own)| own != place) && !column.is_of_a_server() && column.share(is_server) < NEARLY_ALL
    };
    let mut free: Vec<usize> = (0..columns.len()).filter(is_free).collect();
    let is_named_forwarded = |place: usize| matches!(columns[place].role(), Some((Role::ForwardedFor, _)));
    let with = |peer: Option<usize>, unnamed: &[usize]| {
        let mut roles = chosen.clone();
        roles.set(Role::Peer, peer);
        if options.fields.get(Role::ForwardedFor).is_none() {
            let named = (0..columns.len()).filter(|&place| is_named_forwarded(place) && Some(place) != peer);
            let unnamed = unnamed.iter().copied().filter(|&place| Some(place) != peer && !columns[place].is_header());
            roles.set(Role::ForwardedFor, forwarded(columns, peer, named.chain(unnamed), options));
        }
        roles
    };
    if chosen.get(Role::Peer).is_some() || options.fields.get(Role::Peer).is_some() {
        // Where the client has a name, so would a forwarded address.
        free.retain(|&place| columns[place].name.is_empty());
        return vec![with(chosen.get(Role::Peer), &free)];
    }
    let holds_addresses = |place: usize| columns[place].share(|text| hops(text).next().is_some()) >= HALF;
    if free.iter().any(|&place| holds_addresses(place) && columns[place].share(is_upstream) < NEARLY_ALL) {
        free.retain(|&place| {
            columns[place].share(is_upstream) < NEARLY_ALL
                || columns[place].distinct() > 1 + columns[place].values.len() / 4
        });
    }

    // Whoever connected always has an address, which no header does for sure.
    let mut peers: Vec<usize> = Vec::new();
    for &place in free.iter().filter(|&&place| !is_named_forwarded(place) && !columns[place].is_header()) {
        if columns[place].share(is_address) == 1.0
            && !peers.iter().any(|&first| agree(&columns[first], &columns[place]))
        {
            peers.push(place);
        }
    }
    let is_trusted = |text: &[u8]| address(text).is_none_or(|own| options.trusted_proxies.contains(own));
    let (trusted, others): (Vec<usize>, Vec<usize>) =
        peers.iter().partition(|&&place| columns[place].share(is_trusted) >= HALF);
    match (&peers[..], &trusted[..], &others[..]) {
        ([] | [_], ..) => vec![with(peers.first().copied(), &free)],
        (_, [proxy, ..], [] | [_]) => vec![with(Some(*proxy), &free)],
        _ => peers.iter().map(|&peer| with(Some(peer), if trusted.contains(&peer) { &[] } else { &free })).collect(),
    }
}

fn agree(a: &Column, b: &Column) -> bool {
    let same = a.values.iter().zip(&b.values).filter(|(a, b)| address(a) == address(b));
    same.count() as f32 >= NEARLY_ALL * a.values.len() as f32
}

/// The one of `candidates` that trusted proxies fill most often. A client can add a header, but cannot keep a
/// proxy's out.
fn forwarded(
    columns: &[Column],
    peer: Option<usize>,
    candidates: impl Iterator<Item = usize>,
    options: &Options,
) -> Option<usize> {
    let lines = columns.first()?.values.len();
    let peer_in = |line: usize| peer.and_then(|place| address(&columns[place].values[line]));
    let proxied: Vec<usize> =
        (0..lines).filter(|&line| peer_in(line).is_none_or(|own| options.may_be_proxy(own))).collect();
    let score = |place: usize| {
        let column = &columns[place];
        let names_a_client = |&&line: &&usize| {
            hops(&column.values[line]).any(|hop| Some(hop) != peer_in(line) && !options.trusted_proxies.contains(hop))
        };
        let filled = proxied.iter().filter(names_a_client).count();
        let rank = column.role().filter(|(role, _)| *role == Role::ForwardedFor).map(|(_, rank)| rank);
        let is_list = |text: &[u8]| {
            text.rsplit(|byte| b", ".contains(byte))
                .next()
                .is_some_and(|last| address(last).is_some() || last.starts_with(b"for="))
        };
        let is_bare_list = |text: &[u8]| {
            is_list(text) && text.split(|byte| b", ".contains(byte)).all(|word| word.is_empty() || is_list(word))
        };
        let is_plausible = column.share(is_bare_list) > 0.0
            && column.share(|text| !is_list(text) && (is_url(text) || is_agent(text))) == 0.0
            && column.share(|text| is_list(text) || present(text).is_empty()) >= NEARLY_ALL
            && if proxied.is_empty() {
                column.share(is_list) >= HALF
            } else {
                filled as f32 >= NEARLY_ALL * proxied.len() as f32
            };
        let has_lists = column.share(|text| hops(text).nth(1).is_some()) > 0.0;
        (rank.is_some() || is_plausible).then_some((
            filled,
            Reverse(rank.unwrap_or(usize::MAX)),
            has_lists,
            Reverse(place),
        ))
    };
    candidates.filter_map(score).max().map(|(.., Reverse(place))| place)
}
