//! A client's connection, from one request to the next.

use std::time::Duration;

use bytes::Bytes;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::time::timeout;

use crate::http1::{HeadError, Message, Reader, Reply, RequestHead, Wishes};
use crate::serve::{Activity, Peer, Phase, Watched};

/// The rest of a refused request is read for this long, since a browser shows no answer until it has sent it all.
const DISCARD_TIME: Duration = Duration::from_secs(30);

pub type FromClient<'a> = Reader<Watched<ReadHalf<'a>>>;
pub type ToClient<'a> = Watched<WriteHalf<'a>>;

/// What follows an answer.
#[derive(Clone, Copy, PartialEq)]
pub enum Next {
    Request,
    Close,
}

pub struct Client<'a> {
    pub from: FromClient<'a>,
    pub to: ToClient<'a>,
    pub activity: &'a Activity,
    /// For the answer to its present request.
    pub wishes: Wishes,
    /// It may still be sending that request. Whatever it sends next cannot then be taken for another.
    pub is_sending: bool,
}

impl<'a> Client<'a> {
    pub fn new(stream: &'a mut TcpStream, peer: &'a Peer) -> Self {
        let (from, to) = stream.split();
        Self {
            from: Reader::new(Watched::new(from, peer.activity.clone())),
            to: Watched::new(to, peer.activity.clone()),
            activity: &peer.activity,
            wishes: Wishes::default(),
            is_sending: false,
        }
    }

    pub async fn next_head(&mut self) -> Result<Bytes, HeadError> {
        let head = tokio::select! {
            biased;
            head = self.from.head(RequestHead::may_begin_with) => head,
            () = self.activity.stopping() => Err(HeadError::Missing),
        };
        // One that was closed for being slow gets no answer.
        let head = if self.activity.is_closed() { Err(HeadError::Missing) } else { head };
        (self.wishes, self.is_sending) = (Wishes::default(), head != Err(HeadError::Missing));
        self.activity.enter(Phase::Answering);
        head
    }

    /// Its wishes, as far as they can be met at this moment.
    pub fn terms(&self) -> Wishes {
        let keeps_connection = self.wishes.keeps_connection && !self.is_sending && !self.activity.is_stopping();
        Wishes { keeps_connection, ..self.wishes }
    }

    pub async fn reply(&mut self, reply: Reply) -> Next {
        let terms = self.terms();
        let message = reply.message(terms);
        drop(reply);
        self.finish(message, terms).await
    }

    /// Sends the last of an answer that was begun on these `terms`.
    pub async fn finish(&mut self, mut message: Message, terms: Wishes) -> Next {
        if message.send(&mut self.to).await.is_err() || !terms.keeps_connection {
            return Next::Close;
        }
        self.from.shrink();
        self.activity.enter(if self.from.received.is_empty() { Phase::Idle } else { Phase::Head });
        Next::Request
    }

    /// Closing a socket that has unread bytes resets it, and the client then loses its answer.
    pub async fn close(mut self) {
        if self.is_sending || !self.from.received.is_empty() {
            self.activity.enter(Phase::Closing);
            _ = self.to.shutdown().await;
            let discard = async {
                while self.from.receive().await.unwrap_or(false) {
                    self.from.received.clear();
                }
            };
            _ = timeout(DISCARD_TIME, discard).await;
        }
    }
}
