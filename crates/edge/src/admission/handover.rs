//! A streamed request needs two permits. The first is for its upload, which takes the client's time. The second is for
//! the application's work, which mostly begins only when the body has ended.

use std::sync::Arc;

use botbuster_core::governor::Request;
use parking_lot::Mutex;

use super::{Application, Permit};

/// Shared between a request's body and whoever waits for its response.
#[derive(Default)]
pub struct Handover {
    pub permit: Option<Permit>,
    /// There was no room for the second, so the application has not had the whole request.
    pub is_refused: bool,
}

impl Handover {
    /// Gives the first permit up, waits for the second, and says whether that came.
    pub fn renew(
        this: Arc<Mutex<Self>>,
        application: Arc<Application>,
        upload: &Request<'_>,
    ) -> impl Future<Output = bool> + Send + use<> {
        let (client, method, target) = (upload.client.clone(), upload.method.to_vec(), upload.target.to_vec());
        let known = (upload.has_pass, upload.credential, upload.standing);
        async move {
            // If the response has come already, the application has done its work.
            if this.lock().permit.take().is_none() {
                return true;
            }
            let mut request = Request::new(client, &method, &target);
            (request.has_pass, request.credential, request.standing) = known;
            let permit = application.admit(&request).await.ok();
            let is_refused = permit.is_none();
            *this.lock() = Self { permit, is_refused };
            !is_refused
        }
    }
}
