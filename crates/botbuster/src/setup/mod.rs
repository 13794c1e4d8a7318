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
mod recognition;
mod relay;
mod server;
mod service;
mod syntax;
mod traffic;

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use install::{Installation, record_of};
pub use plan::Front;
pub use proposal::Choices;
use proposal::Proposal;
use recognition::Recognized;
pub use server::Kind;
use server::Server;
pub use service::PACKAGED_CONFIG;
use service::{Runner, Running};

pub fn undo(config: &Path, running: Running) -> Result<()> {
    Installation::read(config)?.undo(running)?;
    Ok(writeln!(std::io::stdout(), "The web server's config is as it was, and botbuster is stopped.")?)
}

fn wants_preset(offer: &Recognized) -> Result<bool> {
    eprintln!("{offer}");
    loop {
        eprint!("Use it? [Y/n] ");
        let mut answer = String::new();
        ensure!(std::io::stdin().read_line(&mut answer)? > 0, "nothing was changed, since there was no answer");
        match &answer.trim().to_lowercase()[..] {
            "" | "y" | "yes" => return Ok(true),
            "n" | "no" => return Ok(false),
            _ => {}
        }
    }
}

/// Says what it would change, and does so if it `writes`. What is not given of the web server is looked for.
pub fn run(
    kind: Option<Kind>,
    server_config: Option<PathBuf>,
    choices: Choices,
    writes: bool,
    running: Running,
) -> Result<()> {
    let (config, mut out) = (choices.config.clone(), std::io::stdout());
    ensure!(
        !record_of(&config).exists(),
        "this machine is set up already. `botbuster doctor` checks that, and `botbuster setup --undo` takes it back"
    );
    let mut proposal = Proposal::new(Server::find(kind, server_config)?, choices)?;
    // A script that runs this must not be left waiting for an answer.
    if writes && std::io::stdin().is_terminal() {
        proposal.ask_about_presets(wants_preset)?;
    }
    // A closed pipe must not stop the changes half way, so all is said first.
    write!(out, "{proposal}")?;
    if !writes {
        return Ok(writeln!(out, "\nNothing was changed. To do all this, run the same command with --write.")?);
    }
    let (address, installation) = (proposal.address, proposal.installation()?);
    installation.make(address, running)?;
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
