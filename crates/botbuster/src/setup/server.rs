//! The web server that runs on this machine: where its config is, and how to check and reload that.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::directive::Directive;
use super::plan::{Front, Plan, Setting, Survey, distinct};
use super::{apache, caddy, nginx, syntax};
use crate::text::{listed, printable};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Nginx,
    Apache,
    Caddy,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Nginx => "nginx",
            Self::Apache => "Apache",
            Self::Caddy => "Caddy",
        }
    }

    /// Its flag for the config file, and where that is by default.
    fn config(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::Nginx => ("-c", &["/etc/nginx/nginx.conf"]),
            Self::Apache => ("-f", &["/etc/apache2/apache2.conf", "/etc/httpd/conf/httpd.conf"]),
            Self::Caddy => ("--config", &["/etc/caddy/Caddyfile"]),
        }
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Server {
    pub kind: Kind,
    pub config: PathBuf,
}

impl Server {
    /// The one that runs, or the one of `wanted` kind.
    pub fn find(wanted: Option<Kind>, config: Option<PathBuf>) -> Result<Self> {
        let folders = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        let processes: Vec<_> = folders.filter_map(|folder| process(&folder.path())).collect();
        let kind = match (wanted, &distinct(processes.iter().map(|(kind, _)| *kind))[..]) {
            (Some(kind), _) | (None, &[kind]) => kind,
            (None, []) => bail!(
                "no nginx, Apache or Caddy is running. Start it, or name it with --server. \
                 With no web server, run `botbuster proxy --from ADDRESS --to URL`"
            ),
            (None, several) => {
                let names = listed(&Vec::from_iter(several.iter().map(|kind| kind.name().to_string())));
                bail!("{names} are running: choose the one that faces the visitors, with --server")
            }
        };
        let named = processes.into_iter().filter(|(of, _)| *of == kind).find_map(|(_, config)| config);
        let usual = kind.config().1.iter().map(PathBuf::from).find(|path| path.exists());
        let config = config.or(named).or(usual);
        let config = config.with_context(|| format!("name the config of {} with --server-config", kind.name()))?;
        Ok(Self { kind, config: std::path::absolute(config)? })
    }

    pub fn read(&self) -> Result<Directive> {
        match self.kind {
            Kind::Nginx => syntax::NGINX.read(&self.config),
            Kind::Apache => syntax::APACHE.read(&self.config),
            Kind::Caddy => syntax::CADDY.read(&self.config),
        }
    }

    pub fn survey(&self, config: &Directive) -> Result<Survey> {
        match self.kind {
            Kind::Nginx => nginx::survey(config),
            Kind::Apache => apache::survey(config),
            Kind::Caddy => caddy::survey(config),
        }
    }

    /// The error says what stands in the way of `front`.
    pub fn plan(&self, front: Front, config: &Directive, setting: &Setting<'_>) -> Result<Plan> {
        match (self.kind, front) {
            (Kind::Nginx, Front::Proxy) => nginx::proxy(config, setting),
            (Kind::Nginx, Front::Gate) => nginx::gate(config, setting),
            (Kind::Apache, Front::Proxy) => apache::proxy(config, setting),
            (Kind::Apache, Front::Gate) => apache::gate(config, setting),
            (Kind::Caddy, Front::Proxy) => caddy::proxy(config, setting),
            (Kind::Caddy, Front::Gate) => caddy::gate(config, setting),
        }
    }

    pub fn check(&self) -> Result<()> {
        match self.kind {
            Kind::Nginx => self.run("nginx", &["-t"]),
            Kind::Apache => self.run("apachectl", &["-t"]),
            // `validate` would make the log files as root, and Caddy could then not open them.
            Kind::Caddy => self.run("caddy", &["adapt", "--adapter", "caddyfile"]),
        }
    }

    pub fn reload(&self) -> Result<()> {
        match self.kind {
            Kind::Nginx => self.run("nginx", &["-s", "reload"]),
            Kind::Apache => self.run("apachectl", &["-k", "graceful"]),
            Kind::Caddy => self.run("caddy", &["reload", "--adapter", "caddyfile"]),
        }
    }

    fn run(&self, program: &str, arguments: &[&str]) -> Result<()> {
        run(Command::new(program).args(arguments).arg(self.kind.config().0).arg(&self.config))
    }
}

/// Fails with the last lines that the program printed.
pub fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let output = command.env("PATH", path).output().with_context(|| format!("cannot run {program}"))?;
    let printed = String::from_utf8_lossy(&output.stderr);
    let last_lines: Vec<String> = printed.lines().rev().take(3).map(printable).collect();
    ensure!(output.status.success(), "{program} says: {}", Vec::from_iter(last_lines.into_iter().rev()).join(" "));
    Ok(())
}

/// A web server's process on this network, with the config that it was given.
fn process(folder: &Path) -> Option<(Kind, Option<PathBuf>)> {
    let kind = match std::fs::read_to_string(folder.join("comm")).ok()?.trim() {
        "nginx" => Kind::Nginx,
        "apache2" | "httpd" | "/usr/sbin/apach" => Kind::Apache,
        "caddy" => Kind::Caddy,
        _ => return None,
    };
    let own = Path::new("/proc/self");
    // Only root may see another user's network, and then a container's server must not count.
    let network = |folder: &Path| folder.join("ns/net").read_link().ok();
    network(folder).is_none_or(|theirs| Some(theirs) == network(own)).then_some(())?;
    // Anyone can name a process so, and checking a config runs the modules that it names.
    let owner = |folder: &Path| folder.metadata().ok().map(|folder| folder.uid());
    let is_trusted = owner(folder) == Some(0) || owner(folder) == owner(own);
    let line = std::fs::read_to_string(folder.join("cmdline")).ok()?;
    let config = line.split(['\0', ' ']).skip_while(|&word| word != kind.config().0).nth(1).filter(|_| is_trusted);
    Some((kind, config.map(|config| folder.join("cwd").read_link().unwrap_or_default().join(config))))
}
