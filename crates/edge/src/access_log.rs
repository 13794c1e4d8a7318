//! The proxy's access log. A thread writes it, so no request waits for a disk.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

const WRITE_EVERY: Duration = Duration::from_millis(100);
/// Past this many bytes that wait, lines are dropped.
const MAX_BYTES: usize = 16 << 20;

#[derive(Default)]
struct State {
    path: Option<PathBuf>,
    lines: Vec<u8>,
    has_dropped: bool,
    problem: Option<String>,
}

#[derive(Default)]
pub struct AccessLog {
    is_on: AtomicBool,
    state: Mutex<State>,
    /// Held while the file is written.
    writing: Mutex<()>,
}

impl AccessLog {
    pub fn start() -> Arc<Self> {
        let log = Arc::new(Self::default());
        let writer = Arc::downgrade(&log);
        std::thread::spawn(move || {
            while writer.upgrade().map(|log| log.flush()).is_some() {
                std::thread::sleep(WRITE_EVERY);
            }
        });
        log
    }

    pub fn write_to(&self, path: Option<PathBuf>) {
        self.is_on.store(path.is_some(), Ordering::Relaxed);
        let mut state = self.state.lock();
        (state.path, state.problem) = (path, None);
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    pub fn add(&self, line: &[u8]) {
        let mut state = self.state.lock();
        state.has_dropped |= state.lines.len() >= MAX_BYTES;
        if !state.has_dropped {
            state.lines.extend(line);
        }
    }

    pub fn problem(&self) -> Option<String> {
        self.state.lock().problem.clone()
    }

    /// The file is opened each time, so it can be rotated with no signal.
    pub fn flush(&self) {
        let (_writing, mut state) = (self.writing.lock(), self.state.lock());
        let (lines, has_dropped) = (std::mem::take(&mut state.lines), std::mem::take(&mut state.has_dropped));
        let Some(path) = state.path.clone().filter(|_| !lines.is_empty()) else { return };
        drop(state);
        let written = File::options()
            .create(true)
            .append(true)
            .mode(0o640)
            .open(&path)
            .and_then(|mut file| file.write_all(&lines));
        let why = written.err().map(|error| error.to_string()).or(has_dropped.then(|| "the disk is too slow".into()));
        self.state.lock().problem =
            why.map(|why| format!("lines of the access log {} are being lost: {why}", path.display()));
    }
}
