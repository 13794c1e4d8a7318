//! One connection to the dashboard, the API or the gate, which hyper serves.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::{Body, Bytes};
use hyper::body::{Frame, SizeHint};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::server::Server;
use crate::serve::{Activity, Handler, Peer, Phase, Watched};

/// A recipe's longest head is 32 KiB of headers, with the target in one more.
const MAX_HEAD_BYTES: usize = 80 << 10;
/// A browser sends about 20. nginx turns a refusal by the gate into an error of its own, so this takes far more.
const MAX_HEADERS: usize = 1024;

impl Handler for Server {
    async fn converse(self: Arc<Self>, stream: TcpStream, peer: Peer) {
        let activity = peer.activity.clone();
        let stream = TokioIo::new(Watched::new(stream, activity.clone()));
        let service = hyper::service::service_fn(move |request| {
            let (server, peer) = (self.clone(), peer.clone());
            peer.activity.enter(Phase::Answering);
            // Boxed, so that an idle connection does not hold room for it.
            Box::pin(async move {
                let activity = peer.activity.clone();
                Ok::<_, Infallible>(server.handle(request, peer).await.map(|body| Answering { body, activity }))
            })
        });
        let mut builder = http1::Builder::new();
        builder.max_buf_size(MAX_HEAD_BYTES).max_headers(MAX_HEADERS).title_case_headers(true);
        // For the same reason, a header that is not valid is dropped, and the request is taken.
        builder.ignore_invalid_headers(true);
        let mut connection = pin!(builder.serve_connection(stream, service));
        tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            () = activity.stopping() => connection.as_mut().graceful_shutdown(),
        }
        _ = connection.await;
    }
}

/// An answer's body, at whose end the connection is idle.
struct Answering {
    body: Body,
    activity: Arc<Activity>,
}

impl hyper::body::Body for Answering {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Answering {
    fn drop(&mut self) {
        self.activity.enter(Phase::Idle);
    }
}
