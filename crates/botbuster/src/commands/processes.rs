//! Finds the running `watch`, `ship` and `proxy` processes, and the flags that they were started with.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use clap::{CommandFactory, FromArgMatches, Parser};

use super::environment;
use super::watch::{Args, ProxyArgs};

pub struct Process {
    pub id: u32,
    pub folder: PathBuf,
    pub args: Args,
}

#[derive(Parser)]
enum CommandLine {
    #[command(alias = "ship")]
    Watch(Args),
    Proxy(ProxyArgs),
}

pub fn running() -> Vec<Process> {
    let folders = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    folders.filter_map(|folder| process(&folder.path(), folder.file_name().to_str()?.parse().ok()?)).collect()
}

fn process(folder: &Path, id: u32) -> Option<Process> {
    let line = std::fs::read(folder.join("cmdline")).ok()?;
    let words: Vec<&OsStr> = line.strip_suffix(b"\0")?.split(|&byte| byte == 0).map(OsStr::from_bytes).collect();
    let own = Path::new("/proc/self");
    let is_shared = |part: &str| folder.join(part).read_link().ok() == own.join(part).read_link().ok();
    let owner = |folder: &Path| folder.metadata().ok().map(|folder| folder.uid());
    // Anyone can name a process so, and its flags make `doctor` read files and call a webhook.
    let is_trusted = owner(folder) == Some(0) || owner(folder) == owner(own);
    let is_botbuster = Path::new(words.first()?).file_name()? == "botbuster" || is_shared("exe");
    (is_botbuster && is_trusted && is_shared("ns/net")).then_some(())?;
    let variables = String::from_utf8_lossy(&std::fs::read(folder.join("environ")).unwrap_or_default()).into_owned();
    let get =
        |name: &str| variables.split('\0').find_map(|pair| Some(pair.strip_prefix(name)?.strip_prefix('=')?.into()));
    let matches = environment::with_variables_of(CommandLine::command(), get).try_get_matches_from(words).ok()?;
    let args = match CommandLine::from_arg_matches(&matches).ok()? {
        CommandLine::Watch(args) => args,
        CommandLine::Proxy(args) => args.into(),
    };
    Some(Process { id, folder: folder.join("cwd").read_link().ok()?, args })
}
