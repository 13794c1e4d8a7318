//! The edge of the program: one module for each subcommand, with its flags and its wiring.

mod bans;
mod config;
mod experiment;
mod explain;
mod flags;
mod parse;
mod scan;
mod simulate;
mod watch;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::state::Role;

/// Finds an application-layer flood in a web server's access log, and names who or what to stop
#[derive(Parser)]
#[command(name = "botbuster", version, max_term_width = 110)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Say whether logs show a flood, and write a summary, a block list or rate limits
    Scan(scan::Args),
    /// Say why a client was banned, suspected, matched by a rule, or left alone
    Explain(explain::Args),
    /// Follow logs as they grow, and ban botnets within seconds
    Watch(watch::Args),
    /// Send this server's requests to a fleet's workers, and enforce the fleet's bans
    Ship(watch::Args),
    /// List the bans of `watch`, or change them
    Bans(bans::Args),
    /// Show each request of a log as it was understood, as JSON lines
    Parse(parse::Args),
    /// Write a labelled log with a modelled botnet. Never sends traffic
    Simulate(simulate::Args),
    /// Reproduce the paper's experiments, as SVG and CSV
    Experiment(experiment::Args),
    /// Check a config file for `watch` or `ship`
    CheckConfig { file: PathBuf },
    /// Write the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    Man { folder: PathBuf },
}

impl Cli {
    pub fn run(self) -> Result<()> {
        match self.command {
            Command::Scan(args) => scan::run(&args),
            Command::Explain(args) => explain::run(&args),
            Command::Watch(args) => watch::run(args, Role::Watch),
            Command::Ship(args) => watch::run(args, Role::Ship),
            Command::Bans(args) => bans::run(&args),
            Command::Parse(args) => parse::run(&args),
            Command::Simulate(args) => simulate::run(&args),
            Command::Experiment(args) => experiment::run(&args),
            Command::CheckConfig { file } => config::check(&file),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "botbuster", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
            Command::Man { folder } => {
                std::fs::create_dir_all(&folder)?;
                Ok(clap_mangen::generate_to(Self::command(), folder)?)
            }
        }
    }
}
