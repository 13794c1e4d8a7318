//! Holds the README, the manual and the notes beside the code to the program.

mod commands;
mod links;
mod reference;

use std::path::{Path, PathBuf};

fn project() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize().unwrap()
}

/// The files that match any of `patterns`, each with its text.
fn files(patterns: &[&str]) -> Vec<(PathBuf, String)> {
    let root = glob::Pattern::escape(project().to_str().unwrap());
    let paths = patterns.iter().flat_map(|pattern| glob::glob(&format!("{root}/{pattern}")).unwrap()).flatten();
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}
