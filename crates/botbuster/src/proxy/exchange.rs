//! One request's way to the application, up to the head of its answer.

use std::pin::pin;
use std::time::{Duration, Instant};

use botbuster_core::governor::Outcome;
use bytes::Bytes;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::client::{Client, Next};
use super::download::Download;
use super::failure::Failure;
use super::pool::{Connection, FromApplication, Pool};
use super::record::Record;
use super::upload::Upload;
use super::{head, tunnel};
use crate::admission::{Place, finish};
use crate::http1::{AnswerHead, HeadError, Message};
use crate::serve::Phase;

/// How long the application's work is followed after its client has hung up.
const ORPHAN_TIME: Duration = Duration::from_secs(60);
/// An application that does not answer `Expect` gets the body after this long, as from any client.
const CONTINUE_TIME: Duration = Duration::from_secs(1);
const CONTINUE: u16 = 100;
const SWITCHING_PROTOCOLS: u16 = 101;

pub struct Exchange<'a> {
    pub pool: &'a Pool,
    pub place: Option<Place>,
    pub record: Record<'a>,
    pub began: Instant,
    /// It does no harm when it is sent twice.
    pub is_safe: bool,
    pub is_websocket: bool,
}

impl Exchange<'_> {
    pub async fn run(self, mut request: Message, mut upload: Upload, client: &mut Client<'_>) -> Next {
        if self.is_websocket {
            head::add_websocket(&mut request);
        }
        upload.add_to(&mut request);
        if !upload.is_whole() {
            // Boxed, like all that is rare, so that no connection holds room for it.
            return Box::pin(self.run_streamed(request, upload, client)).await;
        }
        // Some servers stop reading HTTP from a connection that has asked for another protocol.
        let may_keep = !self.is_websocket;
        match outliving(client, ask(self.pool, &request, self.is_safe)).await {
            Ok((head, connection)) => self.answer(head, connection, may_keep, client).await,
            Err(failure) => self.fail(failure, client).await,
        }
    }

    /// On a connection of its own: it cannot be sent again, and the application may answer before it has read it all.
    async fn run_streamed(mut self, request: Message, mut upload: Upload, client: &mut Client<'_>) -> Next {
        // Its time is the client's.
        finish(&mut self.place, Outcome::Abandoned);
        let Some(mut connection) = self.pool.connect().await else {
            return self.fail(Failure::Unreachable, client).await;
        };
        let head = match send_until_answered(&mut connection, &request, &mut upload, client).await {
            Ok(Some(early)) => return self.answer_early(early, connection, upload, client).await,
            Ok(None) => {
                client.is_sending = false;
                let answered = connection.deadline.limit(final_head(&mut connection.from));
                outliving(client, async { answered.await?.map_err(|_| Failure::BadAnswer) }).await
            }
            Err(failure) => Err(failure),
        };
        match head {
            Ok(head) => self.answer(head, connection, false, client).await,
            Err(failure) => self.fail(failure, client).await,
        }
    }

    /// The rest of the request's body goes on beside the answer.
    async fn answer_early(
        self,
        head: Bytes,
        mut connection: Box<Connection>,
        mut upload: Upload,
        client: &mut Client<'_>,
    ) -> Next {
        let Some(head) = AnswerHead::parse(&head).ok().filter(|head| head.status != SWITCHING_PROTOCOLS) else {
            return self.fail(Failure::BadAnswer, client).await;
        };
        let mut download = Download::new(&head, client.terms(), self.place, self.record, self.began);
        let left = async {
            if upload.stream(&mut client.from, client.activity, &mut connection.to).await.is_ok() {
                client.from.closed().await;
            }
        };
        let is_whole = download.relay(&mut connection.from, &mut client.to, left).await;
        if is_whole { download.end(client).await } else { Next::Close }
    }

    /// The request has been sent whole.
    async fn answer(
        mut self,
        head: Bytes,
        mut connection: Box<Connection>,
        may_keep: bool,
        client: &mut Client<'_>,
    ) -> Next {
        let Ok(head) = AnswerHead::parse(&head) else { return self.fail(Failure::BadAnswer, client).await };
        if head.status == SWITCHING_PROTOCOLS {
            // Bytes pass freely only now that the application has agreed to a WebSocket.
            if !self.is_websocket || !head::names_websocket(&head.headers) {
                return self.fail(Failure::BadAnswer, client).await;
            }
            drop(self.place);
            self.record.application_time = Some(self.began.elapsed());
            return Box::pin(tunnel::open(&head, connection, self.record, client)).await;
        }
        let mut download = Download::new(&head, client.terms(), self.place, self.record, self.began);
        if client.activity.has_left() {
            download.go_unheard();
        }
        if !download.relay(&mut connection.from, &mut client.to, client.from.closed()).await {
            return Next::Close;
        }
        if may_keep && download.leaves_connection_usable {
            self.pool.keep(connection);
        } else {
            drop(connection);
        }
        download.end(client).await
    }

    async fn fail(mut self, failure: Failure, client: &mut Client<'_>) -> Next {
        finish(&mut self.place, Outcome::Failed(self.began.elapsed().as_secs_f64()));
        client.reply(self.record.answered(failure.reply())).await
    }
}

/// Waits for `answer`. If the client hangs up, the application works on, so the wait goes on for a while without it.
async fn outliving<T>(client: &mut Client<'_>, answer: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let mut answer = pin!(answer);
    tokio::select! {
        biased;
        answer = &mut answer => return answer,
        () = client.from.closed() => client.activity.enter(Phase::Left),
    }
    client.wishes.keeps_connection = false;
    Box::pin(timeout(ORPHAN_TIME, answer)).await.unwrap_or(Err(Failure::NoAnswer))
}

/// Sends a whole request, and returns the head of its answer.
async fn ask(pool: &Pool, request: &Message, is_safe: bool) -> Result<(Bytes, Box<Connection>), Failure> {
    let mut kept = pool.kept();
    loop {
        let is_kept = kept.is_some();
        let mut connection = match kept.take() {
            Some(connection) => connection,
            None => Box::pin(pool.connect()).await.ok_or(Failure::Unreachable)?,
        };
        let answered = connection.deadline.limit(async {
            // An application that refuses a body may answer and close while it is being sent.
            _ = connection.to.write_all(request.bytes()).await;
            final_head(&mut connection.from).await
        });
        match answered.await? {
            Ok(head) => return Ok((head, connection)),
            // The application closed a kept one just now. Only what does no harm twice is sent again after that.
            Err(HeadError::Missing) if is_kept && is_safe => {}
            Err(_) => return Err(Failure::BadAnswer),
        }
    }
}

/// Streams a request. Returns the head of its answer if that comes before the body's end.
async fn send_until_answered(
    connection: &mut Connection,
    start: &Message,
    upload: &mut Upload,
    client: &mut Client<'_>,
) -> Result<Option<Bytes>, Failure> {
    _ = connection.deadline.limit(connection.to.write_all(start.bytes())).await?;
    if upload.awaits_continue {
        match timeout(CONTINUE_TIME, next_head(&mut connection.from, |status| status != CONTINUE)).await {
            Ok(Ok(head)) if AnswerHead::status_of(&head) != Some(CONTINUE) => return Ok(Some(head)),
            Ok(Err(_)) => return Err(Failure::BadAnswer),
            _ => _ = client.to.write_all(b"HTTP/1.1 100 Continue\r\n\r\n").await,
        }
    }
    tokio::select! {
        biased;
        sent = upload.stream(&mut client.from, client.activity, &mut connection.to) => sent.map(|()| None),
        head = final_head(&mut connection.from) => head.map(Some).map_err(|_| Failure::BadAnswer),
    }
}

async fn final_head(application: &mut FromApplication) -> Result<Bytes, HeadError> {
    next_head(application, |_| true).await
}

/// The next head. It passes over those that only tell of progress, such as early hints, if their status `is_skipped`.
async fn next_head(application: &mut FromApplication, is_skipped: impl Fn(u16) -> bool) -> Result<Bytes, HeadError> {
    loop {
        let head = application.head(|start| b"HTTP/".starts_with(start) || start.starts_with(b"HTTP/")).await?;
        match AnswerHead::status_of(&head) {
            Some(status @ CONTINUE..200) if status != SWITCHING_PROTOCOLS && is_skipped(status) => {}
            _ => return Ok(head),
        }
    }
}
