//! Runs the real binary in a scratch folder.

#[cfg(feature = "full")]
pub mod application;
#[cfg(feature = "full")]
pub mod client;
pub mod floods;
#[cfg(feature = "full")]
pub mod gate;
#[cfg(feature = "full")]
pub mod watch;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::{Command, Output};

pub const BINARY: &str = env!("CARGO_BIN_EXE_botbuster");

pub struct Folder(tempfile::TempDir);

pub struct Run {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A folder with `flood.log` and `flood.log.bots`: 200 bots after five calm minutes.
    pub fn with_flood() -> Self {
        let folder = Self::new();
        folder.ok("botbuster simulate --out flood.log --bots 200 --rate 0.2 --alpha 1 --calm 400 --duration 200");
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path(name)).unwrap()).into()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// A shell that runs `script` here, with the binary under test first on its path.
    pub fn shell(&self, script: &str) -> Command {
        let binaries = PathBuf::from(BINARY).parent().unwrap().display().to_string();
        let mut shell = Command::new("bash");
        shell.args(["-e", "-o", "pipefail", "-c", script]).current_dir(self.0.path()).env("TZ", "UTC");
        shell.env("PATH", format!("{binaries}:{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap()));
        shell.env("NO_PROXY", "*").env("no_proxy", "*");
        shell
    }

    pub fn run(&self, script: &str) -> Run {
        let Output { status, stdout, stderr } = self.shell(script).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Run { code: status.code(), stdout: text(stdout), stderr: text(stderr) }
    }

    /// The standard error of `script`, which must exit with 2.
    #[track_caller]
    pub fn refused(&self, script: &str) -> String {
        let run = self.run(script);
        assert_eq!(run.code, Some(2), "{script}\n{}", run.stderr);
        run.stderr
    }

    /// The standard output of `script`, which must succeed.
    #[track_caller]
    pub fn ok(&self, script: &str) -> String {
        let run = self.run(script);
        assert_eq!(run.code, Some(0), "{script}\n{}\n{}", run.stdout, run.stderr);
        run.stdout
    }
}

pub fn lines(text: &str) -> BTreeSet<String> {
    text.lines().map(String::from).collect()
}

pub fn json_lines(text: &str) -> Vec<serde_json::Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
