//! The presets that were chosen in the dashboard, and what the dashboard says of presets.
//!
//! They are in a file of their own, since they are read with the config, before the store is opened.

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result};

/// A JSON list of texts, each as `--preset` takes it.
const FILE: &str = "presets-1.json";

#[derive(Clone, Default)]
pub struct PresetsStatus {
    /// Each as `--preset` takes it, with whether it was chosen in the dashboard.
    pub in_use: Vec<(String, bool)>,
    pub offers: Vec<PresetOffer>,
}

/// A preset for an application that the site seems to run.
#[derive(Clone)]
pub struct PresetOffer {
    pub choice: String,
    pub title: String,
    pub effects: Vec<String>,
}

pub fn chosen(folder: &Path) -> Result<Vec<String>> {
    let path = folder.join(FILE);
    match std::fs::read(&path) {
        Ok(json) => serde_json::from_slice(&json).with_context(|| format!("{} is damaged: delete it", path.display())),
        // Whatever keeps the whole state from being used is told when the store is opened.
        Err(error)
            if [ErrorKind::NotFound, ErrorKind::NotADirectory, ErrorKind::PermissionDenied].contains(&error.kind()) =>
        {
            Ok(Vec::new())
        }
        Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())),
    }
}

/// Adds `choice` if it `is_wanted`, and otherwise takes it out.
pub fn choose(folder: &Path, choice: &str, is_wanted: bool) -> Result<()> {
    let mut choices = chosen(folder)?;
    choices.retain(|known| known != choice);
    choices.extend(is_wanted.then(|| choice.into()));
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(&serde_json::to_vec(&choices)?).and_then(|()| file.as_file().sync_all())?;
    file.persist(folder.join(FILE)).map(drop).context("cannot save the presets")
}
