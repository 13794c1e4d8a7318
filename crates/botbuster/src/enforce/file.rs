//! A list in a file, replaced atomically, and a command that reloads it.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Enforcer;
use crate::render::block_list::ListFormat;
use crate::render::rate_limit::Server;
use crate::state::{Store, SuspectsVersion, rate_limits};

#[derive(Clone, Copy)]
pub enum Contents {
    Bans(ListFormat),
    /// The suspects and rules.
    RateLimits(Server),
}

impl Contents {
    /// Changes whenever the file would.
    fn version(self, store: &Store) -> Result<Version> {
        Ok(match self {
            Self::Bans(_) => Version::Bans(store.last_serial()?),
            Self::RateLimits(_) => {
                Version::Holds(store.suspects_version()?, store.rules()?.iter().map(|rule| rule.id).collect())
            }
        })
    }

    fn write(self, store: &Store, out: &mut impl Write) -> Result<()> {
        match self {
            Self::Bans(format) => format.write(&store.clients_in_force()?, out)?,
            Self::RateLimits(server) => rate_limits(store)?.write(server, out)?,
        }
        Ok(())
    }
}

#[derive(PartialEq)]
enum Version {
    Bans(i64),
    Holds(SuspectsVersion, Vec<u32>),
}

pub struct ListFile {
    path: PathBuf,
    contents: Contents,
    reload: Vec<String>,
    min_interval: Duration,
    /// The version that the file and its reader are known to have.
    loaded: Option<Version>,
    /// When it was last tried, and whether that failed.
    tried: Option<(Instant, bool)>,
}

impl ListFile {
    pub fn new(path: PathBuf, contents: Contents, reload: Vec<String>, min_interval: Duration) -> Self {
        Self { path, contents, reload, min_interval, loaded: None, tried: None }
    }

    fn replace(&self, store: &Store) -> Result<()> {
        let path = self.path.canonicalize().unwrap_or_else(|_| self.path.clone());
        // The draft's name must not match a pattern such as `include *.conf`.
        let draft = path.with_file_name(format!(".{}.new", path.file_name().unwrap_or_default().display()));
        let mut out = BufWriter::with_capacity(1 << 16, File::create(&draft)?);
        self.contents.write(store, &mut out)?;
        out.into_inner()?.sync_all()?;
        if let Ok(old) = path.metadata() {
            fs::set_permissions(&draft, old.permissions())?;
        }
        Ok(fs::rename(draft, path)?)
    }
}

impl Enforcer for ListFile {
    fn name(&self) -> String {
        format!("file {}", self.path.display())
    }

    fn step(&mut self, store: &Store, last: bool) -> Result<()> {
        let version = self.contents.version(store)?;
        if self.loaded.as_ref() == Some(&version) && self.path.exists() {
            return Ok(());
        }
        match self.tried.map(|(when, failed)| (self.min_interval.saturating_sub(when.elapsed()), failed)) {
            // Returning would pass for a success.
            Some((wait, true)) if !last => std::thread::sleep(wait),
            Some((wait, false)) if !last && !wait.is_zero() => return Ok(()),
            _ => {}
        }
        let result =
            self.replace(store).context("cannot write it").and_then(|()| super::run(&self.reload, Stdio::null()));
        (self.tried, self.loaded) = (Some((Instant::now(), result.is_err())), result.is_ok().then_some(version));
        result
    }
}
