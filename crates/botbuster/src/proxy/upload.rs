//! A request's body. A small one is read before the application hears of the request, and any other is streamed.

use std::io;
use std::time::Duration;

use tokio::time::timeout;

use super::client::{Client, FromClient};
use super::failure::Failure;
use super::pool::{ANSWER_TIME, ToApplication};
use crate::http1::{Body, Framing, Message, RequestHead};
use crate::serve::{Activity, Phase};

/// A body is small if it comes whole within this many bytes and this time.
const SMALL_BYTES: usize = 64 << 10;
const SMALL_TIME: Duration = Duration::from_secs(1);
/// The longest pause within a body.
const PAUSE: Duration = Duration::from_secs(60);
const BROKEN: Failure = Failure::BadRequest("The request's body is broken, or came too slowly.");

pub struct Upload {
    body: Body,
    /// What has been read.
    start: Vec<u8>,
    /// What has been read since, and has yet to be sent.
    rest: Message,
    /// The client sends nothing until it is told to.
    pub awaits_continue: bool,
    /// An empty body is given a length too, where the client gave one or the application may insist on one.
    needs_length: bool,
}

impl Upload {
    pub async fn begin(head: &RequestHead<'_>, client: &mut Client<'_>) -> Result<Self, Failure> {
        let body = Body::new(head.framing().map_err(Failure::of_request)?);
        let awaits_continue = !body.has_ended() && !head.is_http_10 && head.headers.has_item("expect", "100-continue");
        let needs_length = head.headers.has("content-length") || !head.is_safe();
        let mut upload = Self { body, start: Vec::new(), rest: Message::default(), awaits_continue, needs_length };
        if !upload.is_whole() && !awaits_continue {
            let read = Box::pin(timeout(SMALL_TIME, upload.read_start(client))).await;
            client.activity.enter(Phase::Answering);
            read.unwrap_or(Ok(())).map_err(|_| BROKEN)?;
        }
        client.is_sending = !upload.is_whole();
        Ok(upload)
    }

    async fn read_start(&mut self, client: &mut Client<'_>) -> io::Result<()> {
        loop {
            while let Some(piece) = self.body.take(&mut client.from.received)? {
                self.start.extend_from_slice(&piece);
            }
            if self.is_whole() || self.start.len() > SMALL_BYTES {
                return Ok(());
            }
            self.receive(&mut client.from, client.activity).await?;
        }
    }

    async fn receive(&mut self, client: &mut FromClient<'_>, activity: &Activity) -> io::Result<()> {
        activity.enter(Phase::Upload);
        let has_more = timeout(PAUSE, client.receive()).await;
        activity.enter(Phase::Answering);
        if has_more?? { Ok(()) } else { self.body.close() }
    }

    pub fn is_whole(&self) -> bool {
        self.body.has_ended()
    }

    /// Ends the head of `request`, and adds what has been read.
    pub fn add_to(&mut self, request: &mut Message) {
        let start = std::mem::take(&mut self.start);
        let framing = if self.is_whole() { Framing::Length(start.len() as u64) } else { self.body.framing };
        if self.needs_length || framing != Framing::Length(0) {
            request.add_framing(framing);
        }
        if self.awaits_continue {
            request.add_header("Expect", "100-continue");
        }
        request.end_head();
        request.add_body(&start, framing);
    }

    /// Passes on the rest. It can be given up, and called again to go on.
    ///
    /// It never ends if the application closes its side, since the answer then says why.
    pub async fn stream(
        &mut self,
        client: &mut FromClient<'_>,
        activity: &Activity,
        application: &mut ToApplication,
    ) -> Result<(), Failure> {
        loop {
            self.take(client).map_err(|_| BROKEN)?;
            match timeout(ANSWER_TIME, self.rest.send(application)).await.map_err(|_| Failure::NoAnswer)? {
                Ok(()) if self.is_whole() => return Ok(()),
                Ok(()) => self.receive(client, activity).await.map_err(|_| BROKEN)?,
                Err(_) => std::future::pending().await,
            }
        }
    }

    fn take(&mut self, client: &mut FromClient<'_>) -> io::Result<()> {
        let (framing, had_ended) = (self.body.framing, self.is_whole());
        while let Some(piece) = self.body.take(&mut client.received)? {
            self.rest.add_body(&piece, framing);
        }
        if self.is_whole() && !had_ended {
            self.rest.end_body(b"", framing);
        }
        Ok(())
    }
}
