//! A list in a file, replaced atomically, and a command that reloads it.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow};
use botbuster_access::{ExemptRanges, Rule};
use botbuster_core::Selector;
use botbuster_core::detector::{self, When};

use super::Enforcer;
use crate::render::block_list::ListFormat;
use crate::render::rate_limit::Server;
use crate::state::{Store, SuspectsVersion, rate_limits};

const WRITE_CURE: &str = "botbuster.service may write only in /var/lib/botbuster: keep the file there, or add its \
    folder to ReadWritePaths with `systemctl edit botbuster`";
const RELOAD_CURE: &str = "A reload command shares the sandbox of botbuster.service, in which `nginx -t` cannot open \
    its files. Use [\"systemctl\", \"reload\", \"nginx\"], or begin the command with \"systemd-run\", \"--wait\", \
    \"--collect\" to run it outside";

#[derive(Clone)]
pub enum Contents {
    /// With the ports that a firewall's list closes.
    Bans(ListFormat, Vec<u16>),
    /// The suspects and rules.
    RateLimits(Server),
}

impl Contents {
    /// Changes whenever the file would.
    fn version(&self, store: &Store) -> Result<Version> {
        Ok(match self {
            Self::Bans(..) => Version::Bans { serial: store.last_serial()?, clock: store.clock_version()? },
            Self::RateLimits(_) => {
                // A rule that is left out may be renewed with other networks, and that is worth no reload.
                let applied = |rule: &detector::Rule| (rule.id, (rule.when == When::Always).then(|| rule.selector()));
                let rules = store.rules()?.iter().map(applied).collect();
                let configured: ExemptRanges = store.recall("exempt")?.unwrap_or_default();
                let allowlist = [configured.allowed, store.allowlist()?].concat();
                Version::Holds { suspects: store.suspects_version()?, rules, own: store.own_rules()?, allowlist }
            }
        })
    }

    fn write(&self, store: &Store, out: &mut impl Write) -> Result<()> {
        match self {
            Self::Bans(format, ports) => format.write(&store.clients_in_force()?, ports, out)?,
            Self::RateLimits(server) => rate_limits(store)?.write(*server, out)?,
        }
        Ok(())
    }
}

#[derive(PartialEq)]
enum Version {
    Bans { serial: i64, clock: i64 },
    Holds { suspects: SuspectsVersion, rules: Vec<(u32, Option<Selector>)>, own: Vec<Rule>, allowlist: Vec<String> },
}

pub struct ListFile {
    path: PathBuf,
    contents: Contents,
    reload: Vec<String>,
    min_interval: Duration,
    /// The version that the file and its reader are known to have.
    loaded: Option<Version>,
    /// The rate limits that the server last took.
    accepted: Option<Vec<u8>>,
    /// When it was last tried, and whether that failed.
    tried: Option<(Instant, bool)>,
}

impl ListFile {
    pub fn new(path: PathBuf, contents: Contents, reload: Vec<String>, min_interval: Duration) -> Self {
        Self { path, contents, reload, min_interval, loaded: None, accepted: None, tried: None }
    }

    fn replace(&self, write: impl FnOnce(&mut BufWriter<File>) -> Result<()>) -> Result<()> {
        let path = self.path.canonicalize().unwrap_or_else(|_| self.path.clone());
        // The draft's name must not match a pattern such as `include *.conf`.
        let draft = path.with_file_name(format!(".{}.new", path.file_name().unwrap_or_default().display()));
        let mut out = BufWriter::with_capacity(1 << 16, File::create(&draft)?);
        write(&mut out)?;
        out.into_inner()?.sync_all()?;
        if let Ok(old) = path.metadata() {
            fs::set_permissions(&draft, old.permissions())?;
        }
        Ok(fs::rename(draft, path)?)
    }

    fn replace_and_reload(&self, store: &Store) -> Result<()> {
        self.replace(|out| self.contents.write(store, out)).context("cannot write it").map_err(|error| {
            let kind = error.downcast_ref().map(io::Error::kind);
            let is_denied = matches!(kind, Some(ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied));
            if is_denied { in_a_service(error, WRITE_CURE) } else { error }
        })?;
        super::run(&self.reload, Stdio::null()).map_err(|error| {
            let program = self.reload.first().and_then(|program| Path::new(program).file_name()?.to_str());
            if matches!(program, Some("systemctl" | "systemd-run")) { error } else { in_a_service(error, RELOAD_CURE) }
        })
    }

    /// Rate limits that the server refuses must not stay, or it would not start again.
    fn keep_loadable(&mut self, is_accepted: bool) -> Result<()> {
        match (&self.contents, &self.accepted) {
            (Contents::RateLimits(_), _) if is_accepted => self.accepted = Some(fs::read(&self.path)?),
            (_, Some(accepted)) => self.replace(|out| Ok(out.write_all(accepted)?))?,
            _ => {}
        }
        Ok(())
    }
}

/// Adds `cure` if systemd started us.
fn in_a_service(error: Error, cure: &str) -> Error {
    if std::env::var_os("INVOCATION_ID").is_some() { anyhow!("{error:#}. {cure}") } else { error }
}

impl Enforcer for ListFile {
    fn name(&self) -> String {
        format!("file {}", self.path.display())
    }

    fn step(&mut self, store: &Store, last: bool) -> Result<()> {
        let version = self.contents.version(store)?;
        if self.loaded.as_ref() == Some(&version) && self.path.exists() {
            return Ok(());
        }
        match self.tried.map(|(when, failed)| (self.min_interval.saturating_sub(when.elapsed()), failed)) {
            // Returning would pass for a success.
            Some((wait, true)) if !last => std::thread::sleep(wait),
            Some((wait, false)) if !last && !wait.is_zero() => return Ok(()),
            _ => {}
        }
        let result = self.replace_and_reload(store);
        (self.tried, self.loaded) = (Some((Instant::now(), result.is_err())), result.is_ok().then_some(version));
        let kept = self.keep_loadable(result.is_ok());
        result.and(kept)
    }
}
