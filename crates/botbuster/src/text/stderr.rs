//! Writes what `tracing`'s `info!`, `warn!` and `error!` are given to standard error, with an attacker's text made harmless.
//!
//! A message begins with its level, as in `warning: ...`. Give a field `label` to put another word there.

use std::fmt::Debug;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber, warn};

use super::{now, printable, timestamp};

static SHOWS_TIMES: AtomicBool = AtomicBool::new(false);

/// Messages from before this call are lost.
pub fn start() {
    _ = tracing::subscriber::set_global_default(Stderr);
}

/// From now on, each message begins with the time.
pub fn show_times() {
    SHOWS_TIMES.store(true, Ordering::Relaxed);
}

/// An attacker chooses how often a warning arises, so each is given once, and only so many.
pub fn warn_once(message: String) {
    static GIVEN: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let mut given = GIVEN.lock();
    if given.len() < 200 && !given.contains(&message) {
        warn!("{message}");
        given.push(message);
    }
}

/// `tracing-subscriber` would lengthen the small build, and we would still have to write the format.
struct Stderr;

impl Subscriber for Stderr {
    /// Libraries such as the NATS client use `tracing` too, and their messages are not written for our users.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let is_ours = metadata.target().starts_with(env!("CARGO_CRATE_NAME"));
        is_ours && metadata.is_event() && *metadata.level() <= Level::INFO
    }

    fn event(&self, event: &Event<'_>) {
        let label = match *event.metadata().level() {
            Level::ERROR => "error",
            Level::WARN => "warning",
            _ => "info",
        };
        let mut message = Message { label: label.into(), text: String::new() };
        event.record(&mut message);
        let lines: Vec<String> = message.text.lines().map(printable).collect();
        let time = if SHOWS_TIMES.load(Ordering::Relaxed) { format!("{} ", timestamp(now())) } else { String::new() };
        // Nothing can be done if standard error is closed.
        _ = std::io::stderr().write_all(format!("{time}{}: {}\n", message.label, lines.join("\n")).as_bytes());
    }

    // The rest is for spans, which are never enabled.
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

struct Message {
    label: String,
    text: String,
}

impl Visit for Message {
    fn record_str(&mut self, field: &Field, value: &str) {
        if field.name() == "label" {
            self.label = value.into();
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        if field.name() == "message" {
            self.text = format!("{value:?}");
        }
    }
}
