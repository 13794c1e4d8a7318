//! `botbuster bans`.

use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Subcommand, ValueEnum};
use tracing::warn;

use crate::options::{DEFAULT_STATE, Output, PortFlags};
use crate::render::block_list::ListFormat;
use crate::render::rate_limit::Server;
use crate::state::{Store, rate_limits};
use crate::text::{self, counted, csv_cell, duration, moment, now, printable, timestamp};

/// The summary lists this many bans.
const SHOWN: u32 = 50;

#[derive(clap::Args)]
pub struct Args {
    /// The folder that botbuster keeps its state in
    #[arg(long, value_name = "DIR", global = true, default_value = DEFAULT_STATE)]
    state: PathBuf,
    /// How to list the bans
    #[arg(short, long, global = true, default_value = "summary", value_name = "FORMAT", value_parser = formats())]
    output: Output,
    /// Write the suspects and rules in force as rate limits for this server, in place of the bans
    #[arg(long, value_enum, global = true, value_name = "SERVER", conflicts_with = "output")]
    rate_limit: Option<Server>,
    #[command(flatten)]
    ports: PortFlags,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// List the bans that are in force (the default)
    List,
    /// Ban addresses, or ranges up to an IPv4 /8 or an IPv6 /32
    Add {
        #[arg(required = true, value_name = "ADDRESS")]
        clients: Vec<String>,
        /// How long for, such as 30m, 1h or 7d
        #[arg(long = "for", value_name = "TIME", default_value = "1h", value_parser = text::seconds_in)]
        seconds: i64,
        /// Why, for whoever reads the list
        #[arg(long, default_value = "added by hand")]
        reason: String,
    },
    /// Lift bans. The detector leaves these addresses alone for a day
    Remove {
        #[arg(required_unless_present = "incident", value_name = "ADDRESS")]
        clients: Vec<String>,
        /// Lift all bans of this incident
        #[arg(long, value_name = "NUMBER", conflicts_with = "clients")]
        incident: Option<u32>,
    },
    /// Never ban these addresses or ranges, and lift their bans. With none, list the allowlist
    Allow {
        #[arg(value_name = "CIDR")]
        ranges: Vec<String>,
    },
    /// Take addresses or ranges off the allowlist
    Disallow {
        #[arg(required = true, value_name = "CIDR")]
        ranges: Vec<String>,
    },
}

/// The formats of `scan` but for events, which are a history and not a list.
fn formats() -> impl TypedValueParser<Value = Output> {
    let lists = Output::value_variants().iter().filter(|&&output| output != Output::Events);
    PossibleValuesParser::new(lists.filter_map(Output::to_possible_value))
        .try_map(|name| Output::from_str(&name, false))
}

pub fn run(args: &Args) -> Result<()> {
    let begins = matches!(args.command, Some(Command::Add { .. } | Command::Allow { .. }));
    let store = if begins { Store::create(&args.state) } else { Store::open(&args.state) }?;
    let is_an_order = begins && !matches!(&args.command, Some(Command::Allow { ranges }) if ranges.is_empty());
    let mut out = BufWriter::new(std::io::stdout().lock());
    let for_each = |names: &[String], change: &dyn Fn(&str) -> Result<String>| {
        store.change(|| names.iter().map(|name| change(name)).collect::<Result<Vec<_>>>())
    };
    let said = match &args.command {
        None | Some(Command::List) if let Some(server) = args.rate_limit => return limit(&store, server, out),
        None | Some(Command::List) => return list(&store, args.output, &args.ports, out),
        Some(Command::Add { clients, seconds, reason }) => {
            for_each(clients, &|name| store.ban_by_hand(&store.resolve(name)?, *seconds, Some(reason)))?
        }
        Some(Command::Remove { incident: Some(id), .. }) => {
            vec![format!("Lifted {} of incident {id}.", counted(store.change(|| store.pardon_incident(*id))?, "ban"))]
        }
        Some(Command::Remove { clients, .. }) => {
            for_each(clients, &|name| Ok(store.unban_and_tell(&store.resolve(name)?)?.1))?
        }
        Some(Command::Allow { ranges }) if ranges.is_empty() => store.allowlist()?,
        Some(Command::Allow { ranges }) => for_each(ranges, &|range| {
            let (wider, lifted) = (store.bans_around(range)?, counted(store.allow(range)?, "ban"));
            Ok(format!(
                "Allowed {range}, which lifts {lifted}.{}",
                wider.map(|all| format!(" {all}")).unwrap_or_default()
            ))
        })?,
        Some(Command::Disallow { ranges }) => for_each(ranges, &|range| {
            Ok(format!(
                "{range} {} on the allowlist.",
                if store.disallow(range)? { "is no longer" } else { "was not put by `bans allow`" }
            ))
        })?,
    };
    said.iter().try_for_each(|line| writeln!(out, "{line}"))?;
    if is_an_order && !store.is_in_use() {
        warn!(
            "no watch or proxy runs on the state in {}, so this has no effect until one does. If one runs, give its --state",
            args.state.display()
        );
    }
    Ok(out.flush()?)
}

fn limit(store: &Store, server: Server, mut out: impl Write) -> Result<()> {
    rate_limits(store)?.write(server, &mut out)?;
    Ok(out.flush()?)
}

fn list(store: &Store, output: Output, ports: &PortFlags, mut out: impl Write) -> Result<()> {
    let has_ports = output.list_format().is_some_and(ListFormat::has_ports);
    ensure!(has_ports || !ports.are_given(), "--ports goes with --output nftables or ipset");
    if let Some(format) = output.list_format() {
        format.write(&store.clients_in_force()?, ports.ports(), &mut out)?;
    } else if output == Output::Jsonl {
        store.each_in_force(|ban| Ok(writeln!(out, "{}", text::json(&ban.public()))?))?;
    } else if output == Output::Csv {
        writeln!(out, "client,since,until,strikes,reason")?;
        store.each_in_force(|ban| {
            let (since, until) = (timestamp(ban.since), timestamp(ban.until));
            Ok(writeln!(out, "{},{since},{until},{},{}", ban.client, ban.strikes, csv_cell(&ban.reason))?)
        })?;
    } else {
        let count = store.count_in_force()?;
        writeln!(out, "{} in force.", counted(count, "ban"))?;
        for ban in store.page(0, SHOWN)? {
            let (client, left) = (ban.client.to_string(), duration(ban.until - now()));
            writeln!(out, "{client:24} since {}  {left:>7} left  {}", moment(ban.since), printable(&ban.reason))?;
        }
        if count > SHOWN.into() {
            writeln!(out, "These are the newest {SHOWN}; --output csv lists them all.")?;
        }
        let (suspects, rules) = (store.count_suspects()?, store.rules()?.len() as u64);
        if suspects + rules > 0 {
            let (suspects, rules) = (counted(suspects, "suspect"), counted(rules, "rule"));
            writeln!(out, "Also {suspects} and {rules}, which --rate-limit writes as rate limits.")?;
        }
    }
    Ok(out.flush()?)
}
