//! One module for each subcommand, with its flags.

#[cfg(feature = "full")]
mod bans;
#[cfg(feature = "full")]
mod cache;
#[cfg(feature = "full")]
mod check_config;
#[cfg(feature = "full")]
mod doctor;
#[cfg(feature = "full")]
mod environment;
#[cfg(feature = "full")]
mod experiment;
mod explain;
#[cfg(feature = "full")]
mod holds;
#[cfg(not(feature = "full"))]
mod left_out;
#[cfg(feature = "full")]
mod manuals;
mod parse;
#[cfg(feature = "full")]
mod processes;
mod rerun;
mod scan;
#[cfg(feature = "full")]
mod setup;
mod simulate;
#[cfg(feature = "full")]
mod watch;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

#[cfg(not(feature = "full"))]
use self::{
    left_out as bans, left_out as cache, left_out as check_config, left_out as doctor, left_out as experiment,
    left_out as holds, left_out as manuals, left_out as setup, left_out as watch,
};
#[cfg(feature = "full")]
use crate::state::Role;

/// Keeps a website up under an application-layer flood, and names who sends it
#[derive(Parser)]
#[command(name = "botbuster", version, max_term_width = 110)]
#[cfg_attr(not(feature = "full"), command(after_help = left_out::NOTE))]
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
    /// Look at this machine's web server, and say or do what puts botbuster before its sites
    Setup(setup::Args),
    /// Stand before an application, keep it up under a flood, and serve its real visitors first
    Proxy(watch::ProxyArgs),
    /// Follow logs as they grow, and ban botnets within seconds
    Watch(watch::Args),
    /// Send this server's requests to a fleet's workers, and enforce the fleet's bans
    Ship(watch::Args),
    /// List the bans, or change them
    Bans(bans::Args),
    /// List the suspects and rules, or overrule them
    Holds(holds::Args),
    /// List or purge the proxy's copies of pages, or say which paths may be copied
    Cache(cache::Args),
    /// Show each request of a log as it was understood, as JSON lines
    Parse(parse::Args),
    /// Write a labelled log with a modelled botnet. Never sends traffic
    Simulate(simulate::Args),
    /// Reproduce the paper's experiments, as SVG and CSV
    Experiment(experiment::Args),
    /// Check a set-up of `proxy`, `watch` or `ship` from end to end, and say how to mend what fails
    Doctor(doctor::Args),
    /// Check a config file for `proxy`, `watch` or `ship`
    CheckConfig(check_config::Args),
    /// Write the completions for a shell
    Completions(manuals::CompletionsArgs),
    /// Write the manual pages into a folder
    Man(manuals::ManArgs),
}

impl Cli {
    /// Exits if the command line is wrong.
    pub fn read() -> Result<Self> {
        let command = Self::command();
        #[cfg(feature = "full")]
        let command = environment::with_own_variables(command);
        Ok(Self::from_arg_matches(&command.get_matches())?)
    }

    pub fn run(self) -> Result<()> {
        let result = self.dispatch();
        #[cfg(feature = "full")]
        let result = result.map_err(crate::state::with_damage_advice);
        result
    }

    fn dispatch(self) -> Result<()> {
        match self.command {
            Command::Scan(args) => scan::run(args),
            Command::Explain(args) => explain::run(&args),
            Command::Parse(args) => parse::run(&args),
            Command::Simulate(args) => simulate::run(&args),
            #[cfg(feature = "full")]
            Command::Watch(args) => watch::run(args, Role::Watch),
            #[cfg(feature = "full")]
            Command::Proxy(args) => watch::run(args.into(), Role::Watch),
            #[cfg(feature = "full")]
            Command::Setup(args) => setup::run(args),
            #[cfg(feature = "full")]
            Command::Ship(args) => watch::run(args, Role::Ship),
            #[cfg(feature = "full")]
            Command::Doctor(args) => doctor::run(args),
            #[cfg(feature = "full")]
            Command::Bans(args) => bans::run(&args),
            #[cfg(feature = "full")]
            Command::Holds(args) => holds::run(args),
            #[cfg(feature = "full")]
            Command::Cache(args) => cache::run(args),
            #[cfg(feature = "full")]
            Command::Experiment(args) => experiment::run(&args),
            #[cfg(feature = "full")]
            Command::CheckConfig(args) => check_config::run(&args.file),
            #[cfg(feature = "full")]
            Command::Completions(args) => manuals::completions(&args, Self::command()),
            #[cfg(feature = "full")]
            Command::Man(args) => manuals::man(&args, Self::command()),
            #[cfg(not(feature = "full"))]
            _ => Err(left_out::error("this command")),
        }
    }
}
