//! Takes a client's requests in turn: each is read, judged, and then answered here or passed on.

use std::sync::Arc;
use std::time::Instant;

use tokio::net::TcpStream;

use super::Proxy;
use super::client::{Client, Next};
use super::exchange::Exchange;
use super::failure::Failure;
use super::head::{self, Destination, Sender};
use super::record::Record;
use super::upload::Upload;
use crate::gate::Visit;
use crate::http1::{HeadError, RequestHead};
use crate::policy::target::bare_host;
use crate::serve::{Handler, Peer};

impl Handler for Proxy {
    async fn converse(self: Arc<Self>, mut stream: TcpStream, peer: Peer) {
        let mut client = Client::new(&mut stream, &peer);
        loop {
            let bytes = client.next_head().await;
            let next = match bytes.as_deref().map_err(|&error| error).and_then(RequestHead::parse) {
                Ok(head) => self.handle(&head, &peer, &mut client).await,
                Err(HeadError::Missing) => Next::Close,
                Err(error) => client.reply(Failure::of_request(error).reply()).await,
            };
            if next == Next::Close {
                return Box::pin(client.close()).await;
            }
        }
    }
}

impl Proxy {
    async fn handle(&self, head: &RequestHead<'_>, peer: &Peer, client: &mut Client<'_>) -> Next {
        client.wishes = head.wishes();
        let (settings, routing) = (self.gate.settings(), self.routing());
        let (sender, destination) = (Sender::of(peer, &head.headers, &settings.trusted_proxies), Destination::of(head));
        let host = bare_host(destination.as_ref().map_or("", Destination::host_name).as_bytes());
        let mut record = Record::new(&self.journal, &self.access_log, head, &sender, destination.as_ref().ok());
        let destination = match &destination {
            Ok(destination) => destination,
            Err(failure) => return client.reply(record.answered(failure.reply())).await,
        };
        let upload = match Upload::begin(head, client).await {
            Ok(upload) => upload,
            Err(failure) => return client.reply(record.answered(failure.reply())).await,
        };
        let Some(application) = routing.application(&host) else {
            return client.reply(record.answered(Failure::UnknownHost.reply())).await;
        };
        if routing.has_several_hosts {
            record.host = &host;
        }
        let (method, target) = (head.method.as_bytes(), destination.target.as_bytes());
        let mut visit = Visit::new(sender.client, settings.ipv6_prefix, method, target, &head.headers);
        (visit.host, visit.protocol) = (Some((*host).into()), Some(head.protocol().as_bytes()));
        let judged = match routing.is_observing {
            true => Ok(self.gate.observe(&visit, application.governor.as_ref())),
            false => tokio::select! {
                biased;
                judged = self.gate.judge(&visit, application.governor.as_ref(), f64::INFINITY) => judged,
                () = client.from.closed() => return Next::Close,
            },
        };
        let place = match judged {
            Ok(place) => place,
            Err(answer) => return client.reply(record.answered(self.gate.respond(&visit, answer))).await,
        };
        let (is_safe, is_websocket) = (head.is_safe(), head::asks_for_websocket(head));
        let exchange =
            Exchange { pool: &application.pool, place, record, began: Instant::now(), is_safe, is_websocket };
        exchange.run(head::for_application(head, destination, &sender), upload, client).await
    }
}
