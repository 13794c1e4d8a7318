//! What a panic does. A thread that died quietly would leave the site unprotected, so none does.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Result, anyhow};
use botbuster_edge::listen::Threads;
use parking_lot::Mutex;

/// The first panic since the parts were started.
static PANIC: Mutex<Option<String>> = Mutex::new(None);

/// `watch` ends, and its service manager starts it again. The proxy is in the path of every request, so it goes on:
/// the panic is kept, and its other parts are started again. In either, a panic over one request ends only that request.
pub fn handle(is_proxy: bool) {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        match (std::thread::current().name() == Some(Threads::NAME), is_proxy) {
            (true, _) => {}
            (false, true) => _ = PANIC.lock().get_or_insert(panic.to_string()),
            (false, false) => std::process::exit(101),
        }
    }));
}

pub fn has_happened() -> bool {
    PANIC.lock().is_some()
}

/// Runs `work`. A panic in it, or meanwhile in any other thread, is its error.
pub fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let result = catch_unwind(AssertUnwindSafe(work));
    match (PANIC.lock().take(), result) {
        (None, Ok(result)) => result,
        (panic, _) => {
            Err(anyhow!("a fault in botbuster, which you can report: it {}", panic.unwrap_or("panicked".into())))
        }
    }
}

#[test]
fn in_the_proxy_a_panic_of_any_part_is_an_error_and_a_requests_is_none() {
    handle(true);
    let in_thread = |name: &str| {
        contain(|| Ok(std::thread::Builder::new().name(name.into()).spawn(|| panic!("boom"))?.join().is_err()))
    };
    assert!(in_thread("store").unwrap_err().to_string().contains("boom"));
    assert!(in_thread(Threads::NAME).unwrap());
    assert!(contain::<()>(|| panic!("in the detector")).unwrap_err().to_string().contains("in the detector"));
}
