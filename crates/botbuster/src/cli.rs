use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::{parse, scan, simulate};

/// Finds an application-layer DDoS botnet in a web server's access log
#[derive(Parser)]
#[command(version, max_term_width = 110)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Find botnets in logs, and write a summary or a block list
    Scan(scan::Args),
    /// Show each request of a log as it was understood, as JSON lines
    Parse(parse::Args),
    /// Write a labelled log with a modelled botnet. Never sends traffic
    Simulate(simulate::Args),
}

impl Cli {
    pub fn run(self) -> Result<()> {
        match self.command {
            Command::Scan(args) => scan::run(&args),
            Command::Parse(args) => parse::run(&args),
            Command::Simulate(args) => simulate::run(&args),
        }
    }
}

/// Reads a number that must lie in `range`.
pub fn within(range: std::ops::RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}
