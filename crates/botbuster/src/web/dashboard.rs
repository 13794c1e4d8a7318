//! The dashboard. Its routes serve its own script, and are no part of the API.

use std::cmp::Reverse;
use std::sync::Arc;

use anyhow::{Result, ensure};
use askama::Template;
use axum::Router;
use axum::extract::{Path, Query, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::Html;
use axum::routing::get;
use botbuster_core::detector::Verdict;

use super::live::{Live, live};
use super::{Refusal, Shared, Site};
use crate::incident::{Botnet, Incident};
use crate::render::pages::{self, BotnetPart, StoryPart};
use crate::render::words;
use crate::state::{self, Entry, Store, Suspicion};
use crate::text::{self, counted};

const SCRIPT: &str = include_str!("../../templates/dashboard.js");
const INCIDENTS_SHOWN: u32 = 20;
const CROWDS_SHOWN: u32 = 5;
const BOTNETS_SHOWN: usize = 12;
const CLIENTS_SHOWN: u32 = 10;

pub fn routes() -> Router<Arc<Site>> {
    Router::new()
        .route("/", get(|site| draw(site, |site, store| Ok(Dashboard { live: live(site, store)? }))))
        .route("/parts/live", get(|site| draw(site, live)))
        .route("/parts/history", get(|site| draw(site, history)))
        .route(
            "/parts/client",
            get(|site, Query(LookUp { address })| draw(site, move |_, store| state::explain(store, &address))),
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
#[template(path = "history.html")]
struct History {
    incidents: Vec<Row>,
    bans: Vec<Entry>,
    suspects: Vec<Suspicion>,
}

/// One line of the table of incidents.
struct Row {
    id: u32,
    kind: &'static str,
    onset: i64,
    /// How long it lasted, once it has ended.
    seconds: Option<i64>,
    answers: String,
}

fn history(_: &Site, store: &Store) -> Result<History> {
    let incidents = store.incidents(INCIDENTS_SHOWN, CROWDS_SHOWN)?;
    let of_incident = |incident: &Incident| Row {
        id: incident.id,
        kind: words::kind(incident),
        onset: incident.onset,
        seconds: incident.ended.then_some(incident.last_seen - incident.onset),
        answers: words::answers(incident),
    };
    // A state of version 1 has botnets that belong to no incident.
    let is_alone = |botnet: &&Botnet| incidents.iter().all(|incident| !incident.botnets.contains(&botnet.id));
    let of_botnet = |botnet: &Botnet| Row {
        id: botnet.id,
        kind: words::verdict(Verdict::Attack),
        onset: botnet.onset,
        seconds: botnet.ended.then_some(botnet.last_seen - botnet.onset),
        answers: counted(botnet.clients, "ban"),
    };
    let mut rows: Vec<Row> = incidents.iter().map(of_incident).collect();
    rows.extend(store.botnets(INCIDENTS_SHOWN)?.iter().filter(is_alone).map(of_botnet));
    rows.sort_by_key(|row| Reverse(row.id));
    rows.dedup_by_key(|row| row.id);
    Ok(History { incidents: rows, bans: store.page(0, CLIENTS_SHOWN)?, suspects: store.suspects(0, CLIENTS_SHOWN)? })
}

#[derive(Template)]
#[template(path = "incident.html")]
struct IncidentPage {
    id: u32,
    story: Option<StoryPart>,
    botnets: Vec<BotnetPart>,
}

/// `id` is an incident's number, or a botnet's.
fn incident(store: &Store, id: u32) -> Result<IncidentPage> {
    let (incident, mut botnets) = (store.incident(id)?, Vec::new());
    for &botnet in incident.as_ref().map_or(&[id][..], |incident| &incident.botnets).iter().take(BOTNETS_SHOWN) {
        botnets.extend(store.botnet(botnet)?.as_ref().map(BotnetPart::from));
    }
    ensure!(incident.is_some() || !botnets.is_empty(), "there is no such incident");
    Ok(IncidentPage { id, story: incident.as_ref().map(StoryPart::from), botnets })
}
