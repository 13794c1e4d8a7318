//! The JSON API under `/api/v1`, and the routes of `/api/v2`.

use std::sync::Arc;

use anyhow::anyhow;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::{delete, get};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Refusal, Shared, Site};
use crate::incident::{Caller, IncidentExt};
use crate::render;
use crate::state::site_status::{self, SiteStatus};
use crate::state::{Entry, Suspicion};
use crate::text::{now, seconds_in, timestamp};

const INCIDENTS_GIVEN: u32 = 100;

type Answer = Result<Json<Value>, Refusal>;

pub fn routes() -> Router<Arc<Site>> {
    Router::new()
        // GET: How the site and botbuster are doing
        .route("/api/v1/status", get(status))
        // GET: A fleet's nodes, storage and warnings
        .route("/api/v1/fleet", get(fleet))
        // GET: The last 100 botnets
        .route("/api/v1/incidents", get(botnets))
        // GET: Suspects in force, newest first, by `offset` and `limit`
        .route("/api/v1/suspects", get(suspects))
        // DELETE: Lets one go
        .route("/api/v1/suspects/{*client}", delete(lift_suspicion))
        // GET: Bans in force, newest first, by `offset` and a `limit` of at most 10,000
        // POST: Adds `{"client": "203.0.113.7", "duration": "2h", "reason": "scraper"}`. Only `client` is needed.
        .route("/api/v1/bans", get(bans).post(add))
        // GET: One ban
        // DELETE: Lifts it
        .route("/api/v1/bans/{*client}", get(ban).delete(remove))
        // GET: The allowed ranges
        // POST: Adds `{"network": "192.0.2.0/24"}`
        .route("/api/v1/allowlist", get(allowlist).post(allow))
        // DELETE: Takes a range off the list
        .route("/api/v1/allowlist/{*network}", delete(disallow))
}

async fn status(State(site): Shared) -> Json<Value> {
    let status = site.service.status();
    let of_site = SiteStatus::of(&status);
    let incident = of_site.judged_incident();
    Json(json!({
        "site": site_status::public(&status),
        "version": env!("CARGO_PKG_VERSION"),
        "enforcing": !status.enforcers().is_empty(),
        "gate": status.gate.is_some(),
        "learning": status.learning,
        "log_time": status.now.map(timestamp),
        "lag_seconds": status.lag_s(),
        "lines": status.tally.lines,
        "unread_lines": status.tally.skipped,
        "clients": status.clients,
        "bans": status.bans,
        "suspects": status.suspects,
        "rules": status.rules,
        "verdict": incident.map(|incident| incident.verdict),
        "incident": incident.map(|incident| incident.id),
        "swarm": incident.is_some_and(|incident| incident.is_swarm()),
        "accounts": render::json::accounts(&status.accounts),
        "problems": status.problems(),
        "applications": Value::from_iter(status.applications.iter().map(crate::render::json::application)),
    }))
}

async fn fleet(State(site): Shared) -> Answer {
    site.service
        .status()
        .fleet
        .as_ref()
        .map(|fleet| Json(fleet.public()))
        .ok_or(not_found("this is no node of a fleet"))
}

/// In version 1 an incident is one botnet, and scripts take each for an attack.
async fn botnets(State(site): Shared) -> Answer {
    let botnets = site.with_store(|_, store| store.botnets(INCIDENTS_GIVEN)).await?;
    Ok(Json(botnets.iter().map(render::json::botnet).collect()))
}

pub async fn incidents(State(site): Shared) -> Answer {
    let public = site.with_store(|_, store| {
        let incidents = store.incidents(INCIDENTS_GIVEN, INCIDENTS_GIVEN)?;
        incidents.into_iter().map(|incident| Ok(store.recorded(incident)?.public())).collect()
    });
    Ok(Json(public.await?))
}

#[derive(Deserialize)]
struct Page {
    #[serde(default)]
    offset: u32,
    limit: Option<u32>,
}

impl Page {
    fn limit(&self) -> u32 {
        self.limit.unwrap_or(1000).min(10_000)
    }
}

async fn bans(State(site): Shared, Query(page): Query<Page>) -> Answer {
    let bans = site.with_store(move |_, store| store.page(page.offset, page.limit())).await?;
    Ok(Json(bans.iter().map(Entry::public).collect()))
}

async fn suspects(State(site): Shared, Query(page): Query<Page>) -> Answer {
    let suspects = site.with_store(move |_, store| store.suspects(page.offset, page.limit())).await?;
    Ok(Json(suspects.iter().map(Suspicion::public).collect()))
}

async fn lift_suspicion(State(site): Shared, Path(client): Path<String>) -> Answer {
    let lift = site.with_store(move |_, store| store.change(|| store.lift_suspicion(&store.resolve(&client)?)));
    lift.await?.then(|| Json(json!({ "lifted": 1 }))).ok_or(not_found("it is not a suspect"))
}

pub async fn call_crowd(State(site): Shared, Path(id): Path<u32>) -> Answer {
    site.with_store(move |_, store| store.change(|| store.call_crowd(id, Caller::Operator))).await?;
    Ok(Json(json!({})))
}

pub async fn lift_bans(State(site): Shared, Path(id): Path<u32>) -> Answer {
    Ok(Json(json!({ "lifted": site.with_store(move |_, store| store.change(|| store.pardon_incident(id))).await? })))
}

fn not_found(what: &str) -> Refusal {
    Refusal(StatusCode::NOT_FOUND, what.into())
}

async fn ban(State(site): Shared, Path(client): Path<String>) -> Answer {
    let entry = site.with_store(move |_, store| store.entry(&store.resolve(&client)?)).await?;
    entry.filter(|entry| entry.is_in_force(now())).map(|ban| Json(ban.public())).ok_or(not_found("it is not banned"))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewBan {
    client: String,
    duration: Option<String>,
    reason: Option<String>,
}

async fn add(State(site): Shared, Json(ban): Json<NewBan>) -> Answer {
    let add = site.with_store(move |_, store| {
        let client = store.resolve(&ban.client)?;
        let seconds = seconds_in(ban.duration.as_deref().unwrap_or("1h")).map_err(|why| anyhow!("duration: {why}"))?;
        store.change(|| store.ban_by_hand(&client, seconds, ban.reason.as_deref()))?;
        store.entry(&client)
    });
    Ok(Json(add.await?.as_ref().map(Entry::public).into()))
}

async fn remove(State(site): Shared, Path(client): Path<String>) -> Answer {
    let remove = site.with_store(move |_, store| store.change(|| store.unban_by_hand(&store.resolve(&client)?)));
    remove.await?.then(|| Json(json!({ "lifted": 1 }))).ok_or(not_found("it is not banned"))
}

async fn allowlist(State(site): Shared) -> Answer {
    Ok(Json(site.with_store(|_, store| store.allowlist()).await?.into()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Allowed {
    network: String,
}

async fn allow(State(site): Shared, Json(Allowed { network }): Json<Allowed>) -> Answer {
    Ok(Json(json!({ "lifted": site.with_store(move |_, store| store.change(|| store.allow(&network))).await? })))
}

async fn disallow(State(site): Shared, Path(network): Path<String>) -> Answer {
    let removed = site.with_store(move |_, store| store.change(|| store.disallow(&network))).await?;
    removed.then(|| Json(json!({}))).ok_or(not_found("it is not on the allowlist"))
}
