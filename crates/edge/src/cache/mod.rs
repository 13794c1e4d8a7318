//! Answers anonymous requests from copies, while the application lacks room or is failing.
//!
//! A shared cache's usual faults all come from storing what one visitor was given. This one never does: it fetches its own
//! copy, as a nobody, from a request that is built from the key alone. So nothing private can be in a copy, and no header
//! of a visitor's can poison one. docs/requests.md has the rules, and the reason for each.

mod anonymous;
mod assets;
mod copy;
mod copyable;
mod fetch;
mod guests;
mod key;
mod lookup;
mod page;
mod report;
mod settings;
mod store;
mod warmer;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use botbuster_access::{Decision, Ruling, target};
use hyper::header::{HOST, HeaderValue, LOCATION};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, StatusCode};

use crate::admission::Pressure;
use crate::http::{HeadersExt, given_cookies, split_cookie};
use crate::shards::Shards;
use crate::upstream::{Route, Routing};
use crate::visit::Visit;
use anonymous::{may_be_session, session_cookies, telling_header};
use copy::Conditions;
pub use copyable::Obstacle;
use guests::Guests;
use key::{Key, Variant};
pub(crate) use lookup::Lookup;
use lookup::Seen;
use page::Sighting;
pub use report::{Counts, Forbidden, Listed};
pub use settings::{Settings, is_under};
use store::Store;

/// A response that takes longer than this is a long poll, whose copy would be stale at once.
const LONG_POLL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Cache {
    settings: ArcSwap<Settings>,
    store: Store,
    guests: Guests,
    counts: Shards<Counts>,
}

/// What the cache must remember of a request, to learn from its response.
pub(crate) struct Asked {
    host: Option<HeaderValue>,
    is_write: bool,
    /// A script's report on a visit, which changes nothing that its sender would look for.
    is_beacon: bool,
    sessions: Vec<Box<[u8]>>,
}

impl Cache {
    pub fn configure(&self, settings: Settings) {
        let settings = Arc::new(settings);
        let before = self.settings.swap(settings.clone());
        for withdrawn in before.public.iter().filter(|entry| !settings.public.contains(entry)) {
            self.purge(settings::split_host(withdrawn).1);
        }
        let has_more = |now: &[String], before: &[String]| now.iter().any(|entry| !before.contains(entry));
        if has_more(&settings.private, &before.private) || has_more(&settings.private_cookies, &before.private_cookies)
        {
            self.purge("/");
        }
        if !settings.is_enabled {
            self.store.make_room(0, 0);
        }
    }

    /// Drops the copies whose target begins with `prefix`, on every host. Returns their number.
    pub fn purge(&self, prefix: &str) -> usize {
        let mut count = 0;
        self.store.each_page(|key, page| count += if is_under(key.target(), prefix) { page.drop_copies() } else { 0 });
        count
    }

    /// Keeps copies ready for as long as `routing` is in use. Needs a Tokio context.
    pub(crate) fn keep_warm(self: &Arc<Self>, routing: &Arc<Routing>) {
        tokio::spawn(warmer::run(Arc::downgrade(self), Arc::downgrade(routing)));
    }

    /// `None` unless a copy may answer the request: it was admitted, only reads, and does not say who sends it.
    pub(crate) fn look_up<'a>(
        self: &'a Arc<Self>,
        request: &Parts,
        has_body: bool,
        visit: &Visit,
        ruling: Ruling,
        route: &'a Route,
    ) -> Option<Lookup<'a>> {
        let (settings, headers, client) = (self.settings.load(), &request.headers, &visit.client);
        let Decision::Admit(priority) = ruling.decision else { return None };
        if !settings.is_enabled || has_body || ![Method::GET, Method::HEAD].contains(&request.method) {
            return None;
        }
        let session = || session_cookies(headers, &settings).find(|cookie| !self.guests.was_given(client, cookie));
        let obstacle = (telling_header(headers, &settings).map(|name| (Obstacle::Header, name.as_bytes())))
            .or_else(|| session().map(|cookie| (Obstacle::Cookie, split_cookie(cookie).0)))
            .or_else(|| self.guests.is_author(client).then_some((Obstacle::Author, &[][..])));
        let is_under_load = route.pressure() != Pressure::None;
        if let Some((obstacle, name)) = obstacle {
            if is_under_load {
                let mut counts = self.counts.of_this_thread();
                counts.add_miss(Some(obstacle));
                (!name.is_empty()).then(|| counts.add_name(obstacle, name));
            }
            return None;
        }
        let (key, variant) = (Key::of(visit.target(), headers)?, Variant::of(headers));
        let is_public = settings.is_public(&key);
        let seen = self
            .store
            .ask(&key, variant, client, is_under_load, settings.max_bytes, |page| Seen::of(page, variant, is_public));
        Some(Lookup {
            cache: self,
            route,
            key,
            variant,
            conditions: Conditions::of(headers),
            client: client.clone(),
            priority,
            is_public,
            seen,
        })
    }

    /// Call it before the request is forwarded. `None` if the cache is off.
    pub(crate) fn remember(&self, request: &Parts) -> Option<Asked> {
        let (settings, is_write) = (self.settings.load(), !request.method.is_safe());
        let sessions = session_cookies(&request.headers, &settings).filter(|_| !settings.public.is_empty());
        settings.is_enabled.then(|| Asked {
            host: request.headers.get(HOST).cloned(),
            is_write,
            is_beacon: is_write && request.headers.last("sec-fetch-mode") == b"no-cors",
            sessions: sessions.map(Box::from).collect(),
        })
    }

    /// Learns from the response that the application gave a visitor after `time`. It keeps none of its bytes.
    pub(crate) fn learn(
        &self,
        asked: &Asked,
        lookup: Option<&Lookup<'_>>,
        visit: &Visit,
        status: StatusCode,
        headers: &HeaderMap,
        time: Duration,
    ) {
        let host = asked.host.as_ref().map_or(&[][..], HeaderValue::as_bytes);
        let is_accepted_write = asked.is_write && status.as_u16() < 400;
        if is_accepted_write || copyable::is_withdrawal(status) {
            self.store.note_change(host, visit.target());
        }
        if is_accepted_write && !asked.is_beacon {
            // A form is mostly sent to one address, and redirects to the page that it has changed.
            let changed =
                target::without_origin(headers.last(LOCATION).split(|&byte| byte == b'#').next().unwrap_or_default());
            self.store.note_change(host, &changed);
            self.guests.note_author(&visit.client);
        }
        // A login is a form, or else a redirect from another site, and may leave the cookie as it is.
        if asked.is_write || (status.is_redirection() && status != StatusCode::NOT_MODIFIED) {
            asked.sessions.iter().for_each(|cookie| self.guests.revoke(&visit.client, cookie));
        }
        let Some(lookup) = lookup else { return };
        let settings = self.settings.load();
        if lookup.is_public && status == StatusCode::OK && !copyable::gives_private_cookie(headers, &settings) {
            given_cookies(headers)
                .filter(|cookie| may_be_session(cookie, &settings))
                .for_each(|cookie| self.guests.give(&visit.client, cookie));
        }
        if lookup.seen.as_ref().is_some_and(|seen| seen.copy.is_some()) {
            return;
        }
        // Another status may be for this visitor alone, and must not keep a page from being copied for the others.
        let (vary, obstacle) = copyable::examine(status, headers, &settings);
        if obstacle != Some(Obstacle::Status) && visit.method() == b"GET" {
            let obstacle = if time > LONG_POLL { Some(Obstacle::Stream) } else { obstacle };
            self.store.sight(&lookup.key, Sighting { vary, obstacle, cost: time });
        }
    }
}
