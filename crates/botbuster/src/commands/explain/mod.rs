//! `botbuster explain`: why a client was banned, suspected, matched by a rule, or left alone.

mod holds;
mod replay;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::options::{DetectorFlags, InputFlags, Period};
use crate::render::Explanation;

#[cfg(feature = "full")]
use crate::state::{self, Store};

#[derive(clap::Args)]
pub struct Args {
    /// An address, an IPv6 network or a host name
    client: String,
    /// The logs that `scan` was given
    #[arg(value_name = "LOG", required_unless_present = "state", conflicts_with = "state")]
    logs: Vec<PathBuf>,
    /// Ask the state of `proxy` or `watch` instead
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    #[command(flatten)]
    period: Period,
    #[command(flatten)]
    input: InputFlags,
    #[command(flatten)]
    detection: DetectorFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let show = |explanation: &Explanation| write!(std::io::stdout(), "{}", explanation.text());
    if let Some(folder) = &args.state {
        return Ok(show(&from_state(folder, &args.client)?)?);
    }
    let (explanation, reading) = replay::explain(args)?;
    show(&explanation)?;
    reading.check()
}

#[cfg(feature = "full")]
fn from_state(folder: &Path, client: &str) -> Result<Explanation> {
    state::explain(&Store::open(folder)?, client)
}

#[cfg(not(feature = "full"))]
fn from_state(_: &Path, _: &str) -> Result<Explanation> {
    Err(super::left_out::error("explain --state"))
}
