//! What comes before a connection's first request: a load balancer's PROXY header, and the TLS handshake.

use std::net::SocketAddr;
use std::sync::Arc;

use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Handle;
use tracing::warn;

use super::connection::Connection;
use super::connections::Connections;
use super::service::Service;
use super::stream::{Socket, Watched};
use super::{http1, http2};
use crate::clock::seconds;
use crate::occasional::Occasional;
use crate::tls::{HTTP_2, Hello, HelloReader, Tls};

/// Most have under 60 bytes, and a cloud's with its additions a few hundred.
const MAX_PROXY_HEADER_BYTES: usize = 4 << 10;
/// Room for a browser's ClientHello.
const READ_BYTES: usize = 2 << 10;
const NOT_PLAIN: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\nThis port speaks HTTPS, and not plain HTTP.\n";

/// One port of a listener.
pub struct Entrance<S> {
    pub connections: Arc<Connections>,
    pub service: Arc<S>,
    pub tls: Option<Arc<Tls>>,
}

impl<S: Service> Entrance<S> {
    /// Serves `socket` on `thread`, or closes it if there is no room.
    pub fn take(self: &Arc<Self>, socket: impl Socket, peer: SocketAddr, thread: &Handle) {
        if !self.service.is_load_balancer(peer.ip().to_canonical()) {
            self.serve(socket, Vec::new(), peer, thread);
        } else if let Some(unnamed) = self.connections.add(peer, None) {
            unnamed.spawn(thread, self.clone().serve_for_load_balancer(socket, unnamed.clone()));
        }
    }

    async fn serve_for_load_balancer(self: Arc<Self>, mut socket: impl Socket, unnamed: Arc<Connection>) {
        let (mut start, config) = (Vec::new(), ParseConfig { include_tlvs: false, ..ParseConfig::default() });
        while read_more(&mut socket, &mut start).await {
            match ProxyHeader::parse(&start, config) {
                Ok((header, length)) => {
                    // A balancer's own health check names no client.
                    let peer = header.proxied_address().map_or(unnamed.peer, |named| named.source);
                    drop(unnamed);
                    return self.serve(socket, start.split_off(length), peer, &Handle::current());
                }
                Err(proxy_header::Error::BufferTooShort) if start.len() < MAX_PROXY_HEADER_BYTES => {}
                Err(_) => {
                    static WARNING: Occasional = Occasional::new();
                    let peer = unnamed.peer_ip();
                    return WARNING.run(|| {
                        warn!("{peer} sends no PROXY header, so it is refused: set it to, or take it out of --proxy-protocol")
                    });
                }
            }
        }
    }

    /// `start` has been read from `socket` already.
    fn serve(self: &Arc<Self>, socket: impl Socket, start: Vec<u8>, peer: SocketAddr, thread: &Handle) {
        let Some(connection) = self.connections.add(peer, self.service.client_at(peer.ip().to_canonical())) else {
            return;
        };
        let socket = Watched::new(socket, connection.clone());
        match self.tls.clone() {
            Some(tls) => connection.spawn(thread, self.clone().serve_tls(tls, socket, start, connection.clone())),
            None => {
                connection.spawn(thread, http1::serve(socket.after(start), connection.clone(), self.service.clone()))
            }
        }
    }

    async fn serve_tls(
        self: Arc<Self>,
        tls: Arc<Tls>,
        mut socket: Watched<impl Socket>,
        mut start: Vec<u8>,
        connection: Arc<Connection>,
    ) {
        let mut reader = HelloReader::default();
        let ja4 = loop {
            match reader.read(&start) {
                Hello::Whole(ja4) => break ja4,
                Hello::Unfinished if read_more(&mut socket, &mut start).await => {}
                Hello::Invalid if start[0].is_ascii_uppercase() => {
                    _ = socket.write_all(NOT_PLAIN).await;
                    return;
                }
                _ => return,
            }
        };
        drop(reader);
        let client = connection.holder();
        let is_banned = client.as_ref().is_some_and(|client| self.service.is_banned(client));
        if client.is_some_and(|client| !tls.budgets.take(client, ja4, is_banned, seconds())) {
            return self.connections.note_flood(is_banned);
        }
        // Each step is boxed, so that a connection holds room only for the one that it is at.
        let Ok(stream) = Box::pin(tls.acceptor.accept(socket.after(start))).await else { return };
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(HTTP_2);
        connection.end_handshake(ja4, is_http2);
        let service = self.service.clone();
        if is_http2 {
            Box::pin(http2::serve(stream, connection, self.connections.clone(), service, is_banned)).await;
        } else {
            Box::pin(http1::serve(stream, connection, service)).await;
        }
    }
}

/// Returns whether any bytes came.
async fn read_more(socket: &mut impl Socket, bytes: &mut Vec<u8>) -> bool {
    if bytes.len() == bytes.capacity() {
        bytes.reserve(READ_BYTES);
    }
    socket.read_buf(bytes).await.is_ok_and(|count| count > 0)
}
