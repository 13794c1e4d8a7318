//! A request of our own, whose response is read whole.

use std::future::poll_fn;
use std::sync::Arc;

use botbuster_core::governor::Outcome;
use hyper::http::{request, response};
use tokio::time::Instant;

use super::headers;
use super::pool::Pool;
use super::send::send;
use super::upload::Upload;
use crate::admission::{Permit, finish, outcome};
use crate::pages::Failure;

impl Pool {
    /// The body is `None` if it has more than `max_bytes`.
    pub async fn fetch(
        self: Arc<Self>,
        request: request::Parts,
        max_bytes: usize,
        mut permit: Option<Permit>,
    ) -> Result<(response::Parts, Option<Vec<u8>>), Failure> {
        let began = Instant::now();
        let Ok((response, mut link)) = send(self.clone(), request, Upload::default(), None).await else {
            finish(&mut permit, Outcome::Failed(began.elapsed().as_secs_f64()));
            return Err(Failure::BadResponse);
        };
        let ((mut head, mut body), mut bytes) = (response.into_parts(), Vec::new());
        let may_reuse = headers::clean_response(&mut head.headers) && !head.status.is_informational();
        while let Some(frame) = poll_fn(|cx| link.poll_frame(&mut body, cx)).await {
            bytes.extend_from_slice(&frame.map_err(|_| Failure::BadResponse)?.into_data().unwrap_or_default());
            if bytes.len() > max_bytes {
                return Ok((head, None));
            }
        }
        finish(&mut permit, outcome(head.status.as_u16(), began.elapsed().as_secs_f64()));
        if may_reuse {
            self.put(link, None);
        }
        Ok((head, Some(bytes)))
    }
}
