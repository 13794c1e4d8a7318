//! A WebSocket or another protocol, once the application has agreed to it.

use std::future::poll_fn;

use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::copy_bidirectional;
use tokio::runtime::Handle;

use super::headers;
use super::replica::Link;
use crate::http::{Body, Response};
use crate::listen::Connection;
use crate::pages::Failure;

/// Returns the application's 101, for the client. Bytes pass freely once hyper has sent that.
pub fn open(
    mut response: hyper::Response<Incoming>,
    mut link: Box<Link>,
    client: OnUpgrade,
    connection: &Connection,
) -> Result<Response, Failure> {
    let protocol = headers::upgrade(response.headers()).ok_or(Failure::BadResponse)?;
    if !connection.become_tunnel() {
        return Err(Failure::TooManyTunnels);
    }
    let application = hyper::upgrade::on(&mut response);
    connection.spawn(&Handle::current(), async move {
        poll_fn(|cx| link.drive(cx)).await;
        drop(link);
        if let (Ok(client), Ok(application)) = (client.await, application.await) {
            _ = copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(application)).await;
        }
    });
    headers::remove_hop_by_hop(response.headers_mut());
    headers::add_upgrade(response.headers_mut(), protocol);
    Ok(response.map(|_| Body::default()))
}
