//! The files that may hold lines of the followed logs.

use std::path::{Path, PathBuf};

pub struct Candidate {
    pub path: PathBuf,
    /// The pattern that it belongs to. `None` for a file that is only where a lost log used to be.
    pub pattern: Option<usize>,
    /// It is not named by the pattern, but is a rotated form of a file that is.
    pub is_sibling: bool,
}

/// Named files come first, so that a copy is met after its original.
pub fn candidates(patterns: &[String], lost: Vec<PathBuf>) -> Vec<Candidate> {
    let (mut named, mut rotated) = (Vec::new(), Vec::new());
    for (index, pattern) in patterns.iter().enumerate() {
        let candidate = |is_sibling| move |path| Candidate { path, pattern: Some(index), is_sibling };
        let is_glob = pattern.contains(['*', '?', '[']) && !Path::new(pattern).exists();
        let pattern = if is_glob { pattern.clone() } else { glob::Pattern::escape(pattern) };
        named.extend(matches(&pattern).map(candidate(false)));
        // Files that a final star matches are named already.
        if !pattern.ends_with('*') {
            rotated.extend(matches(&format!("{pattern}[._-]*")).filter(|path| is_rotated(path)).map(candidate(true)));
        }
    }
    // As when they are read whole, the order in which files are named makes no difference.
    named.sort_by(|a, b| a.path.cmp(&b.path));
    let lost = lost.into_iter().flat_map(|path| {
        let pattern = glob::Pattern::escape(&path.to_string_lossy());
        matches(&format!("{pattern}*")).map(|path| Candidate { path, pattern: None, is_sibling: true })
    });
    // Older files have higher numbers, and go first where times are equal.
    named.into_iter().chain(rotated.into_iter().rev()).chain(lost).collect()
}

fn matches(pattern: &str) -> impl Iterator<Item = PathBuf> + use<> {
    glob::glob(pattern).into_iter().flatten().flatten().filter(|path| path.is_file())
}

/// `access.log.1` and `access.log-20260302.gz` are rotated; `access.log.bots` is another file.
fn is_rotated(path: &Path) -> bool {
    let name = path.to_string_lossy();
    let plain = [".gz", ".zst", ".bz2", ".xz"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(&name);
    plain.ends_with(|c: char| c.is_ascii_digit()) || plain.ends_with(".old")
}
