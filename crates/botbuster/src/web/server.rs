//! The listener's handler, which outlasts reloads. It answers the gate itself, and hands all else to the dashboard's
//! own thread, so that no page can keep the gate waiting.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::ConnectInfo;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use botbuster_edge::BoxError;
use botbuster_edge::forward_auth::ForwardAuth;
use botbuster_edge::listen::{Connection, Phase, Service};
use http_body_util::BodyExt;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use parking_lot::RwLock;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tower::ServiceExt;

use super::{guard, metrics};
use crate::state::Status;
use crate::text::warn_once;

/// A recipe sends up to 32 KiB of headers, with the target in one more.
const MAX_HEADER_BYTES: usize = 80 << 10;
/// A browser sends about 20. nginx turns a refusal by the gate into an error of its own, so this takes far more.
const MAX_HEADERS: usize = 1024;
/// How long a request waits for a reload to end.
const RELOAD_TIME: Duration = Duration::from_secs(20);
/// For a request's body. The API's are a few short fields.
const BODY_TIME: Duration = Duration::from_secs(10);
const MAX_BODY_BYTES: usize = 64 << 10;

#[derive(Clone, Default)]
pub enum Dashboard {
    #[default]
    Starting,
    /// Its routes, and where they run.
    Running(Router, Handle),
    /// With what is still known, and the cause among its problems.
    Failed(Arc<Status>),
}

#[derive(Default)]
pub struct Server {
    gate: RwLock<Option<Arc<ForwardAuth>>>,
    dashboard: watch::Sender<Dashboard>,
}

impl Service for Server {
    fn configure(builder: &mut http1::Builder) {
        // A header that is not valid is dropped, and the request is taken: a refusal would be an error to nginx.
        builder.max_header_size(MAX_HEADER_BYTES).max_headers(MAX_HEADERS).ignore_invalid_headers(true);
    }

    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
        connection: Arc<Connection>,
    ) -> botbuster_edge::Response {
        let (head, body) = request.into_parts();
        if !ForwardAuth::has_route(head.uri.path()) {
            let response = Box::pin(self.ask_dashboard(head, body, &connection)).await;
            return response.map(|body| body.map_err(BoxError::from).boxed_unsync());
        }
        let Some(gate) = self.gate.read().clone() else {
            // A web server would take a 404 for a refusal of everyone.
            warn_once("a web server asks the gate, which is off and lets everyone by: turn it on with --gate".into());
            return ForwardAuth::let_by();
        };
        gate.respond(&head, &connection).await
    }
}

impl Server {
    pub fn set_gate(&self, gate: Option<ForwardAuth>) {
        *self.gate.write() = gate.map(Arc::new);
    }

    pub fn set_dashboard(&self, dashboard: Dashboard) {
        self.dashboard.send_replace(dashboard);
    }

    async fn dashboard(&self) -> Dashboard {
        let mut changes = self.dashboard.subscribe();
        _ = tokio::time::timeout(RELOAD_TIME, changes.wait_for(|now| !matches!(now, Dashboard::Starting))).await;
        self.dashboard.borrow().clone()
    }

    async fn ask_dashboard(&self, mut head: Parts, body: Incoming, connection: &Connection) -> Response {
        connection.enter(Phase::Upload);
        let body = tokio::time::timeout(BODY_TIME, axum::body::to_bytes(Body::new(body), MAX_BODY_BYTES)).await;
        connection.enter(Phase::Responding);
        let Ok(Ok(body)) = body else {
            return (StatusCode::PAYLOAD_TOO_LARGE, "the body is too long, or too slow\n").into_response();
        };
        let problem = match self.dashboard().await {
            Dashboard::Running(routes, runtime) => {
                head.extensions.insert(ConnectInfo(connection.peer));
                match runtime.spawn(routes.oneshot(Request::from_parts(head, Body::from(body)))).await {
                    Ok(Ok(response)) => return response,
                    _ => "it was restarted during this request".into(),
                }
            }
            Dashboard::Starting => "it is still starting".into(),
            // The token cannot be checked, and the cause may name files.
            Dashboard::Failed(status) if guard::is_local(connection.peer, &head.headers) => match head.uri.path() {
                "/metrics" => return metrics::render(Status::clone(&status), Default::default()),
                _ => status.problems().join(". "),
            },
            Dashboard::Failed(_) => "the detector has stopped, and its log says why".into(),
        };
        (StatusCode::SERVICE_UNAVAILABLE, Json(serde_json::json!({ "status": "failing", "problems": [problem] })))
            .into_response()
    }
}
