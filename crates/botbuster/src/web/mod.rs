//! The HTTP side of `watch`.

mod api;
mod cache;
mod crowdsec;
mod dashboard;
mod guard;
mod metrics;
mod rules;
mod server;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Json, Router, middleware};
use parking_lot::Mutex;

use crate::state::{Service, Store};

pub use server::{Dashboard, Server};

pub struct Settings {
    pub address: SocketAddr,
    /// Whether `watch` fails if it cannot listen there.
    pub is_required: bool,
    pub crowdsec_keys: Vec<String>,
    pub captcha_suspects: bool,
}

struct Site {
    store: Mutex<Store>,
    service: Arc<Service>,
    token: String,
    bouncers: crowdsec::Bouncers,
}

type Shared = axum::extract::State<Arc<Site>>;

/// An answer that is not a success, with its reason.
struct Refusal(StatusCode, String);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self(status, message) = self;
        (status, Json(serde_json::json!({ "message": message }))).into_response()
    }
}

impl Site {
    /// Runs `work` where it may block. Whatever fails outside the database is the request's fault.
    async fn with_store<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Self, &Store) -> Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let done = tokio::task::spawn_blocking(move || work(&self, &self.store.lock()));
        done.await.unwrap_or_else(|panic| Err(panic.into())).map_err(|error| {
            let ours = error.is::<rusqlite::Error>() || error.is::<tokio::task::JoinError>();
            Refusal(
                if ours { StatusCode::INTERNAL_SERVER_ERROR } else { StatusCode::BAD_REQUEST },
                format!("{error:#}"),
            )
        })
    }
}

pub fn token_file(folder: &Path) -> PathBuf {
    folder.join("token")
}

/// The dashboard, the metrics and the APIs. docs/reference.md is made from the comment above each route of an API.
pub fn routes(settings: Settings, folder: &Path, store: Store, service: Arc<Service>) -> Result<Router> {
    let (Settings { crowdsec_keys, captcha_suspects, .. }, token_file) = (settings, token_file(folder));
    let token =
        guard::token(&token_file).with_context(|| format!("cannot keep the token in {}", token_file.display()))?;
    let site = Arc::new(Site {
        store: Mutex::new(store),
        service,
        token,
        bouncers: crowdsec::Bouncers::new(crowdsec_keys, captcha_suspects),
    });
    let routes = dashboard::routes()
        // GET: The metrics, for Prometheus
        .route("/metrics", get(metrics::metrics))
        // GET: 200, or 503 while the site is not protected
        .route("/health", get(metrics::health))
        .merge(api::routes())
        .merge(rules::routes())
        .merge(cache::routes())
        // GET: The last 100 crowds and strains, and the last 100 other incidents, newest first
        .route("/api/v2/incidents", get(api::incidents))
        // POST: Calls an open incident a crowd
        .route("/api/v2/incidents/{id}/crowd", post(api::call_crowd))
        // DELETE: Lifts its bans, and gives their number as `lifted`
        .route("/api/v2/incidents/{id}/bans", delete(api::lift_bans))
        .layer(middleware::from_fn_with_state(site.clone(), guard::guard))
        .merge(crowdsec::routes())
        .with_state(site);
    Ok(routes)
}
