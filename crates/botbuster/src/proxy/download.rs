//! An answer on its way to the client. The application works until its end.

use std::io;
use std::pin::pin;
use std::time::{Duration, Instant};

use botbuster_core::governor::Outcome;
use tokio::time::timeout;

use super::client::{Client, Next, ToClient};
use super::head;
use super::pool::FromApplication;
use super::record::Record;
use crate::admission::{self, Place, finish};
use crate::http1::{AnswerHead, Body, Framing, Message, Wishes};

/// A client that has kept an answer waiting for this long is slow, and the answer's time says nothing of the application.
const SLOW_CLIENT: Duration = Duration::from_millis(100);
const NO_CONTENT: u16 = 204;

pub struct Download<'a> {
    body: Body,
    /// What has yet to be sent, and how its body is framed for the client.
    message: Message,
    framing: Framing,
    terms: Wishes,
    /// For the application's next request, once the body has ended.
    pub leaves_connection_usable: bool,
    status: u16,
    place: Option<Place>,
    record: Record<'a>,
    began: Instant,
    /// For the client, so far.
    waited: Duration,
}

impl<'a> Download<'a> {
    pub fn new(
        head: &AnswerHead<'_>,
        mut terms: Wishes,
        mut place: Option<Place>,
        mut record: Record<'a>,
        began: Instant,
    ) -> Self {
        let received = head.framing(terms).unwrap_or(Framing::Length(0));
        let framing = match received {
            Framing::Length(_) => received,
            _ if terms.is_http_10 => Framing::UntilClose,
            _ => Framing::Chunked,
        };
        terms.keeps_connection &= framing != Framing::UntilClose;

        let mut message = Message::answer(head.status, head.reason, terms, 0);
        head::end_to_end(&head.headers).for_each(|(name, value)| message.add_header(name, value));
        if !head.headers.has("date") {
            message.add_date();
        }
        match head.length {
            _ if head.status == NO_CONTENT => {}
            // With no body, it is the length that the body would have.
            Some(length) => message.add_framing(Framing::Length(length)),
            None if framing == Framing::Chunked => message.add_framing(framing),
            None => {}
        }
        message.add_connection(terms);
        message.end_head();

        record.status = head.status;
        if head.headers.last("content-type").starts_with(b"text/event-stream") {
            record.application_time = Some(began.elapsed());
            finish(&mut place, Outcome::Unknown);
        }
        Self {
            body: Body::new(received),
            message,
            framing,
            terms,
            leaves_connection_usable: received != Framing::UntilClose && head.keeps_connection(),
            status: head.status,
            place,
            record,
            began,
            waited: Duration::ZERO,
        }
    }

    /// The client hung up before the answer began.
    pub fn go_unheard(&mut self) {
        self.record.status = Record::HUNG_UP;
    }

    /// Passes the body on, all but its last bytes. Returns whether it came whole, before the client had `left`.
    pub async fn relay(
        &mut self,
        application: &mut FromApplication,
        client: &mut ToClient<'_>,
        left: impl Future<Output = ()>,
    ) -> bool {
        let mut left = pin!(left);
        let mut received = self.take(application);
        while received.is_ok() && !self.body.has_ended() {
            let passed_on = async {
                self.send(client).await.ok()?;
                Some(application.receive().await)
            };
            let has_more = tokio::select! {
                biased;
                has_more = passed_on => has_more,
                () = &mut left => None,
            };
            received = match has_more {
                Some(Ok(true)) => self.take(application),
                Some(Ok(false)) => self.body.close(),
                Some(Err(error)) => Err(error),
                None => {
                    finish(&mut self.place, Outcome::Abandoned);
                    return false;
                }
            };
        }
        if received.is_err() {
            finish(&mut self.place, Outcome::Error);
            _ = self.message.send(client).await;
        }
        received.is_ok()
    }

    fn take(&mut self, application: &mut FromApplication) -> io::Result<()> {
        while let Some(piece) = self.body.take(&mut application.received)? {
            self.record.bytes += piece.len() as u64;
            self.message.add_body(&piece, self.framing);
        }
        Ok(())
    }

    async fn send(&mut self, client: &mut ToClient<'_>) -> io::Result<()> {
        let offered = Instant::now();
        let in_time = timeout(SLOW_CLIENT.saturating_sub(self.waited), self.message.send(client)).await;
        self.waited += offered.elapsed();
        if let Ok(sent) = in_time {
            return sent;
        }
        finish(&mut self.place, Outcome::Abandoned);
        self.message.send(client).await
    }

    /// Frees the place, and only then sends the last bytes, so that a small answer never waits for its client in one.
    pub async fn end(self, client: &mut Client<'_>) -> Next {
        let Self { body, mut message, framing, terms, status, mut place, mut record, began, .. } = self;
        let time = *record.application_time.get_or_insert(began.elapsed());
        finish(&mut place, admission::outcome(status, time.as_secs_f64()));
        drop(record);
        message.end_body(if terms.takes_trailers { &body.trailers } else { b"" }, framing);
        client.finish(message, terms).await
    }
}
