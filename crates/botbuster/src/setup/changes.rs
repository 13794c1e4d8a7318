//! Writes files so that each change can be taken back, also after the operator has changed other lines.

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::edit::Edit;
use super::plan::distinct;

/// This is stored as JSON.
#[derive(Serialize, Deserialize)]
pub struct Change {
    pub path: PathBuf,
    /// `None` for a new file.
    before: Option<String>,
    after: String,
    /// Each text that was taken out, and what was put in its place. None for a file that was written whole.
    edits: Vec<(String, String)>,
}

impl Change {
    pub fn whole(path: PathBuf, after: String) -> Self {
        Self { before: fs::read_to_string(&path).ok(), path, after, edits: Vec::new() }
    }

    /// One for each file that `edits` touch.
    pub fn of_edits(edits: &[Edit]) -> Result<Vec<Self>> {
        let of_file = |path: &PathBuf| {
            let mut edits: Vec<&Edit> = edits.iter().filter(|edit| edit.source.path == *path).collect();
            edits.sort_by_key(|edit| (edit.place.start, edit.place.end));
            // A file that is included in several places gets the same edit from each.
            edits.dedup_by_key(|edit| (edit.place.clone(), edit.text.clone()));
            let (before, mut after, mut copied) = (&edits[0].source.text, String::new(), 0);
            for edit in &edits {
                ensure!(
                    edit.place.start >= copied,
                    "{}: it is included in places that need different lines",
                    edit.title
                );
                after += &before[copied..edit.place.start];
                after += &edit.text;
                copied = edit.place.end;
            }
            after += &before[copied..];
            let edits = edits.iter().map(|edit| (before[edit.place.clone()].into(), edit.text.clone())).collect();
            Ok(Self { path: path.clone(), before: Some(before.clone()), after, edits })
        };
        distinct(edits.iter().map(|edit| &edit.source.path)).into_iter().map(of_file).collect()
    }

    pub fn make(&self) -> Result<()> {
        put(&self.path, Some(&self.after))
    }

    /// The change that takes this one back from the file as it is now.
    pub fn reversal(&self) -> Reversal {
        let now = fs::read_to_string(&self.path).ok();
        let text = match &now {
            Some(now) if *now != self.after && !self.edits.is_empty() => {
                // One edit's text may begin with another's, so the longer go first.
                let mut edits: Vec<_> = self.edits.iter().collect();
                edits.sort_by_key(|(_, new)| std::cmp::Reverse(new.len()));
                Some(edits.into_iter().fold(now.clone(), |text, (old, new)| text.replace(new, old)))
            }
            // Whatever else the operator has done to it stays.
            Some(now) if *now != self.after => Some(now.clone()),
            Some(_) => self.before.clone(),
            None => None,
        };
        Reversal { path: self.path.clone(), now, text }
    }
}

pub struct Reversal {
    pub path: PathBuf,
    now: Option<String>,
    pub text: Option<String>,
}

impl Reversal {
    pub fn make(&self) -> Result<()> {
        put(&self.path, self.text.as_deref())
    }

    pub fn take_back(&self) -> Result<()> {
        put(&self.path, self.now.as_deref())
    }
}

/// With `None`, removes the file. One that exists is written in place, so that it keeps its owner and its mode.
fn put(path: &Path, text: Option<&str>) -> Result<()> {
    let put = || match text {
        _ if fs::read_to_string(path).ok().as_deref() == text => Ok(()),
        Some(text) => make_folder_of(path).and_then(|()| fs::write(path, text)),
        None => fs::remove_file(path),
    };
    put().with_context(|| format!("cannot write {}", path.display()))
}

fn make_folder_of(path: &Path) -> std::io::Result<()> {
    path.parent().map_or(Ok(()), |folder| DirBuilder::new().recursive(true).create(folder))
}

/// Writes a new file that only its owner can read: copies of configs may hold secrets.
pub fn write_privately(path: &Path, text: &str) -> Result<()> {
    let write = || {
        make_folder_of(path)?;
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
