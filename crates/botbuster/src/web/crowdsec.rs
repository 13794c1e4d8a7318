//! The part of CrowdSec's local API that its bouncers use.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::body::{Body, Bytes};
use axum::extract::{ConnectInfo, Query, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use botbuster_access::network;
use botbuster_core::Client;
use botbuster_logs::Networks;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::{Refusal, Shared, Site, guard};
use crate::state::{Entry, Store, SuspectsVersion};
use crate::text::now;

const ORIGIN: &str = "botbuster";
const SCENARIO: &str = "botbuster/botnet";
const SUSPECT_SCENARIO: &str = "botbuster/suspect";
const MAX_CURSORS: usize = 10_000;
/// An answer is handed to its connection in pieces of this many bytes, so that a hang-up is noticed.
const PIECE: usize = 1 << 14;

/// As in CrowdSec, a bouncer is a key and an address.
type Bouncer = (usize, IpAddr);

pub struct Bouncers {
    keys: Vec<String>,
    /// A bouncer that is not known here is sent everything.
    cursors: Mutex<HashMap<Bouncer, Cursor>>,
    captcha_suspects: bool,
    /// The latest copy, which the bouncers share.
    suspects: Mutex<Arc<Suspects>>,
}

/// What a bouncer has been sent.
#[derive(Clone, Default)]
struct Cursor {
    bans: i64,
    suspects: Arc<Suspects>,
    /// It may have lost these suspects, or may still hold them.
    has_restarted: bool,
}

#[derive(Default)]
struct Suspects {
    version: SuspectsVersion,
    until: HashMap<Client, i64>,
}

impl Bouncers {
    pub fn new(keys: Vec<String>, captcha_suspects: bool) -> Self {
        Self { keys, cursors: Mutex::default(), captcha_suspects, suspects: Mutex::default() }
    }

    fn cursors(&self) -> MutexGuard<'_, HashMap<Bouncer, Cursor>> {
        self.cursors.lock()
    }

    /// A start is noted at once: if its answer is dropped, the next one must hold everything too.
    fn cursor(&self, bouncer: Bouncer, is_starting: bool) -> Cursor {
        let mut cursors = self.cursors();
        let Some(cursor) = cursors.get_mut(&bouncer) else { return Cursor::default() };
        if is_starting {
            (cursor.bans, cursor.has_restarted) = (0, true);
        }
        cursor.clone()
    }

    fn move_cursor(&self, bouncer: Bouncer, cursor: Cursor) {
        let mut cursors = self.cursors();
        if cursors.len() >= MAX_CURSORS {
            cursors.clear();
        }
        cursors.insert(bouncer, cursor);
    }

    /// None, unless the config asks for them.
    fn suspects(&self, store: &Store) -> Result<Arc<Suspects>> {
        let mut latest = self.suspects.lock();
        if self.captcha_suspects
            && let version = store.suspects_version()?
            && version != latest.version
        {
            let until = store.suspects(0, u32::MAX)?.into_iter().map(|one| (one.client, one.until)).collect();
            *latest = Arc::new(Suspects { version, until });
        }
        Ok(latest.clone())
    }

    fn key(&self, headers: &HeaderMap) -> Result<usize, Refusal> {
        let given = headers.get("x-api-key").map_or(&b""[..], |key| key.as_bytes());
        let known = self.keys.iter().position(|key| guard::is_secret(given, key));
        known.ok_or(Refusal(StatusCode::FORBIDDEN, "access forbidden".into()))
    }
}

pub fn routes() -> Router<Arc<Site>> {
    let ignore =
        async |State(site): Shared, headers: HeaderMap| site.bouncers.key(&headers).map(|_| StatusCode::CREATED);
    Router::new()
        // GET: The bans, for CrowdSec's bouncers
        .route("/v1/decisions", get(decisions))
        // GET: What has changed of them
        .route("/v1/decisions/stream", get(stream))
        // POST: Takes a bouncer's figures, and drops them
        .route("/v1/usage-metrics", post(ignore))
}

/// Bouncers follow a pointer for each field, so a deletion has them all too.
#[derive(Serialize)]
struct Decision {
    id: u64,
    origin: &'static str,
    scenario: &'static str,
    scope: &'static str,
    r#type: &'static str,
    value: String,
    duration: String,
}

impl Decision {
    fn ban(entry: &Entry, now: i64) -> Option<Self> {
        let left = if entry.is_in_force(now) { entry.until - now } else { (entry.until - now).min(-1) };
        Self::new(&entry.client, left)
    }

    fn captcha(client: &Client, left: i64) -> Option<Self> {
        // Its number must differ from that of a ban of the same client.
        Self::new(client, left).map(|ban| Self { id: ban.id ^ 1, scenario: SUSPECT_SCENARIO, r#type: "captcha", ..ban })
    }

    fn new(client: &Client, left: i64) -> Option<Self> {
        let (range, value) = (network(client)?, client.to_string());
        Some(Self {
            // The same in a ban and in its deletion, and exact in any JSON reader.
            id: xxhash_rust::xxh3::xxh3_64(value.as_bytes()) >> 11,
            origin: ORIGIN,
            scenario: SCENARIO,
            scope: if range.prefix_len() == range.max_prefix_len() { "Ip" } else { "Range" },
            r#type: "ban",
            value,
            duration: format!("{left}s"),
        })
    }
}

#[derive(Deserialize)]
struct Filter {
    startup: Option<String>,
    ip: Option<String>,
    range: Option<String>,
    contains: Option<bool>,
    value: Option<String>,
    #[serde(alias = "scope")]
    scopes: Option<String>,
    #[serde(alias = "origin")]
    origins: Option<String>,
    r#type: Option<String>,
    scenarios_containing: Option<String>,
    scenarios_not_containing: Option<String>,
}

impl Filter {
    fn passes(&self, decision: &Decision) -> bool {
        let any = |list: &Option<String>, test: &dyn Fn(&str) -> bool| {
            list.as_deref().filter(|list| !list.is_empty()).map(|list| list.split(',').any(test))
        };
        let is = |list, own: &str| any(list, &|item| item.eq_ignore_ascii_case(own)) != Some(false);
        let in_scenario = |list| any(list, &|part| decision.scenario.contains(&part.to_lowercase()));
        is(&self.scopes, decision.scope)
            && is(&self.origins, ORIGIN)
            && is(&self.r#type, decision.r#type)
            && is(&self.value, &decision.value)
            && in_scenario(&self.scenarios_containing) != Some(false)
            && in_scenario(&self.scenarios_not_containing) != Some(true)
    }

    fn add(&self, decision: Option<Decision>, to: &mut Option<Vec<Decision>>) {
        if let Some(decision) = decision.filter(|decision| self.passes(decision)) {
            to.get_or_insert_default().push(decision);
        }
    }
}

/// An empty answer is `null`, and some bouncers compare the body with just that.
async fn decisions(
    State(site): Shared,
    headers: HeaderMap,
    Query(filter): Query<Filter>,
) -> Result<Json<Option<Vec<Decision>>>, Refusal> {
    site.bouncers.key(&headers)?;
    let find = move |site: &Site, store: &Store| {
        let (mut found, now, suspects) = (None, now(), site.bouncers.suspects(store)?);
        let suspects = suspects.until.iter().filter(|&(_, &until)| until > now);
        let Some(wanted) = filter.ip.as_ref().or(filter.range.as_ref()) else {
            store.each_in_force(|entry| {
                filter.add(Decision::ban(&entry, now), &mut found);
                Ok(())
            })?;
            suspects.for_each(|(client, until)| filter.add(Decision::captcha(client, until - now), &mut found));
            return Ok(found);
        };
        let wanted = Networks::parse_one(wanted).context("that is no address or range")?;
        let matches = |own: ipnet::IpNet| {
            if filter.contains == Some(false) { wanted.contains(&own) } else { own.contains(&wanted) }
        };
        for entry in store.overlapping(wanted)?.iter().filter(|entry| network(&entry.client).is_some_and(matches)) {
            filter.add(Decision::ban(entry, now), &mut found);
        }
        for (client, until) in suspects.filter(|(client, _)| network(client).is_some_and(matches)) {
            filter.add(Decision::captcha(client, until - now), &mut found);
        }
        Ok(found)
    };
    site.with_store(find).await.map(Json)
}

#[derive(Default, Serialize)]
struct Changes {
    deleted: Option<Vec<Decision>>,
    new: Option<Vec<Decision>>,
    /// Those whose captcha is among the new already.
    #[serde(skip)]
    replaced: HashSet<Client>,
}

impl Changes {
    /// Traefik's plugin applies `new` and then `deleted`, by address alone, so a ban's deletion would take the client's
    /// captcha with it. Returns whether there is a captcha to send in its place.
    fn replace_ban(&mut self, client: &Client, suspects: &Suspects, filter: &Filter) -> bool {
        let left = suspects.until.get(client).map(|until| until - now()).filter(|&left| left > 0);
        let Some(captcha) = left.and_then(|left| Decision::captcha(client, left)).filter(|one| filter.passes(one))
        else {
            return false;
        };
        self.replaced.insert(client.clone());
        self.new.get_or_insert_default().push(captcha);
        true
    }

    fn add_suspects(&mut self, sent: &Cursor, present: &Suspects, filter: &Filter, store: &Store) -> Result<()> {
        let now = now();
        for (client, until) in &present.until {
            let is_news = sent.has_restarted || sent.suspects.until.get(client) != Some(until);
            if *until > now && is_news && !self.replaced.contains(client) {
                filter.add(Decision::captcha(client, until - now), &mut self.new);
            }
        }
        for client in sent.suspects.until.keys().filter(|client| !present.until.contains_key(client)) {
            // Some bouncers delete by address alone, and would drop the ban that took the suspicion's place.
            if store.entry(client)?.is_none_or(|entry| !entry.is_in_force(now)) {
                filter.add(Decision::captcha(client, -1), &mut self.deleted);
            }
        }
        Ok(())
    }
}

async fn stream(
    State(site): Shared,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    method: Method,
    headers: HeaderMap,
    Query(filter): Query<Filter>,
) -> Result<Response, Refusal> {
    let bouncer = (site.bouncers.key(&headers)?, peer.ip());
    if method == Method::HEAD {
        return Ok(Json(Changes::default()).into_response());
    }
    let sent = site.bouncers.cursor(bouncer, filter.startup.as_deref() == Some("true"));
    let pull = move |site: &Site, store: &Store| {
        let (mut changes, mut bans, last, now) = (Changes::default(), sent.bans, store.last_serial()?, now());
        let suspects = site.bouncers.suspects(store)?;
        // Deletions are sent at a start too, since a bouncer's cache or firewall may have outlived it.
        while bans < last
            && let entries @ [_, ..] = &store.changes(&mut bans, 50_000)?[..]
        {
            for entry in entries {
                if entry.is_in_force(now) {
                    filter.add(Decision::ban(entry, now), &mut changes.new);
                } else if !changes.replace_ban(&entry.client, &suspects, &filter) {
                    filter.add(Decision::ban(entry, now), &mut changes.deleted);
                }
            }
        }
        changes.add_suspects(&sent, &suspects, &filter, store)?;
        Ok((serde_json::to_vec(&changes)?, Cursor { bans, suspects, has_restarted: false }))
    };
    let (answer, cursor) = site.clone().with_store(pull).await?;
    let body = body_then(answer.into(), move || site.bouncers.move_cursor(bouncer, cursor));
    Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
}

/// A body that calls `on_sent` once its connection has taken all of it, and never if the connection breaks first.
fn body_then(mut rest: Bytes, on_sent: impl FnOnce() + Send + 'static) -> Body {
    let mut on_sent = Some(on_sent);
    Body::from_stream(futures_util::stream::iter(std::iter::from_fn(move || {
        if rest.is_empty() {
            on_sent.take()?();
            return None;
        }
        Some(Ok::<_, Infallible>(rest.split_to(rest.len().min(PIECE))))
    })))
}

#[test]
fn an_ipv4_range_has_the_scope_range() {
    let decision = |prefix| Decision::new(&Client::range([198, 51, 100, 7].into(), prefix), 60).unwrap();
    assert_eq!((decision(24).scope, &decision(24).value[..]), ("Range", "198.51.100.0/24"));
    assert_eq!((decision(32).scope, &decision(32).value[..]), ("Ip", "198.51.100.7"));
}
