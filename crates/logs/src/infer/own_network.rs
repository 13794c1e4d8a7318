//! Finds the columns of a line of text that hold the site's own machines, and so no client.
//!
//! Take a public address before the request and a private one after it. The private one may be the server, its
//! upstream, or a proxy that forwarded the public one. The public one is the client in each case, so long as the other
//! stays private: whoever reached the server past the proxy could write any address first.

use super::clients::is_address;
use super::columns::{Column, is_method, is_request};
use crate::addresses::{address, is_private, is_upstream};
use crate::options::Options;

/// A monitor or a colleague may come from a private address too.
const MOST: f32 = 0.5;

/// The place of the client's column, and those of the site's own. `None` if the columns are not like that.
pub fn find(columns: &[Column], options: &Options) -> Option<(usize, Vec<usize>)> {
    let request = columns.iter().position(|column| column.share(|text| is_request(text) || is_method(text)) >= MOST)?;
    let holds_addresses = |&place: &usize| columns[place].share(is_address) == 1.0;
    let places: Vec<usize> = (0..columns.len()).filter(holds_addresses).collect();
    let (&first, later) = places.split_first()?;
    let is_public = |text: &[u8]| address(text).is_some_and(|own| !is_private(own));
    let is_client = first < request && columns[first].name.is_empty() && columns[first].share(is_public) >= MOST;
    // A label, a port or `--trusted-proxy` says what an address is, which is better than this guess.
    let is_unexplained = |text: &[u8]| {
        !is_upstream(text) && address(text).is_some_and(|own| is_private(own) && !options.trusted_proxies.contains(own))
    };
    let is_own = |&place: &usize| {
        let column = &columns[place];
        place > request
            && column.name.is_empty()
            && column.share(is_unexplained) == 1.0
            && column.distinct() < columns[first].distinct()
    };
    let is_proxy = |text: &[u8]| address(text).is_some_and(|own| options.trusted_proxies.contains(own));
    (is_client && columns[first].share(is_proxy) == 0.0 && !later.is_empty() && later.iter().all(is_own))
        .then(|| (first, later.into()))
}
