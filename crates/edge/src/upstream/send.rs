//! Chooses a connection for a request, and sends it.

use std::sync::Arc;

use hyper::body::Incoming;
use hyper::header::{CONNECTION, HeaderValue, TRANSFER_ENCODING};
use hyper::http::request::Parts;

use super::link::Link;
use super::pool::{Owner, Pool};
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
pub async fn send(pool: Arc<Pool>, mut head: Parts, upload: Upload, owner: Option<Owner>) -> Sent {
    if let Some(link) = owner.and_then(|owner| pool.take_for(owner)) {
        return send_over(link, head, upload).await;
    }
    // Some applications close after each response without saying so. A request that does harm twice cannot be sent
    // again after that, so it takes only a connection that has been reused before.
    let is_safe = head.method.is_safe();
    match upload.try_clone().and_then(|copy| Some((pool.take()?, copy))) {
        Some((link, _)) if !is_safe && link.responses > 1 => return send_over(link, head, upload).await,
        Some((link, copy)) if is_safe => {
            // The case of its headers is not copied, since that costs much and a second try is rare.
            let extensions = std::mem::take(&mut head.extensions);
            let mut first = head.clone();
            first.extensions = extensions;
            match send_over(link, first, copy).await {
                Err(SendError::Failed(Failure::BadResponse)) => {}
                sent => return sent,
            }
        }
        // No other form could take this one's connection either, and in some servers an idle one holds a worker.
        _ if !is_safe && owner.is_none() => _ = head.headers.entry(CONNECTION).or_insert(CLOSE),
        _ => {}
    }
    match Box::pin(pool.connect()).await {
        Some(link) => send_over(link, head, upload).await,
        None => Err(SendError::Unsent(Box::new((head, upload)))),
    }
}

async fn send_over(mut link: Box<Link>, head: Parts, upload: Upload) -> Sent {
    let response = link.send(upload.into_request(head)).await.map_err(SendError::Failed)?;
    // A coding that we cannot undo would reach the client as if it were the body itself.
    let is_known = |coding: &[u8]| coding.eq_ignore_ascii_case(b"chunked") || coding.eq_ignore_ascii_case(b"identity");
    let is_sound = response.headers().items(TRANSFER_ENCODING).all(is_known);
    if is_sound { Ok((response, link)) } else { Err(SendError::Failed(Failure::BadResponse)) }
}
