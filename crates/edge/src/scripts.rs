//! The scripts of the visitors' pages, with no comments and no indents, since a flood is sent them very often.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest, Sha256};

pub static SCRIPT: LazyLock<String> = LazyLock::new(|| shortened(include_str!("../templates/gate.js")));
pub static CLOCK_SCRIPT: LazyLock<String> = LazyLock::new(|| shortened(include_str!("../templates/clock.js")));
/// A page names its script by this, so that the browser runs nothing else that may come from the script's address.
pub static SCRIPT_HASH: LazyLock<String> = LazyLock::new(|| hash(&SCRIPT));
/// This is in the script's address, so that no browser keeps that of another release.
pub static SCRIPT_VERSION: LazyLock<String> =
    LazyLock::new(|| format!("{:x}", xxhash_rust::xxh3::xxh3_64(SCRIPT.as_bytes())));

/// As a Content-Security-Policy and an `integrity` give it.
pub fn hash(text: &str) -> String {
    format!("sha256-{}", BASE64_STANDARD.encode(Sha256::digest(text)))
}

fn shortened(script: &str) -> String {
    let is_comment =
        |line: &str| line.starts_with("//") || (line.starts_with("/**") && line.find("*/") == Some(line.len() - 2));
    Vec::from_iter(script.lines().map(str::trim).filter(|line| !line.is_empty() && !is_comment(line))).join("\n")
}
