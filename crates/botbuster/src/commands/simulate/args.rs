use std::path::PathBuf;

use anyhow::{Result, ensure};
use botbuster_core::model::{self, Attack};
use clap::{ValueEnum, value_parser};

use crate::options::{InputFlags, within};

/// Modelled visits are held in memory.
const MAX_VISITS: f64 = 500_000.0;

#[derive(clap::Args)]
pub struct Args {
    /// The log to write; - is standard output
    #[arg(long, value_name = "FILE", default_value = "-")]
    pub out: PathBuf,
    /// Where to list the bots [default: the log's name plus .bots]
    #[arg(long, value_name = "FILE")]
    pub truth: Option<PathBuf>,
    /// Write JSON lines, not the Combined format
    #[arg(long)]
    pub json: bool,
    /// The same seed and flags give the same log
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Seconds of calm before the attack
    #[arg(long, value_name = "SECONDS", default_value_t = 900, conflicts_with = "background")]
    pub calm: u32,
    /// Seconds of attack
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    pub duration: u32,

    /// Modelled visits that begin each second
    #[arg(long, value_name = "RATE", default_value_t = 1.0, value_parser = within(0.0..=10_000.0), help_heading = "Visitors")]
    pub visits: f64,
    /// Take the visitors and the dictionary from your own log. The attack falls in its last --duration seconds
    #[arg(long, value_name = "LOG", num_args = 1.., conflicts_with = "visits", help_heading = "Visitors")]
    pub background: Vec<PathBuf>,

    /// This many honest people follow one link during the attack's --duration
    #[arg(long, value_name = "PEOPLE", default_value_t = 0, value_parser = value_parser!(u32).range(..=500_000), help_heading = "Visitors")]
    pub flash_crowd: u32,

    /// How many bots attack
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(..=20_000_000), help_heading = "Botnet")]
    pub bots: u32,
    /// Requests a second from each bot
    #[arg(long, default_value_t = 0.1, value_parser = within(0.000_001..=1000.0), help_heading = "Botnet")]
    rate: f64,
    /// Messages in the dictionary when the attack begins
    #[arg(long, default_value_t = 100.0, value_parser = within(0.0..=1e12), help_heading = "Botnet")]
    e0: f64,
    /// Messages that the dictionary gains each second
    #[arg(long, default_value_t = 10.0, value_parser = within(0.0..=1e9), help_heading = "Botnet")]
    alpha: f64,
    /// When bots send
    #[arg(long, value_enum, default_value_t = Schedule::Poisson, help_heading = "Botnet")]
    schedule: Schedule,
    /// From 0 to 1: the bots' rates are spread evenly over rate * (1 ± this)
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = within(0.0..=1.0), help_heading = "Botnet")]
    rate_spread: f64,
    /// How bots choose from the dictionary
    #[arg(long, value_enum, default_value_t = Strategy::Random, help_heading = "Botnet")]
    strategy: Strategy,
    /// How many groups there are, with --strategy groups or overlapping
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u16).range(1..), help_heading = "Botnet")]
    groups: u16,

    #[command(flatten)]
    pub input: InputFlags,
}

#[derive(Clone, Copy, ValueEnum)]
enum Schedule {
    /// Each at random moments of its own
    Poisson,
    /// All together, at a constant interval
    Synchronous,
}

#[derive(Clone, Copy, ValueEnum)]
enum Strategy {
    /// At random from the whole dictionary
    Random,
    /// Always the same message
    Repeat,
    /// The botnet takes the messages in turn
    Sequential,
    /// Every bot goes through every message
    Everything,
    /// At random from a share that no other bot has
    Disjoint,
    /// At random from its group's share
    Groups,
    /// Like groups, with half of each share common to all
    Overlapping,
    /// At random, with a new query on every request
    CacheBusting,
}

impl Args {
    pub fn seconds(&self) -> f64 {
        f64::from(self.calm) + f64::from(self.duration)
    }

    pub fn check(&self) -> Result<()> {
        let visits = if self.background.is_empty() { self.visits * self.seconds() } else { 0.0 };
        ensure!(
            visits <= MAX_VISITS,
            "that is {visits:.0} visits, and at most {MAX_VISITS} can be modelled: lower --visits or --calm"
        );
        Ok(())
    }

    pub fn attack(&self) -> Attack {
        let mut attack = Attack::new(self.bots as usize);
        (attack.rate, attack.e0, attack.alpha) = (self.rate, self.e0, self.alpha);
        attack.schedule = match self.schedule {
            Schedule::Poisson => model::Schedule::Poisson,
            Schedule::Synchronous => model::Schedule::Synchronous,
        };
        attack.rate_spread = self.rate_spread;
        attack.strategy = match self.strategy {
            Strategy::Random => model::Strategy::Random,
            Strategy::Repeat => model::Strategy::Repeat,
            Strategy::Sequential => model::Strategy::Sequential,
            Strategy::Everything => model::Strategy::Everything,
            Strategy::Disjoint => model::Strategy::Disjoint,
            Strategy::Groups => model::Strategy::Groups(self.groups.into()),
            Strategy::Overlapping => model::Strategy::Overlapping(self.groups.into()),
            Strategy::CacheBusting => model::Strategy::CacheBusting,
        };
        attack
    }
}
