//! Whatever acts on the store's changes. Each enforcer has a thread, so none can hold up detection.

mod file;
mod nftables;
mod webhook;

use std::io::{Read, Seek};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::state::{Service, Store};
pub use file::{Contents, ListFile};
pub use nftables::Nftables;
pub use webhook::Webhook;

const POLL: Duration = Duration::from_millis(200);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);

pub trait Enforcer: Send {
    fn name(&self) -> String;

    /// Brings its part of the world in line with `store`. It is called again after a failure, and
    /// one `last` time before `watch` ends.
    fn step(&mut self, store: &Store, last: bool) -> Result<()>;

    /// How often it has found its work undone by someone else.
    fn repairs(&self) -> u64 {
        0
    }
}

/// Runs `enforcer` until `service` says that the store is final.
pub fn spawn(mut enforcer: Box<dyn Enforcer>, store: Store, service: Arc<Service>) -> JoinHandle<()> {
    let name = enforcer.name();
    service.report(&name, None);
    thread::spawn(move || {
        let mut pause = POLL;
        loop {
            let last = service.is_closed();
            let failure = enforcer.step(&store, last).err().map(|error| format!("{error:#}"));
            pause = if failure.is_some() { (pause * 2).min(LONGEST_BACKOFF) } else { POLL };
            service.report(&name, failure);
            service.status().enforcers.entry(name.clone()).or_default().repairs = enforcer.repairs();
            if last {
                return;
            }
            let began = Instant::now();
            while began.elapsed() < pause && !service.is_closed() {
                thread::sleep(POLL);
            }
        }
    })
}

/// Runs a program, with no shell, and fails with what it printed.
fn run(command: &[impl AsRef<str>], input: Stdio) -> Result<()> {
    run_into(command, input, Stdio::null())
}

fn run_into(command: &[impl AsRef<str>], input: Stdio, output: Stdio) -> Result<()> {
    let [program, arguments @ ..] = command else { return Ok(()) };
    let (program, mut printed) = (program.as_ref(), tempfile::tempfile()?);
    let mut child = Command::new(program)
        .args(arguments.iter().map(AsRef::as_ref))
        .stdin(input)
        .stdout(output)
        .stderr(printed.try_clone()?)
        .spawn()
        .with_context(|| format!("cannot run {program}"))?;
    let began = Instant::now();
    while child.try_wait()?.is_none() && began.elapsed() < COMMAND_TIMEOUT {
        thread::sleep(Duration::from_millis(5));
    }
    child.kill()?;
    let (status, mut text) = (child.wait()?, Vec::new());
    if !status.success() {
        printed.rewind()?;
        printed.take(300).read_to_end(&mut text)?;
        bail!("{program} ended with {status}: {}", String::from_utf8_lossy(&text).lines().next().unwrap_or_default());
    }
    Ok(())
}
