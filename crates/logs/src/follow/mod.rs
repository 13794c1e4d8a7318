//! Follows logs as they grow and rotate.
//!
//! A log is known by its content, not its name. Whatever happens to it, even while nobody is
//! looking, it is found again among its rotated siblings and read on from where it was left.

mod handle;
mod listing;
mod log;
mod position;

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use crate::merge::{Input, Merge, Parcel};
use crate::names;
use crate::parser::Options;
use crate::tally::Tally;
use crate::twins::Twins;
use handle::Handle;
use listing::Candidate;
use log::Log;
use position::Likeness;
pub use position::Position;

const PARCEL_REQUESTS: usize = 8192;
/// A parcel grows to this many requests before the rest of a sorted past is given ahead of its turn.
const LONG_PARCEL_REQUESTS: usize = 1 << 20;
const COPY: &str = "most of its requests are in another of the logs too, and counted twice they can hide a botnet. \
    Follow only the log of the server in front";
/// Under load, new files are looked for this often.
const LIST_EVERY: Duration = Duration::from_millis(250);

/// Where to begin in the files that are there at first.
pub enum Start {
    Beginning,
    /// Far enough back to learn the site's normal traffic.
    RecentPast,
    /// Where an earlier follower of these patterns stopped.
    Resume(Vec<String>, Vec<Position>),
}

/// When the logs were first seen to hold this many bytes, read or not.
struct Waiting {
    bytes: u64,
    since: Instant,
}

pub struct Follower {
    patterns: Vec<String>,
    /// Patterns whose present files have a past that nobody has read.
    unmet: Vec<String>,
    from_beginning: bool,
    options: Options,
    /// In the order in which they were found, so that at a tie a rotated log goes before its successor.
    logs: Vec<Log>,
    /// It drops nothing: what it remembers is not stored, so a restart would change what is given.
    twins: Twins,
    listed: Option<Instant>,
    /// Bytes read.
    consumed: u64,
    waiting: VecDeque<Waiting>,
    /// Files that could not be read or had unreadable lines, with the reason, until they are taken.
    pub troubles: Vec<(PathBuf, String)>,
    /// Counts since they were last taken.
    pub tally: Tally,
}

impl Follower {
    pub fn new(patterns: Vec<String>, options: Options, start: Start) -> Self {
        let from_beginning = matches!(start, Start::Beginning);
        let (met, positions) =
            if let Start::Resume(met, positions) = start { (met, positions) } else { Default::default() };
        let unmet = patterns.iter().filter(|pattern| !met.contains(pattern)).cloned().collect();
        let logs = positions.into_iter().map(|position| Log::new(position, &options)).collect();
        let (waiting, troubles, tally) = Default::default();
        Self {
            patterns,
            unmet,
            from_beginning,
            options,
            logs,
            twins: Twins::only_finding(),
            listed: None,
            consumed: 0,
            waiting,
            troubles,
            tally,
        }
    }

    /// The next requests, merged by time. Empty when there are none for now.
    pub fn poll(&mut self) -> Parcel {
        if self.listed.is_none_or(|listed| listed.elapsed() > LIST_EVERY) {
            self.list();
        }
        let mut parcel = self.merge();
        if parcel.is_empty() {
            self.list();
            parcel = self.merge();
        }
        let seen = self.consumed + self.backlog();
        self.waiting.retain(|&Waiting { bytes, .. }| bytes > self.consumed && bytes <= seen);
        if seen > self.consumed
            && self.waiting.back().is_none_or(|last| last.bytes < seen && last.since.elapsed() > LIST_EVERY)
        {
            self.waiting.push_back(Waiting { bytes: seen, since: Instant::now() });
        }
        parcel
    }

    /// Where to resume so as to give just the requests that have not been given.
    pub fn positions(&self) -> Vec<Position> {
        self.logs.iter().map(Log::position).collect()
    }

    /// Bytes that have been written and not read.
    pub fn backlog(&self) -> u64 {
        self.logs.iter().map(Log::backlog).sum()
    }

    /// When the oldest of them was first seen.
    pub fn waiting_since(&self) -> Option<Instant> {
        self.waiting.front().map(|waiting| waiting.since)
    }

    /// Whether any file of the patterns has been found with something in it.
    pub fn has_found_any(&self) -> bool {
        !self.logs.is_empty()
    }

    fn merge(&mut self) -> Parcel {
        let (mut parcel, known_copy) = (Parcel::new(), self.twins.copy);
        // No position lies within a sorted past, so no parcel may end there.
        for _ in 0..LONG_PARCEL_REQUESTS / PARCEL_REQUESTS {
            parcel.extend(Merge::new(&mut self.logs).next_parcel(PARCEL_REQUESTS, &mut self.twins));
            if !self.logs.iter().any(Log::is_within_sorted) {
                break;
            }
        }
        for log in &mut self.logs {
            while log.is_within_sorted()
                && let Some(run) = log.take(|_| true)
            {
                parcel.push((run.batch, run.range));
            }
        }
        if let Some(copy) = self.twins.copy.filter(|_| known_copy.is_none()) {
            self.troubles.push((self.logs[copy].read.path.clone().into(), COPY.into()));
        }
        for log in &mut self.logs {
            let progress = std::mem::take(&mut log.progress);
            self.consumed += progress.bytes;
            self.tally.extend(&progress.tally);
            self.troubles.extend(progress.troubles);
        }
        parcel
    }

    /// Matches the files that are there now with the logs that are known.
    fn list(&mut self) {
        self.listed = Some(Instant::now());
        self.logs.iter_mut().for_each(Log::check);
        let lost = self.logs.iter().filter(|log| log.handle.is_none()).map(|log| log.read.path.clone().into());
        for candidate in listing::candidates(&self.patterns, lost.collect()) {
            match self.consider(&candidate) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    self.troubles.push((candidate.path, error.to_string()))
                }
                _ => {}
            }
        }
        self.unmet.clear();
        // It knows the logs by their places.
        if self.logs.extract_if(.., |log| log.is_gone()).count() > 0 {
            self.twins = Twins::only_finding();
        }
        let names = names::of_several(self.logs.iter().map(|log| log.read.path.as_ref()));
        self.logs.iter_mut().zip(names).for_each(|(log, name)| log.set_name(name));
    }

    fn consider(&mut self, candidate: &Candidate) -> io::Result<()> {
        let stamp = handle::Stamp::of(&candidate.path.metadata()?);
        if let Some(log) = self.logs.iter_mut().find(|log| log.holds(stamp)) {
            log.seen();
            return Ok(());
        }
        let mut handle = Handle::open(&candidate.path)?;
        let likeness: Vec<Likeness> = self.logs.iter().map(|log| log.read.likeness(&handle)).collect();
        let best = (0..likeness.len()).max_by_key(|&n| (likeness[n], self.logs[n].handle.is_none()));
        match (best.map(|n| (n, likeness[n])), candidate.pattern) {
            _ if handle.head.is_empty() => {}
            (Some((n, Likeness::Same)), _) => self.logs[n].adopt(handle, &candidate.path)?,
            (Some((n, Likeness::PartialCopy)), _) => self.logs[n].seen(),
            (_, None) => {}
            (_, Some(pattern)) => {
                let mut position = Position::new(&candidate.path, &handle);
                if self.unmet.contains(&self.patterns[pattern]) {
                    position.offset = match (candidate.is_sibling, self.from_beginning) {
                        (false, true) => 0,
                        (false, false) => log::recent_past(&mut handle, &self.options)?,
                        (true, _) => handle.end(),
                    };
                    position.tail = handle.tail(position.offset)?;
                }
                let mut log = Log::new(position, &self.options);
                log.adopt(handle, &candidate.path)?;
                self.logs.push(log);
            }
        }
        Ok(())
    }
}
