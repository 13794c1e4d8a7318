//! The scripts of the visitors' pages, with no comments and no indents, since a flood is sent them very often.

use std::sync::LazyLock;

pub static SCRIPT: LazyLock<String> = LazyLock::new(|| shortened(include_str!("../templates/gate.js")));
pub static CLOCK_SCRIPT: LazyLock<String> = LazyLock::new(|| shortened(include_str!("../templates/clock.js")));

fn shortened(script: &str) -> String {
    let is_comment =
        |line: &str| line.starts_with("//") || (line.starts_with("/**") && line.find("*/") == Some(line.len() - 2));
    Vec::from_iter(script.lines().map(str::trim).filter(|line| !line.is_empty() && !is_comment(line))).join("\n")
}
