//! The dashboard. Its routes serve its own script, and are no part of the API.

mod actions;
mod cache;
mod caveats;
mod history;
mod incident;
mod live;
mod outcomes;
mod questions;
mod rules;
mod strain;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::Result;
use askama::Template;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::Html;
use axum::routing::{get, post};
use axum::{Json, Router};

use super::{Refusal, Shared, Site};
use crate::render::{Explanation, pages};
use crate::state::{self, Store};
use actions::{Order, Outcome};
use live::{Live, live};

const SCRIPT: &str = include_str!("../../../templates/dashboard.js");

pub fn routes() -> Router<Arc<Site>> {
    Router::new()
        .route("/", get(|site| draw(site, |site, store| Ok(Dashboard { live: live(site, store)? }))))
        .route("/parts/live", get(|site| draw(site, live)))
        .route("/parts/history", get(|site| draw(site, history)))
        .route(
            "/parts/client",
            get(|site, Query(LookUp { address })| draw(site, move |site, store| look_up(site, store, address.trim()))),
        )
        .route("/incidents/{id}", get(incident))
        .route("/change", post(change))
        .route("/style.css", get(([(CONTENT_TYPE, "text/css")], pages::STYLE)))
        .route("/dashboard.js", get(([(CONTENT_TYPE, "text/javascript")], SCRIPT)))
}

async fn draw<T: Template>(
    State(site): Shared,
    make: impl FnOnce(&Site, &Store) -> Result<T> + Send + 'static,
) -> Result<Html<String>, Refusal> {
    site.with_store(|site, store| Ok(Html(make(site, store)?.render()?))).await
}

fn history(site: &Site, store: &Store) -> Result<history::History> {
    let status = site.service.status().clone();
    history::history(store, &status)
}

fn look_up(site: &Site, store: &Store, address: &str) -> Result<Explanation> {
    let mut explanation = state::explain(store, address)?;
    explanation.caveat = caveats::of_a_ban(&site.service.status()).filter(|_| explanation.banned);
    Ok(explanation)
}

async fn incident(State(site): Shared, Path(id): Path<String>) -> Result<(StatusCode, Html<String>), Refusal> {
    site.with_store(move |site, store| {
        let status = site.service.status().clone();
        Ok(match id.parse().ok().map(|id| incident::page(store, id, &status)).transpose()?.flatten() {
            Some(page) => (StatusCode::OK, Html(page.render()?)),
            None => (StatusCode::NOT_FOUND, Html(NoIncident.render()?)),
        })
    })
    .await
}

async fn change(State(site): Shared, Json(order): Json<Order>) -> Result<Json<Outcome>, Refusal> {
    let status = site.service.status().clone();
    site.with_store(move |site, store| {
        let outcome = actions::take(store, &status, &order)?;
        if order.changes_the_config() && matches!(outcome, Outcome::Done(_)) {
            site.service.wants_reload.store(true, Ordering::Relaxed);
        }
        Ok(Json(outcome))
    })
    .await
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
#[template(path = "no_incident.html")]
struct NoIncident;
