//! `botbuster check-config`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    /// The config, such as /etc/botbuster/botbuster.toml
    pub file: PathBuf,
}

pub fn run(path: &Path) -> Result<()> {
    let config = Config::read(path)?;
    config.check().with_context(|| path.display().to_string())?;
    ensure!(
        config.has_input() || config.fleet.is_some() || config.proxy.is_some(),
        "{} has no input: set logs, or a [syslog] address. For a pipe, set logs = [\"-\"]",
        path.display()
    );
    config.warn_of_idle_rules();
    let effect = match config.enforcer_names().join(", ") {
        none if none.is_empty() && !config.file.is_empty() => {
            "Suspects and rules will become rate limits, and bans will only be recorded".into()
        }
        none if none.is_empty() => "Nothing in it applies bans, so watch will only observe".into(),
        some => format!("Bans will go to {some}"),
    };
    Ok(writeln!(std::io::stdout(), "{} is valid. {effect}.", path.display())?)
}
