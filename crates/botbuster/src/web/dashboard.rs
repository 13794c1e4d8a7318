//! The dashboard. Its routes serve its own script, and are no part of the API.

use std::cmp::Reverse;
use std::sync::Arc;

use anyhow::{Context, Result};
use askama::Template;
use axum::Router;
use axum::extract::{Path, Query, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::Html;
use axum::routing::get;

use super::{Refusal, Shared, Site};
use crate::explain::Explanation;
use crate::incident::Incident;
use crate::pages::{self, BotnetPart, Chart, Facts};
use crate::store::{Entry, Store};
use crate::text::{self, counted, grouped};
use crate::watch::Role;

const SCRIPT: &str = include_str!("../../templates/dashboard.js");
const INCIDENTS_SHOWN: u32 = 20;
const BANS_SHOWN: u32 = 10;

pub fn routes() -> Router<Arc<Site>> {
    Router::new()
        .route("/", get(|site| draw(site, |site, store| Ok(Dashboard { live: live(site, store)? }))))
        .route("/parts/live", get(|site| draw(site, live)))
        .route("/parts/history", get(|site| draw(site, history)))
        .route(
            "/parts/client",
            get(|site, Query(LookUp { address })| draw(site, move |_, store| Explanation::from_state(store, &address))),
        )
        .route("/incidents/{id}", get(|site, Path(id)| draw(site, move |_, store| incident(store, id))))
        .route("/style.css", get(([(CONTENT_TYPE, "text/css")], pages::STYLE)))
        .route("/dashboard.js", get(([(CONTENT_TYPE, "text/javascript")], SCRIPT)))
}

async fn draw<T: Template>(
    State(site): Shared,
    make: impl FnOnce(&Site, &Store) -> Result<T> + Send + 'static,
) -> Result<Html<String>, Refusal> {
    site.with_store(|site, store| Ok(Html(make(site, store)?.render()?))).await
}

#[derive(serde::Deserialize)]
struct LookUp {
    address: String,
}

#[derive(Template)]
#[template(path = "dashboard.html")]
struct Dashboard {
    live: Live,
}

#[derive(Template)]
#[template(path = "live.html")]
struct Live {
    attacked: bool,
    verdict: String,
    mode: String,
    problems: Vec<String>,
    facts: Facts,
    chart: Option<Chart>,
}

fn live(site: &Site, store: &Store) -> Result<Live> {
    let (status, mut incidents) = (site.board.status().clone(), store.incidents(u32::MAX, INCIDENTS_SHOWN)?);
    incidents.sort_by_key(|incident| Reverse(incident.clients));
    let verdict = match (status.botnets, status.now) {
        _ if status.role == Role::Ship => {
            "This server ships its requests. The workers' dashboards show any attack.".into()
        }
        (0, None) => "Waiting for the first requests.".into(),
        (0, _) if let Some(swarm) = &status.swarm => swarm.clone(),
        (0, _) => "No botnet is attacking.".into(),
        (count, _) => format!("Under attack by {}.", counted(count, "botnet")),
    };
    let learning = if status.learning {
        " It is still learning the site’s normal traffic, and until then is slower to ban."
    } else {
        ""
    };
    let state = match (status.learning && status.botnets == 0, status.enforced_by.is_empty()) {
        (true, _) => "Learning",
        (false, true) => "Observing",
        (false, false) => "Enforcing",
    };
    // The present bucket is not full, and would look like a drop.
    let period =
        status.traffic.buckets.first().zip(status.now).map(|(first, now)| first.0..now - now % status.traffic.width);
    Ok(Live {
        attacked: status.botnets > 0 || status.swarm.is_some(),
        verdict,
        mode: format!("botbuster is {}.{learning}", status.mode()),
        problems: status.problems(),
        facts: Facts(vec![
            ("State", state.into()),
            ("Bans in force", grouped(status.bans)),
            ("Recent clients", grouped(status.clients)),
            ("Lag", format!("{:.0} s", status.lag_s())),
            ("Lines read", grouped(status.tally.lines)),
            ("Unreadable lines", grouped(status.tally.skipped)),
        ]),
        chart: period.map(|period| pages::traffic(&status.traffic, &incidents, period, status.enforced_by.is_empty())),
    })
}

#[derive(Template)]
#[template(path = "history.html")]
struct History {
    incidents: Vec<Incident>,
    bans: Vec<Entry>,
}

fn history(_: &Site, store: &Store) -> Result<History> {
    Ok(History { incidents: store.incidents(u32::MAX, INCIDENTS_SHOWN)?, bans: store.page(0, BANS_SHOWN)? })
}

#[derive(Template)]
#[template(path = "incident.html")]
struct IncidentPage {
    id: u32,
    botnet: BotnetPart,
}

fn incident(store: &Store, id: u32) -> Result<IncidentPage> {
    let incident =
        store.incidents(id, 1)?.pop().filter(|incident| incident.id == id).context("there is no such incident")?;
    Ok(IncidentPage { id, botnet: (&incident).into() })
}
