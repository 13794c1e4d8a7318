//! Carries a plan out, wholly or not at all, and undoes it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::changes::{Change, Reversal, write_privately};
use super::edit::is_edited;
use super::server::Server;
use super::service::{Runner, Running};

const VERSION: u32 = 1;

/// What `--write` did. It is stored beside botbuster's config, before anything is changed.
#[derive(Serialize, Deserialize)]
pub struct Installation {
    version: u32,
    server: Server,
    pub runner: Runner,
    own_config: Change,
    server_config: Vec<Change>,
}

pub fn record_of(config: &Path) -> PathBuf {
    config.with_extension("setup.json")
}

impl Installation {
    pub fn new(server: Server, own_config: Change, server_config: Vec<Change>) -> Self {
        Self { version: VERSION, server, runner: Runner::for_config(&own_config.path), own_config, server_config }
    }

    pub fn read(config: &Path) -> Result<Self> {
        let record = record_of(config);
        ensure!(record.try_exists().unwrap_or(true), "there is nothing to undo: {} does not exist", record.display());
        let read = || -> Result<Self> {
            let stored: serde_json::Value = serde_json::from_slice(&std::fs::read(&record)?)?;
            ensure!(stored["version"] == VERSION, "it is of another version: install a newer botbuster");
            Ok(serde_json::from_value(stored)?)
        };
        read().with_context(|| format!("cannot read {}", record.display()))
    }

    /// botbuster listens at `address` before the server is told of it.
    pub fn make(&self, address: SocketAddr, running: Running) -> Result<()> {
        let (name, config) = (self.server.kind.name(), &self.own_config.path);
        self.server
            .check()
            .with_context(|| format!("nothing was changed, since the config of {name} fails as it is"))?;
        write_privately(&record_of(config), &serde_json::to_string_pretty(self)?)?;
        let make = || {
            self.own_config.make()?;
            self.server_config.iter().try_for_each(Change::make)?;
            self.server.check()?;
            self.runner.start(config, address, running)?;
            self.server.reload()
        };
        let Err(error) = make() else { return Ok(()) };
        self.server_config
            .iter()
            .try_for_each(|change| change.reversal().make())
            .and_then(|()| self.finish_undoing(running))
            .with_context(|| {
                format!("{error:#}, and then taking the changes back failed. Try `botbuster setup --undo`")
            })?;
        Err(error.context("all changes were taken back"))
    }

    /// The server lets go of botbuster before that is stopped.
    pub fn undo(&self, running: Running) -> Result<()> {
        let reversals: Vec<Reversal> = self.server_config.iter().map(Change::reversal).collect();
        if let Some(stuck) = reversals.iter().find(|one| one.text.as_deref().is_some_and(is_edited)) {
            bail!(
                "nothing was changed, since lines that setup wrote in {} have been edited. Take them out, with their \
                 comments, and try again",
                stuck.path.display()
            );
        }
        if let Err(error) = reversals.iter().try_for_each(Reversal::make).and_then(|()| self.server.check()) {
            reversals.iter().try_for_each(Reversal::take_back)?;
            return Err(error.context("nothing was changed, since the config fails without setup's lines"));
        }
        if let Err(error) = self.server.reload() {
            warn!("{error:#}. If {} is running, reload it now", self.server.kind.name());
        }
        self.finish_undoing(running)
    }

    fn finish_undoing(&self, running: Running) -> Result<()> {
        let config = &self.own_config.path;
        self.runner.stop(config, running)?;
        self.own_config.reversal().make()?;
        std::fs::remove_file(record_of(config)).context("cannot remove setup's record")
    }
}
