//! Sends a request to the application, and reads the head of its answer.

use std::time::Duration;

use bytes::Bytes;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::client::Client;
use super::failure::Failure;
use super::pool::{Connection, FromApplication, Pool};
use super::upload::Upload;
use crate::http1::{AnswerHead, HeadError, Message};

/// An application that does not answer `Expect` gets the body after this long, as from any client.
const CONTINUE_TIME: Duration = Duration::from_secs(1);
const CONTINUE: u16 = 100;
pub const SWITCHING_PROTOCOLS: u16 = 101;

/// Sends a whole request, and returns the head of its answer.
pub async fn send_whole(pool: &Pool, request: &Message, is_safe: bool) -> Result<(Bytes, Box<Connection>), Failure> {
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
pub async fn send_until_answered(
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

pub async fn final_head(application: &mut FromApplication) -> Result<Bytes, HeadError> {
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
