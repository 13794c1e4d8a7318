//! The listener's handler, which outlasts reloads. It answers the gate itself, and hands all else to the dashboard's
//! own thread, so that no page can keep the gate waiting.

use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use axum::body::Body;
use axum::extract::ConnectInfo;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use hyper::Request;
use hyper::body::Incoming;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tower::ServiceExt;

use super::gate::{self, Asked};
use super::guard;
use crate::serve::{Peer, Phase};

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
    /// With the cause.
    Failed(String),
}

#[derive(Default)]
pub struct Server {
    gate: RwLock<Option<Asked>>,
    dashboard: watch::Sender<Dashboard>,
}

impl Server {
    pub fn set_gate(&self, gate: Option<Asked>) {
        *self.gate.write().unwrap_or_else(PoisonError::into_inner) = gate;
    }

    pub fn set_dashboard(&self, dashboard: Dashboard) {
        self.dashboard.send_replace(dashboard);
    }

    async fn dashboard(&self) -> Dashboard {
        let mut changes = self.dashboard.subscribe();
        _ = tokio::time::timeout(RELOAD_TIME, changes.wait_for(|now| !matches!(now, Dashboard::Starting))).await;
        self.dashboard.borrow().clone()
    }

    pub(super) async fn handle(&self, request: Request<Incoming>, peer: Peer) -> Response {
        let ((mut head, body), asked) =
            (request.into_parts(), self.gate.read().unwrap_or_else(PoisonError::into_inner).clone());
        if let Some(answer) = gate::answer(asked.as_ref(), &head, &peer).await {
            return answer;
        }
        peer.activity.enter(Phase::Upload);
        let body = tokio::time::timeout(BODY_TIME, axum::body::to_bytes(Body::new(body), MAX_BODY_BYTES)).await;
        peer.activity.enter(Phase::Answering);
        let Ok(Ok(body)) = body else {
            return (StatusCode::PAYLOAD_TOO_LARGE, "the body is too long, or too slow\n").into_response();
        };
        let problem = match self.dashboard().await {
            Dashboard::Running(routes, runtime) => {
                head.extensions.insert(ConnectInfo(peer.address));
                match runtime.spawn(routes.oneshot(Request::from_parts(head, Body::from(body)))).await {
                    Ok(Ok(response)) => return response,
                    _ => "it was restarted during this request".into(),
                }
            }
            Dashboard::Starting => "it is still starting".into(),
            // The token cannot be checked, and the cause may name files.
            Dashboard::Failed(cause) if guard::is_local(peer.address, &head.headers) => cause,
            Dashboard::Failed(_) => "the detector has stopped, and its log says why".into(),
        };
        (StatusCode::SERVICE_UNAVAILABLE, Json(serde_json::json!({ "status": "failing", "problems": [problem] })))
            .into_response()
    }
}
