//! A WebSocket, once the application has agreed to it.

use tokio::io::{AsyncReadExt, copy_bidirectional, join};

use super::client::{Client, Next};
use super::failure::Failure;
use super::head;
use super::pool::Connection;
use super::record::Record;
use crate::http1::{AnswerHead, Message};

pub async fn open(
    head: &AnswerHead<'_>,
    mut application: Box<Connection>,
    mut record: Record<'_>,
    client: &mut Client<'_>,
) -> Next {
    if !client.activity.become_tunnel() {
        return client.reply(record.answered(Failure::TooManyTunnels.reply())).await;
    }
    record.status = head.status;
    drop(record);
    let mut answer = Message::answer(head.status, head.reason, client.wishes, 0);
    head::end_to_end(&head.headers).for_each(|(name, value)| answer.add_header(name, value));
    head::add_websocket(&mut answer);
    answer.end_head();
    // Either side may have sent bytes right after its head.
    let (from_client, from_application) = (client.from.received.split(), application.from.received.split());
    let from_client = from_client[..].chain(&mut client.from.stream);
    let from_application = answer.bytes().chain(&from_application[..]).chain(&mut application.from.stream);
    _ = copy_bidirectional(&mut join(from_client, &mut client.to), &mut join(from_application, &mut application.to))
        .await;
    Next::Close
}
