//! `botbuster watch`, and `ship`, which is the same with a shipper in the engine's place.
//!
//! A reload stops every part cleanly and starts it again, so each setting can change and none needs code of its own.

mod args;
mod enforcements;
mod parts;
mod signals;

use std::os::unix::fs::MetadataExt;

use anyhow::Result;

use crate::state::Role;
use crate::text::{self, tell, warn};
pub use args::Args;
use parts::Parts;
use signals::Signals;

pub fn run(args: Args, role: Role) -> Result<()> {
    // A thread that died quietly would leave the site unprotected. Ending lets the service be restarted.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        std::process::exit(101);
    }));
    choose_tls();
    let mut setup = args.setup(role)?;
    let signals = Signals::listen()?;
    if !is_journal() {
        text::tell_times();
    }
    let mut parts = Parts::start(&setup.config, role, args.from_start)?;
    loop {
        let service = parts.service();
        let (ended, reloaded) = std::thread::scope(|scope| {
            let reloaded = scope.spawn(|| signals.wait(&service, &setup, || args.setup(role)));
            (parts.run(), reloaded.join().ok().flatten())
        });
        let Some(new) = ended.map(|()| reloaded.filter(|_| !signals.is_terminated()))? else { return Ok(()) };
        parts = match Parts::start(&new.config, role, args.from_start) {
            Ok(parts) => {
                tell("info", "the new config is in use");
                setup = new;
                parts
            }
            Err(error) => {
                warn(format_args!("the old config is kept, since the new one fails: {error:#}"));
                Parts::start(&setup.config, role, args.from_start)?
            }
        };
    }
}

pub fn choose_tls() {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds minutes sooner than the alternative"
    )]
    let tls = rustls::crypto::ring::default_provider();
    _ = tls.install_default();
}

/// Whether standard error goes to systemd's journal, which adds times of its own. A child inherits the variable,
/// so it must name this very stream.
fn is_journal() -> bool {
    let stream = std::fs::metadata("/proc/self/fd/2").ok().map(|file| format!("{}:{}", file.dev(), file.ino()));
    stream.is_some() && std::env::var("JOURNAL_STREAM").ok() == stream
}
