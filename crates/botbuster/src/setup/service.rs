//! Starts and stops botbuster itself: as the package's service, or else in the background.

use std::fs::File;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};

use super::server::run;

pub const PACKAGED_CONFIG: &str = "/etc/botbuster/botbuster.toml";
const UNIT: &str = "/usr/lib/systemd/system/botbuster.service";
const POLL: Duration = Duration::from_millis(100);
/// A proxy that is stopped lets its answers finish for up to 25 s.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Runner {
    Systemd,
    Background,
}

/// Lists the botbusters that are running: the number of each process, and its config file.
pub type Running = fn() -> Vec<(u32, Option<PathBuf>)>;

impl Runner {
    pub fn for_config(config: &Path) -> Self {
        let has_service = Path::new("/run/systemd/system").is_dir() && Path::new(UNIT).exists();
        if has_service && config == Path::new(PACKAGED_CONFIG) { Self::Systemd } else { Self::Background }
    }

    /// Returns once it listens at `address`.
    pub fn start(self, config: &Path, address: SocketAddr, running: Running) -> Result<()> {
        // With the package's own config it only observes, and may have been started already.
        self.stop(config, running)?;
        // It would hold the state, and a second proxy would run on with no detector.
        if let Some((other, _)) = running().first() {
            bail!("another botbuster is running, as process {other}: stop it first");
        }
        let is_listening = || TcpStream::connect_timeout(&address, POLL).is_ok();
        ensure!(!is_listening(), "another program listens at {address}");
        let mut child = None;
        match self {
            Self::Systemd => run(Command::new("systemctl").args(["enable", "--now", "botbuster"]))?,
            Self::Background => {
                let messages = File::options().create(true).append(true).open(messages(config))?;
                let mut command = Command::new(std::env::current_exe()?);
                command.arg("watch").arg("--config").arg(config).current_dir("/").process_group(0);
                child = Some(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(messages).spawn()?);
            }
        }
        wait_until(|| is_listening() || child.as_mut().is_some_and(|child| !matches!(child.try_wait(), Ok(None))));
        ensure!(is_listening(), "botbuster did not start: {}", self.where_messages_are(config));
        Ok(())
    }

    pub fn stop(self, config: &Path, running: Running) -> Result<()> {
        if self == Self::Systemd {
            return run(Command::new("systemctl").args(["disable", "--now", "botbuster"]));
        }
        let running = || running().into_iter().filter(|(_, own)| own.as_deref() == Some(config));
        for (id, _) in running() {
            let id = Pid::from_raw(id as i32).context("a process has no number")?;
            kill_process(id, Signal::TERM).context("cannot stop botbuster")?;
        }
        wait_until(|| running().next().is_none());
        Ok(())
    }

    pub fn where_messages_are(self, config: &Path) -> String {
        match self {
            Self::Systemd => "its messages are in `journalctl -u botbuster`".into(),
            Self::Background => format!("its messages are in {}", messages(config).display()),
        }
    }
}

fn messages(config: &Path) -> PathBuf {
    if config == Path::new(PACKAGED_CONFIG) { "/var/log/botbuster.log".into() } else { config.with_extension("log") }
}

fn wait_until(mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() && began.elapsed() < PATIENCE {
        std::thread::sleep(POLL);
    }
}
