//! `watch --events`: the lines of `scan --output events`, appended to a file.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use botbuster_access::Exemptions;
use botbuster_core::detector::Decision;

use crate::render::events;

pub struct EventFile {
    pub path: PathBuf,
}

impl EventFile {
    /// The file is opened each time, so that it can be rotated.
    pub fn append(&self, decisions: &[Decision], exemptions: &Exemptions) -> Result<()> {
        let write = || {
            let mut out = BufWriter::new(File::options().append(true).create(true).open(&self.path)?);
            decisions.iter().try_for_each(|decision| events::write(decision, exemptions, &mut out))?;
            out.flush()
        };
        write().with_context(|| format!("cannot write {}", self.path.display()))
    }
}
