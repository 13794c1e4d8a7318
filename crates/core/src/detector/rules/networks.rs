//! Candidates for a rule that go by where the requests come from.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::candidates::Candidate;
use super::{Owners, Weighted, heaviest};
use crate::{Client, Selector};

/// The prefixes that are tried. A wider range than these is a country's or a whole provider's.
const V4_LENGTHS: std::ops::RangeInclusive<u8> = 16..=28;
const V6_LENGTHS: std::ops::RangeInclusive<u8> = 32..=60;
/// A range is for at least this many clients. Fewer are listed.
const RANGE_CLIENTS: usize = 8;
/// A list has up to this many addresses, each sampled at least this often.
const MAX_LISTED: usize = 32;
const LISTED_SAMPLES: usize = 3;
/// On average they were sampled this often, or others like them would have been missed by chance.
const COMPLETE_SAMPLES: usize = 6;
/// Owners that are tried, ranges of one in a rule, and characters of its name.
const OWNERS: usize = 3;
const MAX_RANGES: usize = 256;
const MAX_NAME: usize = 60;

pub fn candidates(wanted: &[Weighted<'_>], owners: Option<&Owners>) -> Vec<Candidate> {
    let mut clients = BTreeMap::<&Client, (usize, f64)>::new();
    for (sample, weight) in wanted.iter().filter(|(sample, _)| is_public(&sample.client)) {
        let (samples, total) = clients.entry(&sample.client).or_default();
        (*samples, *total) = (*samples + 1, *total + weight);
    }
    let addresses: Vec<(IpAddr, f64)> =
        clients.iter().filter_map(|(client, &(_, weight))| Some((client.network()?.0, weight))).collect();
    let ranges = V4_LENGTHS.map(|length| (true, length)).chain(V6_LENGTHS.map(|length| (false, length)));
    let mut found: Vec<Candidate> = ranges.filter_map(|(is_v4, length)| range(&addresses, is_v4, length)).collect();
    // Crawlers that name themselves are senders of their own, and a list of several would be none.
    for (sample, _) in wanted.iter().filter(|(sample, _)| sample.context.is_some_and(|context| context.is_crawler)) {
        clients.remove(&sample.client);
    }
    found.extend(list(&clients));
    found.extend(owners.into_iter().flat_map(|owners| by_owner(&addresses, owners)));
    found
}

/// A private address is a proxy's or a colleague's.
fn is_public(client: &Client) -> bool {
    client.network().is_some_and(|(address, _)| match address {
        IpAddr::V4(v4) => !(v4.is_private() || v4.is_loopback() || v4.is_link_local() || v4.is_unspecified()),
        IpAddr::V6(v6) => !(v6.is_unique_local() || v6.is_unicast_link_local() || v6.segments()[0] == 0),
    })
}

/// The heaviest range with a prefix of `length`.
fn range(addresses: &[(IpAddr, f64)], is_v4: bool, length: u8) -> Option<Candidate> {
    let of_family = addresses.iter().filter(|(address, _)| address.is_ipv4() == is_v4);
    let ranges = || of_family.clone().map(|&(address, weight)| (Client::range(address, length), weight));
    let range = heaviest(ranges(), 1).pop()?;
    let is_shared = ranges().filter(|(other, _)| *other == range).count() >= RANGE_CLIENTS;
    is_shared.then(|| Candidate::new(Selector::default().within(vec![range.clone()]), format!("from {range}")))
}

fn list(clients: &BTreeMap<&Client, (usize, f64)>) -> Option<Candidate> {
    let busy = clients.iter().filter(|(_, (samples, _))| *samples >= LISTED_SAMPLES);
    let mut listed = heaviest(busy.map(|(&client, &(_, weight))| (client, weight)), MAX_LISTED);
    listed.sort();
    let words = match listed[..] {
        [] => return None,
        [one] => format!("from {one}"),
        [first, ..] => format!("from {} addresses, such as {first}", listed.len()),
    };
    let is_complete = listed.iter().map(|client| clients[client].0).sum::<usize>() >= COMPLETE_SAMPLES * listed.len();
    is_complete.then(|| Candidate::new(Selector::default().within(listed.into_iter().cloned().collect()), words))
}

fn by_owner(addresses: &[(IpAddr, f64)], owners: &Owners) -> Vec<Candidate> {
    let owned: Vec<_> =
        addresses.iter().filter_map(|&(address, weight)| Some((address, weight, owners(address)?))).collect();
    let candidate = |asn: u32| {
        let own = || owned.iter().filter(|(.., owner)| owner.asn == asn);
        let ranges = own().map(|(address, weight, owner)| (Client::range(*address, owner.prefix), *weight));
        let ranges: BTreeSet<Client> = heaviest(ranges, MAX_RANGES).into_iter().collect();
        let name = own().take(1).flat_map(|(.., owner)| owner.name.chars()).filter(|c| (' '..='~').contains(c));
        let words = format!("from AS{asn} ({})", name.take(MAX_NAME).collect::<String>());
        Candidate { is_owner: true, ..Candidate::new(Selector::default().within(ranges.into_iter().collect()), words) }
    };
    heaviest(owned.iter().map(|(_, weight, owner)| (owner.asn, *weight)), OWNERS).into_iter().map(candidate).collect()
}
