//! Chooses a replica and a connection for a request, and sends it.

use std::sync::Arc;

use hyper::body::Incoming;
use hyper::header::{CONNECTION, HOST, HeaderValue, TRANSFER_ENCODING};
use hyper::http::request::Parts;

use super::pool::{Owner, Pool, Tried};
use super::replica::{ConnectError, Link, Replica};
use super::upload::Upload;
use crate::http::HeadersExt;
use crate::pages::Failure;

pub const CLOSE: HeaderValue = HeaderValue::from_static("close");

pub enum SendError {
    /// The application could not be reached, and has had none of the request.
    Unsent(Box<(Parts, Upload)>),
    Failed(Failure),
}

pub type Sent = Result<(hyper::Response<Incoming>, Box<Link>), SendError>;

/// `owner` is given if the request signs its connection in.
pub async fn send(pool: Arc<Pool>, mut head: Parts, mut upload: Upload, owner: Option<Owner>) -> Sent {
    if let Some(link) = owner.and_then(|owner| pool.take_for(owner)) {
        return send_over(link, head, upload).await;
    }
    let (mut tried, mut has_failed) = (Tried::default(), false);
    // Only once, since the request itself may be what breaks a replica.
    let mut spare = upload.try_clone().filter(|_| pool.has_several() && head.method.is_safe());
    while let Some(replica) = pool.choose(&mut tried) {
        let again = spare.as_ref().map(|_| copy_of(&mut head));
        let sent = match take_link(replica, &mut head, upload.try_clone(), owner).await {
            Ok(Way::Link(link)) => send_over(link, head, upload).await,
            Ok(Way::Sent(sent)) => sent,
            Err(error) => {
                has_failed |= matches!(error, ConnectError::Untrusted);
                continue;
            }
        };
        let is_broken = matches!(sent, Err(SendError::Failed(Failure::BadResponse)));
        // These are what a web server says when the application behind it is gone.
        let is_gone = sent.as_ref().is_ok_and(|(response, _)| matches!(response.status().as_u16(), 502 | 503));
        replica.note_result(!is_broken && !is_gone);
        match again.zip(spare.take()).filter(|_| is_broken) {
            Some(request) => ((head, upload), has_failed) = (request, true),
            None => return sent,
        }
    }
    Err(if has_failed { SendError::Failed(Failure::BadResponse) } else { SendError::Unsent(Box::new((head, upload))) })
}

enum Way {
    /// The request is to go over this.
    Link(Box<Link>),
    /// It has gone over a keep-alive connection.
    Sent(Sent),
}

/// Some applications close after each response without saying so. A request that does harm twice cannot be sent again
/// after that, so it takes only a connection that has been reused before. `whole` is a copy of a body that is not streamed.
async fn take_link(
    replica: &Arc<Replica>,
    head: &mut Parts,
    whole: Option<Upload>,
    owner: Option<Owner>,
) -> Result<Way, ConnectError> {
    let is_safe = head.method.is_safe();
    match whole.and_then(|copy| Some((replica.take(head.headers.last(HOST))?, copy))) {
        Some((link, _)) if !is_safe && link.responses > 1 => return Ok(Way::Link(link)),
        Some((link, copy)) if is_safe => {
            let later = copy_of(head);
            match send_over(link, std::mem::replace(head, later), copy).await {
                Err(SendError::Failed(Failure::BadResponse)) => {}
                sent => return Ok(Way::Sent(sent)),
            }
        }
        // No other form could take this one's connection either, and in some servers an idle one holds a worker.
        _ if !is_safe && owner.is_none() => _ = head.headers.entry(CONNECTION).or_insert(CLOSE),
        _ => {}
    }
    Box::pin(replica.connect(head.headers.last(HOST))).await.map(Way::Link)
}

/// For a second try. The case of its headers is not copied, since that costs much and a second try is rare.
fn copy_of(head: &mut Parts) -> Parts {
    let extensions = std::mem::take(&mut head.extensions);
    let copy = head.clone();
    head.extensions = extensions;
    copy
}

async fn send_over(mut link: Box<Link>, head: Parts, upload: Upload) -> Sent {
    let response = link.send(upload.into_request(head)).await.map_err(SendError::Failed)?;
    // A coding that we cannot undo would reach the client as if it were the body itself.
    let is_known = |coding: &[u8]| coding.eq_ignore_ascii_case(b"chunked") || coding.eq_ignore_ascii_case(b"identity");
    let is_sound = response.headers().items(TRANSFER_ENCODING).all(is_known);
    if is_sound { Ok((response, link)) } else { Err(SendError::Failed(Failure::BadResponse)) }
}
