//! Speaks HTTP/1 on one connection, through hyper.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::header::CONNECTION;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Version};
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::connection::{Connection, Phase};
use super::service::Service;
use super::stream::Socket;
use crate::http::{Body, BoxError};

/// The rest of a refused request is read for this long, since a browser shows no response until it has sent it all.
const LINGER_TIME: Duration = Duration::from_secs(30);
/// What hyper may hold for one connection, in each direction.
const BUFFER_BYTES: usize = 128 << 10;

pub async fn serve<S: Service>(stream: impl Socket, connection: Arc<Connection>, service: Arc<S>) {
    let respond = service_fn(|request: Request<Incoming>| {
        let (service, connection) = (service.clone(), connection.clone());
        connection.enter(Phase::Responding);
        // Boxed, so that an idle connection does not hold room for it.
        Box::pin(async move {
            let version = request.version();
            let mut response = service.respond(request, connection.clone()).await;
            // Otherwise hyper would add `keep-alive` for an HTTP/1.0 client that has asked for it.
            if version == Version::HTTP_10 && response.headers().contains_key(CONNECTION) {
                *response.version_mut() = version;
            }
            Ok::<_, Infallible>(response.map(|body| IdleAfter { body, connection }))
        })
    });
    let mut http = {
        let mut builder = http1::Builder::new();
        S::configure(builder.title_case_headers(true).max_buf_size(BUFFER_BYTES));
        builder.serve_connection(TokioIo::new(stream), respond).with_upgrades()
    };
    // An error is the client's own: it has hung up, or hyper has told it what was wrong with its request.
    tokio::select! {
        biased;
        _ = &mut http => {}
        () = connection.until_stopping() => {
            Pin::new(&mut http).graceful_shutdown();
            _ = (&mut http).await;
        }
    }
    // After an upgrade, the socket belongs to a tunnel.
    let Some(mut stream) = http.into_parts().map(|parts| parts.io.into_inner()) else { return };
    // Closing a socket that has unread bytes resets it, and the client then loses its response.
    connection.enter(Phase::Lingering);
    let linger = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    _ = Box::pin(timeout(LINGER_TIME, linger)).await;
}

/// A response's body, at whose end the connection is idle.
struct IdleAfter {
    body: Body,
    connection: Arc<Connection>,
}

impl hyper::body::Body for IdleAfter {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for IdleAfter {
    fn drop(&mut self) {
        self.connection.enter(Phase::Idle);
    }
}
