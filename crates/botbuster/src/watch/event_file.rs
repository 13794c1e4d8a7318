//! `watch --events`: the lines of `scan --output events`, appended to a file.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use botbuster_core::detector::Decision;

use crate::render::events;
use crate::shield::Shield;

pub struct EventFile(pub PathBuf);

impl EventFile {
    /// The file is opened each time, so that it can be rotated.
    pub fn append(&self, decisions: &[Decision], shield: &Shield) -> Result<()> {
        let write = || {
            let mut out = BufWriter::new(File::options().append(true).create(true).open(&self.0)?);
            decisions.iter().try_for_each(|decision| events::write(decision, shield, &mut out))?;
            out.flush()
        };
        write().with_context(|| format!("cannot write {}", self.0.display()))
    }
}
