//! Fetches a copy, as a nobody. A visitor's own response is never stored.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use hyper::Request;
use hyper::header::{ACCEPT, ACCEPT_ENCODING, ACCEPT_LANGUAGE, CONTENT_ENCODING, FORWARDED, USER_AGENT};
use hyper::http::request::Parts;
use tokio::time::{Instant, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::copy::Copy;
use super::copyable::{Obstacle, examine, is_withdrawal};
use super::key::{Key, ORIGIN_HEADERS, Variant};
use super::page::{Page, Sighting};
use super::{Cache, assets};
use crate::admission::Permit;
use crate::http::HeadersExt;
use crate::http::names::{FORWARDED_FOR, REAL_IP};
use crate::upstream::Pool;

/// The address that a fetch is said to come from. It was that of 6to4's relays (RFC 7526), and no client has it.
/// Many applications trust loopback, and some libraries take the ranges for documentation for private ones.
pub const NOBODY: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 88, 99, 1));
const AGENT: &str = concat!("Mozilla/5.0 (compatible; botbuster-cache/", env!("CARGO_PKG_VERSION"), ")");
/// An application that is set to skip more proxies than are named falls back to the socket's address, which is loopback.
const NAMED_HOPS: usize = 4;
/// A response that takes longer is a long poll or a stream.
const FETCH_TIMEOUT: Duration = Duration::from_secs(15);
/// After a fetch that the application failed, and after one that could not be copied, the next waits this long.
const AFTER_FAILURE: Duration = Duration::from_secs(2);
pub const AFTER_OBSTACLE: Duration = Duration::from_secs(30);

/// One that has been announced in its page, so that other requests wait for it.
pub struct Fetch {
    key: Key,
    variant: Variant,
    /// Tells those who wait, however the fetch ends.
    _ended: DropGuard,
}

impl Fetch {
    /// `None` if the same is under way already.
    pub fn announce(key: &Key, page: &mut Page, variant: Variant) -> Option<Self> {
        let (variant, ended) = (page.own(variant), CancellationToken::new());
        page.fetches.retain(|_, ended| !ended.is_cancelled());
        (!page.fetches.contains_key(&variant)).then_some(())?;
        page.fetches.insert(variant, ended.clone());
        Some(Self { key: key.clone(), variant, _ended: ended.drop_guard() })
    }

    /// Returns the application's time that it took.
    pub async fn run(self, cache: Arc<Cache>, pool: Arc<Pool>, permit: Option<Permit>) -> Duration {
        let (settings, began) = (cache.settings.load_full(), Instant::now());
        let Some(request) = self.request() else { return Duration::ZERO };
        let fetched = timeout(FETCH_TIMEOUT, pool.fetch(request, settings.max_copy_bytes, permit)).await;
        let cost = began.elapsed();
        cache.counts.of_this_thread().fetches += 1;
        let (head, body) = match fetched {
            Ok(Ok((head, body))) if !head.status.is_server_error() && head.status.as_u16() != 429 => (head, body),
            // The old copy is kept for just this.
            _ => {
                cache.store.with_page(&self.key, |page| page.next_try = Instant::now() + AFTER_FAILURE.max(cost));
                return cost;
            }
        };
        let (vary, obstacle) = examine(head.status, &head.headers, &settings);
        let is_readable =
            matches!((head.headers.last(CONTENT_ENCODING), self.variant.takes_gzip), (b"", _) | (b"gzip", true));
        let is_only_named = cache.store.with_page(&self.key, |page| page.is_only_named).unwrap_or(true);
        let obstacle = match () {
            () if body.is_none() => Some(Obstacle::TooLarge),
            () if !is_readable || (is_only_named && !assets::is_asset(&head.headers)) => Some(Obstacle::Status),
            () => obstacle,
        };
        let is_allowed = obstacle.is_none_or(|it| it.yields_to_public() && settings.is_public(&self.key));
        let copy = body.filter(|_| is_allowed).and_then(|body| {
            cache.store.make_room(settings.max_bytes, body.len());
            let has_room = cache.store.has_room(settings.max_bytes.saturating_sub(body.len()));
            has_room.then(|| Arc::new(Copy::new(head.status, &head.headers, body, began, &cache.store.bytes)))
        });
        let popularity = cache.store.with_page(&self.key, |page| {
            let vary_before = page.sighting.map(|before| before.vary).unwrap_or_default();
            let has_others = page.copies().count() > usize::from(page.copy(self.variant).is_some());
            // What one language is given must not cost the others their copies.
            if !is_allowed && has_others && !is_withdrawal(head.status) && obstacle != Some(Obstacle::Private) {
                page.keep(self.variant, None, began);
                return 0.0;
            }
            // Copies that were sorted by other headers may be wrong for these.
            if !is_allowed || vary_before != vary {
                page.forget_copies();
            }
            page.sighting = Some(Sighting { vary, obstacle, cost }.after(page.sighting));
            if copy.is_some() {
                page.keep(self.variant, copy.clone(), began);
            } else {
                page.next_try = Instant::now() + AFTER_OBSTACLE;
            }
            page.popularity(began)
        });
        if let Some((copy, popularity)) = copy.zip(popularity) {
            for (asset, weight) in assets::named_by(&self.key, &copy) {
                cache.store.want_asset(asset, weight * popularity, settings.max_bytes);
            }
        }
        cost
    }

    /// It has no cookie, no credentials and none of a visitor's own headers.
    fn request(&self) -> Option<Parts> {
        let Self { key, variant, .. } = self;
        let mut request = Request::get(key.target()).header(ACCEPT, key.accept());
        for (name, value) in ORIGIN_HEADERS.iter().zip(key.origin()).filter(|(_, value)| !value.is_empty()) {
            request = request.header(name, value);
        }
        request = request
            .header(USER_AGENT, if variant.is_mobile { format!("{AGENT} Android Mobile") } else { AGENT.into() });
        if variant.takes_gzip {
            request = request.header(ACCEPT_ENCODING, "gzip");
        }
        if !variant.language().is_empty() {
            request = request.header(ACCEPT_LANGUAGE, variant.language());
        }
        // Whichever header the application takes the address from, it must find one.
        let nobody = NOBODY.to_string();
        request = request
            .header(FORWARDED_FOR, [&nobody[..]; NAMED_HOPS].join(", "))
            .header(FORWARDED, format!("for={nobody}"));
        for name in [REAL_IP.as_str(), "cf-connecting-ip", "true-client-ip", "fastly-client-ip"] {
            request = request.header(name, &nobody);
        }
        Some(request.body(()).ok()?.into_parts().0)
    }
}
