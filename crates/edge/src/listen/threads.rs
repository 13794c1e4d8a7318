//! The threads that take requests: one for each core, each with connections of its own.
//!
//! Handing a request from thread to thread costs more than all that is done with it, so none is.

use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, Handle};

#[derive(Clone)]
pub struct Threads(Arc<[Handle]>);

impl Threads {
    pub const NAME: &str = "requests";

    /// They run until the process ends.
    pub fn start() -> io::Result<Self> {
        let start_one = |_| {
            let runtime = Builder::new_current_thread().enable_all().thread_name(Self::NAME).build()?;
            let handle = runtime.handle().clone();
            std::thread::Builder::new()
                .name(Self::NAME.into())
                .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
            Ok(handle)
        };
        (0..std::thread::available_parallelism()?.get()).map(start_one).collect::<io::Result<_>>().map(Self)
    }

    /// For what is done only once, such as keeping time.
    pub fn first(&self) -> &Handle {
        &self.0[0]
    }

    /// Each in turn, for ever.
    pub(super) fn in_turn(&self) -> impl Iterator<Item = &Handle> {
        self.0.iter().cycle()
    }
}
