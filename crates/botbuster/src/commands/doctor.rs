//! `botbuster doctor`: checks the set-up that its flags name, or else each one that is running.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::processes::{self, Process};
use super::watch;
use crate::doctor::{self, Report};
use crate::setup::PACKAGED_CONFIG;
use crate::state::Role;
use crate::text::counted;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Also ask your real site at this URL, to see that its requests pass through botbuster
    #[arg(long, value_name = "URL")]
    site: Option<String>,
    #[command(flatten)]
    watch: watch::Args,
}

pub fn run(Args { site, watch: mut args }: Args) -> Result<()> {
    crate::daemon::choose_tls();
    let mut report = Report::default();
    let running = if args.names_nothing() { processes::running() } else { Vec::new() };
    for Process { id, folder, args } in &running {
        // Its paths are from its own folder.
        let entered = std::env::set_current_dir(folder).with_context(|| format!("cannot enter {}", folder.display()));
        report.add("process", entered.map(|()| format!("{id} is running, and its own flags are checked")));
        check(args, &mut report)?;
    }
    if running.is_empty() {
        if args.config.is_none() && args.logs.is_empty() && Path::new(PACKAGED_CONFIG).exists() {
            args.config = Some(PACKAGED_CONFIG.into());
        }
        check(&args, &mut report)?;
    }
    if let Some(url) = site {
        report.add("site", doctor::site::check(&url, report.has_proxy));
    }
    ensure!(report.faults == 0, "{} failed", counted(report.faults, "check"));
    Ok(())
}

fn check(args: &watch::Args, report: &mut Report) -> Result<()> {
    // A fleet's node with logs is a shipper, and a config with only `[proxy]` is a proxy's.
    let others = || args.load(Role::Ship).or_else(|_| args.clone().for_proxy().load(Role::Watch));
    let loaded = args.load(Role::Watch).or_else(|as_watch| others().map_err(|_| as_watch));
    doctor::check(loaded.map(|loaded| loaded.config), args.config.as_deref(), report)
}
