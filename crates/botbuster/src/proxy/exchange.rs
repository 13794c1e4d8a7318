//! One request that has been let in, from its sending to the end of its answer.

use std::pin::pin;
use std::time::{Duration, Instant};

use botbuster_core::governor::Outcome;
use bytes::Bytes;
use tokio::time::timeout;

use super::client::{Client, Next};
use super::download::Download;
use super::failure::Failure;
use super::pool::{Connection, Pool};
use super::record::Record;
use super::sending::{SWITCHING_PROTOCOLS, final_head, send_until_answered, send_whole};
use super::upload::Upload;
use super::{head, tunnel};
use crate::admission::{Place, finish};
use crate::http1::{AnswerHead, Message};
use crate::serve::Phase;

/// How long the application's work is followed after its client has hung up.
const ORPHAN_TIME: Duration = Duration::from_secs(60);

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
        match outliving(client, send_whole(self.pool, &request, self.is_safe)).await {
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
        // It may be a long poll whose client has gone, and the application has not failed at that.
        if failure == Failure::NoAnswer && client.activity.has_left() {
            return Next::Close;
        }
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
