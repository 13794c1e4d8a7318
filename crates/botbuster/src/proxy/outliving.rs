//! Work that goes on when whoever waited for it has gone.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::timeout;

/// How long the application's work is followed after its client has hung up.
const ORPHAN_TIME: Duration = Duration::from_secs(60);

/// A future that, if it is dropped, runs on by itself for a while.
pub struct Outliving<F: Future<Output: Send> + Send + 'static>(Option<Pin<Box<F>>>);

impl<F: Future<Output: Send> + Send + 'static> Outliving<F> {
    pub fn new(future: F) -> Self {
        Self(Some(Box::pin(future)))
    }
}

impl<F: Future<Output: Send> + Send + 'static> Future for Outliving<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let Some(future) = &mut self.0 else { return Poll::Pending };
        let output = ready!(future.as_mut().poll(context));
        self.0 = None;
        Poll::Ready(output)
    }
}

impl<F: Future<Output: Send> + Send + 'static> Drop for Outliving<F> {
    fn drop(&mut self) {
        if let (Some(future), false, Ok(runtime)) =
            (self.0.take(), std::thread::panicking(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(async { _ = timeout(ORPHAN_TIME, future).await });
        }
    }
}
