//! A list in a file, replaced atomically, and a command that reloads it.

use std::fs::{self, File};
use std::io::BufWriter;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Enforcer;
use crate::config;
use crate::store::Store;

const MIN_INTERVAL_S: i64 = 5;

pub struct ListFile {
    config: config::File,
    /// The serial that the file and its reader are known to have.
    loaded: Option<i64>,
    /// When it was last tried, and whether that failed.
    tried: Option<(Instant, bool)>,
}

impl ListFile {
    pub fn new(config: &config::File) -> Self {
        Self { config: config.clone(), loaded: None, tried: None }
    }

    fn replace(&self, store: &Store) -> Result<()> {
        let path = self.config.path.canonicalize().unwrap_or_else(|_| self.config.path.clone());
        // The draft's name must not match a pattern such as `include *.conf`.
        let draft = path.with_file_name(format!(".{}.new", path.file_name().unwrap_or_default().display()));
        let mut out = BufWriter::with_capacity(1 << 16, File::create(&draft)?);
        self.config.format.write(&store.clients_in_force()?, &mut out)?;
        out.into_inner()?.sync_all()?;
        if let Ok(old) = path.metadata() {
            fs::set_permissions(&draft, old.permissions())?;
        }
        Ok(fs::rename(draft, path)?)
    }
}

impl Enforcer for ListFile {
    fn name(&self) -> String {
        format!("file {}", self.config.path.display())
    }

    fn step(&mut self, store: &Store, last: bool) -> Result<()> {
        let serial = store.last_serial()?;
        if self.loaded == Some(serial) && self.config.path.exists() {
            return Ok(());
        }
        let interval = Duration::from_secs(self.config.min_interval.map_or(MIN_INTERVAL_S, |seconds| seconds.0) as u64);
        match self.tried.map(|(when, failed)| (interval.saturating_sub(when.elapsed()), failed)) {
            // Returning would pass for a success.
            Some((wait, true)) if !last => std::thread::sleep(wait),
            Some((wait, false)) if !last && !wait.is_zero() => return Ok(()),
            _ => {}
        }
        let result = self
            .replace(store)
            .context("cannot write it")
            .and_then(|()| super::run(&self.config.reload, Stdio::null()));
        (self.tried, self.loaded) = (Some((Instant::now(), result.is_err())), result.is_ok().then_some(serial));
        result
    }
}
