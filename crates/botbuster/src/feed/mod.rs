//! Where the requests come from. Each feed has a thread, and all send to one channel.

mod files;
mod journal;
mod progress;
pub mod screen;
mod stdin;
mod syslog;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::SyncSender;
use std::time::Instant;

use anyhow::Result;
use botbuster_logs::{Batch, Options, Parcel, Parser, Request, Tally};
use tracing::warn;

use crate::input;
use crate::state::Store;
use crate::text::warn_once;
pub use journal::Journal;
pub use progress::{Cursors, Progress};
pub use syslog::Syslog;

/// A quiet log's first address may end in zeros by chance, and pass for masked until the next comes.
const ENOUGH_MASKED: u64 = 20;

#[derive(Default)]
pub struct Input {
    pub parcel: Parcel,
    pub tally: Tally,
    /// These lines were written before `watch` first saw their log.
    pub is_past: bool,
    /// When the oldest of these lines was first seen.
    pub waiting_since: Option<Instant>,
    pub backlog_bytes: u64,
    /// Where to resume after these lines.
    pub progress: Option<Progress>,
}

impl Input {
    pub fn len(&self) -> usize {
        self.parcel.iter().map(|(_, range)| range.len()).sum()
    }

    pub fn requests(&self) -> impl Iterator<Item = Request<'_>> {
        self.parcel.iter().flat_map(|(batch, range)| range.clone().map(|index| batch.get(index)))
    }

    pub fn cut_out(&mut self, mut is_unwanted: impl FnMut(&Request<'_>) -> bool) {
        for (batch, range) in std::mem::take(&mut self.parcel) {
            let mut start = range.start;
            let unwanted = range.clone().filter(|&index| is_unwanted(&batch.get(index)));
            for end in unwanted.chain([range.end]) {
                self.parcel.extend((start < end).then(|| (batch.clone(), start..end)));
                start = end + 1;
            }
        }
    }

    /// Lets `change` add to each request what its line does not say.
    pub fn change(&mut self, mut change: impl FnMut(&mut Request<'_>)) {
        for (batch, range) in &mut self.parcel {
            (*batch, *range) = (Arc::new(batch.changed(range.clone(), &mut change)), 0..range.len());
        }
    }

    /// Requests that need no parsing.
    pub fn of(batch: Batch, tally: Tally) -> Self {
        let (lines, all) = (batch.len() as u64, 0..batch.len());
        Self {
            parcel: vec![(Arc::new(batch), all)],
            tally: Tally { lines, requests: lines, ..tally },
            ..Self::default()
        }
    }

    /// What `parser` has just made of lines from `source`.
    fn parsed(batches: Vec<Batch>, parser: &mut Parser, source: &str, since: Instant) -> Self {
        let tally = std::mem::take(&mut parser.tally);
        if let Some((_, why)) = tally.first_skipped {
            warn_once(format!("{source}: a line was skipped because {why}"));
        }
        warn_of_doubts(&tally);
        let parcel =
            batches.into_iter().map(|batch| (0..batch.len(), Arc::new(batch))).map(|(all, batch)| (batch, all));
        Self { parcel: parcel.collect(), tally, waiting_since: Some(since), ..Self::default() }
    }
}

pub struct Settings {
    pub logs: Vec<String>,
    pub syslog: Syslog,
    pub options: Options,
    pub from_start: bool,
    /// While this is set, files are read as soon as they grow.
    pub is_hurried: Arc<AtomicBool>,
}

/// The channel closes when every feed has ended, which only standard input does.
pub fn start(
    settings: Settings,
    store: &Store,
    runtime: &tokio::runtime::Handle,
    sender: SyncSender<Input>,
) -> Result<()> {
    let Settings { logs, syslog, ref options, from_start, is_hurried } = settings;
    let (dashes, patterns): (Vec<&String>, Vec<&String>) = logs.iter().partition(|log| *log == "-");
    if !dashes.is_empty() {
        stdin::start(options, sender.clone());
    }
    if !patterns.is_empty() {
        files::start(&patterns, options, from_start, is_hurried, store, sender.clone())?;
    }
    syslog::start(syslog, options, runtime, sender)
}

fn warn_of_doubts(tally: &Tally) {
    tally.understood.iter().for_each(|note| warn_once(format!("a log is not in a known format as it stands: {note}")));
    // The line differs each time.
    static HAS_REFUSED: AtomicBool = AtomicBool::new(false);
    if let Some(refusal) = tally.refusal.as_ref().filter(|_| !HAS_REFUSED.swap(true, Ordering::Relaxed)) {
        warn!("the format of a log is not understood\n{refusal}");
    }
    tally.warnings.iter().for_each(|warning| warn_once(format!("in a log, {warning}")));
    static MASKED: AtomicU64 = AtomicU64::new(0);
    if tally.masked > 0 && MASKED.fetch_add(tally.masked, Ordering::Relaxed) + tally.masked >= ENOUGH_MASKED {
        warn_once(input::MASKED.into());
    }
    if tally.without_peer > 0 {
        warn_once(input::NO_PEER.into());
    }
    if tally.requests >= 20 && tally.untrusted_forwards * 2 > tally.requests {
        warn_once(input::BEHIND_PROXY.into());
    }
}
