//! The API's routes for the cache.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::routing::{get, put};
use axum::{Json, Router};
use botbuster_edge::cache::is_under;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Refusal, Shared, Site};
use crate::state::CacheAction;
use crate::text::timestamp;

type Answer = Result<Json<Value>, Refusal>;

pub fn routes() -> Router<Arc<Site>> {
    let order = |action| move |site, prefix| order(site, prefix, action);
    Router::new()
        // GET: The 500 most wanted pages under `?prefix=` that have a copy
        // DELETE: Drops the copies under `?prefix=`
        .route("/api/v2/cache", get(list).delete(order(CacheAction::Purge)))
        // PUT: Makes `?prefix=` public
        // DELETE: Makes `?prefix=` no longer public
        .route("/api/v2/cache/public", put(order(CacheAction::Public)).delete(order(CacheAction::Private)))
}

/// A misspelt `prefix` must not purge everything.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Prefix {
    prefix: Option<String>,
}

async fn list(State(site): Shared, Query(Prefix { prefix }): Query<Prefix>) -> Answer {
    let none = || Refusal(StatusCode::NOT_FOUND, "this is no proxy with a cache".into());
    let cache = site.service.status().cache.clone().ok_or_else(none)?;
    let wanted =
        cache.view.listed.iter().filter(|page| is_under(page.target.as_bytes(), prefix.as_deref().unwrap_or("/")));
    Ok(Json(json!({
        "pages": cache.view.pages,
        "bytes": cache.view.bytes,
        "public": cache.view.public,
        "advice": Value::from_iter(cache.advice.iter().map(|one| json!({ "prefix": one.prefix, "text": one.sentence }))),
        "copies": Value::from_iter(wanted.map(|page| json!({
            "host": page.host,
            "target": page.target,
            "bytes": page.bytes,
            "fetched": timestamp(page.fetched),
            "hits": page.hits,
        }))),
    })))
}

async fn order(State(site): Shared, Query(Prefix { prefix }): Query<Prefix>, action: CacheAction) -> Answer {
    let prefix = prefix.or((action == CacheAction::Purge).then(|| "/".into()));
    let prefix = prefix.ok_or(Refusal(StatusCode::BAD_REQUEST, "give a prefix, as in ?prefix=/wiki/".into()))?;
    let (_, sentence) = site.with_store(move |_, store| store.change(|| store.order_cache(action, &prefix))).await?;
    Ok(Json(json!({ "message": sentence })))
}
