//! `botbuster setup`: looks at the web server, and says or does what puts botbuster before its sites.

mod apache;
mod caddy;
mod changes;
mod directive;
mod edit;
mod install;
mod nginx;
mod nginx_pass;
mod plan;
mod proposal;
mod server;
mod service;
mod syntax;
mod traffic;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use install::{Installation, record_of};
use plan::Front;
use proposal::{Proposal, Wishes};
use server::{Kind, Server};
use service::{PACKAGED_CONFIG, Runner};

#[derive(clap::Args)]
pub struct Args {
    /// Make the changes, start botbuster, and reload the web server if its config passes its own check
    #[arg(long)]
    write: bool,
    /// Take back what --write did, and stop botbuster. Its state stays
    #[arg(long, conflicts_with_all = ["write", "front", "server", "server_config", "trusted_proxy", "state"])]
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
    /// Where botbuster's config goes
    #[arg(short, long, value_name = "FILE", default_value = PACKAGED_CONFIG)]
    config: PathBuf,
    /// The folder for botbuster's state [default: /var/lib/botbuster]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let (config, mut out) = (std::path::absolute(args.config)?, std::io::stdout());
    if args.undo {
        Installation::read(&config)?.undo()?;
        return Ok(writeln!(out, "The web server's config is as it was, and botbuster is stopped.")?);
    }
    ensure!(
        !record_of(&config).exists(),
        "this machine is set up already. `botbuster doctor` checks that, and `botbuster setup --undo` takes it back"
    );
    let server = Server::find(args.server, args.server_config)?;
    let state = args.state.map(std::path::absolute).transpose()?;
    let wishes = Wishes { front: args.front, trusted_proxies: args.trusted_proxy, config: config.clone(), state };
    let proposal = Proposal::new(server, wishes)?;
    // A closed pipe must not stop the changes half way, so all is said first.
    write!(out, "{proposal}")?;
    if !args.write {
        return Ok(writeln!(out, "\nNothing was changed. To do all this, run the same command with --write.")?);
    }
    let (address, installation) = (proposal.address, proposal.installation()?);
    installation.make(address)?;
    writeln!(out, "\nDone: botbuster is running, and {}.", installation.runner.where_messages_are(&config))?;
    if installation.runner == Runner::Background {
        writeln!(
            out,
            "No service runs it, so after a reboot start it with: botbuster watch --config {}",
            config.display()
        )?;
    }
    Ok(writeln!(out, "The dashboard is at http://127.0.0.1:8377. To take it all back: botbuster setup --undo")?)
}
