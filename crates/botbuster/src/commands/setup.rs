//! `botbuster setup`.

use std::path::PathBuf;

use anyhow::Result;

use super::processes;
use crate::setup::{self, Choices, Front, Kind, PACKAGED_CONFIG};

#[derive(clap::Args)]
pub struct Args {
    /// Make the changes, start botbuster, and reload the web server if its config passes its own check
    #[arg(long)]
    write: bool,
    /// Take back what --write did, and stop botbuster. Its state stays
    #[arg(long, conflicts_with_all = ["write", "front", "server", "server_config", "trusted_proxy", "state", "preset", "always_challenge"])]
    undo: bool,
    /// How botbuster stands before the site [default: the proxy if the server's config allows it]
    #[arg(long, value_enum)]
    front: Option<Front>,
    /// The web server [default: the one that runs]
    #[arg(long, value_enum)]
    server: Option<Kind>,
    /// Its main config file [default: the one that it was started with]
    #[arg(long, value_name = "FILE")]
    server_config: Option<PathBuf>,
    /// The addresses of a CDN or load balancer in front. Cloudflare is recognised by itself. May be repeated
    #[arg(long, value_name = "CIDR|FILE")]
    trusted_proxy: Vec<String>,
    /// Settings for your application, as `proxy` takes them, or `none` [default: ask, if the application is recognised]
    #[arg(long, value_name = "NAME")]
    preset: Vec<String>,
    /// Challenge every browser, also while the site is healthy
    #[arg(long)]
    always_challenge: bool,
    /// Where botbuster's config goes
    #[arg(short, long, value_name = "FILE", default_value = PACKAGED_CONFIG)]
    config: PathBuf,
    /// The folder for botbuster's state [default: /var/lib/botbuster]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let running = || processes::running().into_iter().map(|process| (process.id, process.args.config)).collect();
    let config = std::path::absolute(args.config)?;
    if args.undo {
        return setup::undo(&config, running);
    }
    let state = args.state.map(std::path::absolute).transpose()?;
    let presets = (!args.preset.is_empty()).then(|| args.preset.into_iter().filter(|name| name != "none").collect());
    let (front, trusted_proxies, always_challenge) = (args.front, args.trusted_proxy, args.always_challenge);
    let choices = Choices { front, trusted_proxies, presets, always_challenge, config, state };
    crate::daemon::choose_tls();
    setup::run(args.server, args.server_config, choices, args.write, running)
}
