//! `botbuster cache`: lists and purges the proxy's copies, and says which paths are public.

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use botbuster_edge::cache::is_under;
use clap::Subcommand;
use tracing::warn;

use crate::options::DEFAULT_STATE;
use crate::state::{CacheAction, Store, check_prefix};
use crate::text::{counted, duration, now, printable, size};

/// A proxy takes an order within a tenth of a second, unless it is starved of processor time.
const ORDER_TIMEOUT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Args {
    /// The folder that the proxy keeps its state in
    #[arg(long, value_name = "DIR", global = true, default_value = DEFAULT_STATE)]
    state: PathBuf,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// List the most wanted pages that have a copy (the default)
    List {
        /// Only those whose path begins with this
        #[arg(default_value = "/")]
        prefix: String,
    },
    /// Drop copies, on every host and in the whole fleet
    Purge {
        /// Only those whose path begins with this
        #[arg(default_value = "/")]
        prefix: String,
    },
    /// Say that the pages under a path are the same for every anonymous visitor, whatever their headers say
    Public {
        /// Such as /wiki/. With $ at its end, it is that path alone
        prefix: String,
    },
    /// Take back what `public` said of a path
    Private {
        /// A path that was made public
        prefix: String,
    },
}

pub fn run(args: Args) -> Result<()> {
    let store = Store::open(&args.state)?;
    let (action, prefix) = match args.command.unwrap_or(Command::List { prefix: "/".into() }) {
        Command::List { prefix } => return list(&store, &prefix),
        Command::Purge { prefix } => (CacheAction::Purge, prefix),
        Command::Public { prefix } => (CacheAction::Public, prefix),
        Command::Private { prefix } => (CacheAction::Private, prefix),
    };
    let ((order, sentence), began) = (store.change(|| store.order_cache(action, &prefix))?, Instant::now());
    while store.cache_view()?.is_some_and(|view| !view.done.contains(&order.at)) && began.elapsed() < ORDER_TIMEOUT {
        std::thread::sleep(POLL);
    }
    if store.cache_view()?.is_some_and(|view| view.done.contains(&order.at)) {
        return Ok(writeln!(std::io::stdout(), "{sentence}")?);
    }
    warn!(
        "no proxy on the state in {} has taken this. It is saved for one that starts there, and for a fleet's",
        args.state.display()
    );
    Ok(())
}

fn list(store: &Store, prefix: &str) -> Result<()> {
    check_prefix(prefix)?;
    let none = || format!("no proxy with a cache runs on the state in {}", store.folder().display());
    let (view, mut out) = (store.cache_view()?.with_context(none)?, std::io::stdout().lock());
    writeln!(out, "The cache has copies of {}, and takes {}.", counted(view.pages as u64, "page"), size(view.bytes))?;
    if !view.public.is_empty() {
        writeln!(out, "Public: {}", view.public.join(" "))?;
    }
    view.advice.iter().try_for_each(|advice| writeln!(out, "{}", printable(advice)))?;
    for page in view.listed.iter().filter(|page| is_under(page.target.as_bytes(), prefix)) {
        let (age, hits) = (duration(now() - page.fetched), counted(page.hits, "hit"));
        writeln!(
            out,
            "{age:>7} old {:>9} {hits:>14}  {}{}",
            size(page.bytes),
            printable(&page.host),
            printable(&page.target)
        )?;
    }
    if view.listed.len() < view.pages {
        writeln!(out, "Only the {} most wanted pages are listed.", view.listed.len())?;
    }
    Ok(())
}
