//! What a listener needs of whoever answers its requests.

use std::net::IpAddr;
use std::sync::Arc;

use botbuster_core::Client;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;

use super::connection::Connection;
use crate::http::Response;

pub trait Service: Send + Sync + 'static {
    /// Sets its limits on the headers of HTTP/1, and how strictly they are read.
    fn configure(builder: &mut http1::Builder);

    /// Whether each connection from `peer` begins with a header of the PROXY protocol.
    fn is_load_balancer(&self, _peer: IpAddr) -> bool {
        false
    }

    /// Whether `peer` is a CDN or the like, whose connections carry the requests of many clients at once.
    fn is_for_many_clients(&self, _peer: IpAddr) -> bool {
        false
    }

    /// The client whose share a connection from `peer` counts against. `None` if it has no share, or speaks for others.
    fn client_at(&self, _peer: IpAddr) -> Option<Client> {
        None
    }

    /// The streams and tunnels of a banned client are closed.
    fn is_banned(&self, _client: &Client) -> bool {
        false
    }

    /// The future is dropped if the client hangs up.
    fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
        connection: Arc<Connection>,
    ) -> impl Future<Output = Response> + Send;
}
