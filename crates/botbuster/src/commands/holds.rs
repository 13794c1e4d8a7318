//! `botbuster holds`: the operator's last word on suspects and rules.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;

use super::flags::DEFAULT_STATE;
use crate::render::words;
use crate::state::{OwnRule, Store};
use crate::text::{self, counted, duration, now};

/// The list names this many suspects.
const SHOWN: u32 = 50;

#[derive(clap::Args)]
pub struct Args {
    /// The folder that `watch` keeps its state in
    #[arg(long, value_name = "DIR", global = true, default_value = DEFAULT_STATE)]
    state: PathBuf,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// List the present incident, its rules and its suspects (the default)
    List,
    /// Let a suspect go. The detector leaves the address alone for a day
    Lift {
        #[arg(value_name = "ADDRESS")]
        client: String,
    },
    /// Lift a rule, by its number
    LiftRule { number: u32 },
    /// Make a rule hold always, and not only while the site is strained
    Adopt { number: u32 },
    /// Hold the requests whose path begins with this text
    AddRule {
        path: String,
        /// Only those with this HTTP method
        #[arg(long)]
        method: Option<String>,
        /// Only those whose user agent contains this text
        #[arg(long, value_name = "TEXT")]
        agent: Option<String>,
        #[command(flatten)]
        terms: Terms,
    },
    /// Challenge everyone for a while. This adds a rule for every path
    Everyone(Terms),
    /// Say that an incident is an honest crowd. Its suspects and rules are lifted, and its bans stand
    Crowd { incident: u32 },
}

#[derive(clap::Args)]
struct Terms {
    /// How long for, such as 30m, 1h or 7d
    #[arg(long = "for", value_name = "TIME", default_value = OwnRule::DURATION, value_parser = text::seconds_in)]
    seconds: i64,
    /// Requests a second that are shared by whatever cannot take a challenge, such as apps and feeds
    #[arg(long, value_name = "N", default_value_t = OwnRule::BUDGET)]
    budget: u32,
}

pub fn run(args: Args) -> Result<()> {
    let store = Store::open(&args.state)?;
    let said = store.change(|| carry_out(args.command.unwrap_or(Command::List), &store))?;
    Ok(writeln!(std::io::stdout(), "{said}")?)
}

fn carry_out(command: Command, store: &Store) -> Result<String> {
    let add = |method, path, agent, Terms { seconds, budget }| {
        let rule = store.add_rule(&OwnRule { method, path, agent, budget, seconds })?;
        Ok(format!("Added rule {} for {}: {}", rule.id, duration(seconds), words::rule_patterns(&rule)))
    };
    match command {
        Command::List => list(store),
        Command::Lift { client } => {
            let client = store.resolve(&client)?;
            let is_lifted = store.lift_suspicion(&client)?;
            Ok(if is_lifted { format!("Let {client} go.") } else { format!("{client} is not a suspect.") })
        }
        Command::LiftRule { number } if store.lift_rule(number)? => Ok(format!("Lifted rule {number}.")),
        Command::LiftRule { number } => Ok(format!("No rule {number} is in force.")),
        Command::Adopt { number } => {
            let patterns = words::rule_patterns(&store.adopt_rule(number)?);
            Ok(format!("Rule {number} now holds always, until it lapses or you lift it: {patterns}"))
        }
        Command::AddRule { path, method, agent, terms } => add(method, path, agent, terms),
        Command::Everyone(terms) => add(None, "/".into(), None, terms),
        Command::Crowd { incident } => {
            store.call_crowd(incident)?;
            Ok(format!("Incident {incident} counts as a crowd, and its suspects and rules are lifted."))
        }
    }
}

fn list(store: &Store) -> Result<String> {
    let (present, adopted) = (store.open_incidents()?, store.adopted_rules()?);
    let mut lines = Vec::from_iter(present.iter().map(|one| format!("Incident {}: {}", one.id, words::headline(one))));
    let (rules, suspects) = (store.rules()?, store.count_suspects()?);
    lines.push(format!("{} and {} in force.", counted(rules.len() as u64, "rule"), counted(suspects, "suspect")));
    let left = |until: i64| duration(until - now());
    for rule in &rules {
        lines.push(format!("rule {:<19} {:>7} left  {}", rule.id, left(rule.until), words::rule_patterns(rule)));
        let adoption = adopted.contains(&rule.id).then(|| "You have adopted it.".into());
        lines.extend(words::rule_remarks(rule).into_iter().chain(adoption).map(|remark| format!("  {remark}")));
    }
    for suspect in store.suspects(0, SHOWN)? {
        lines.push(format!("{:24} {:>7} left", suspect.client.to_string(), left(suspect.until)));
    }
    if suspects > SHOWN.into() {
        lines.push(format!("These are the newest {SHOWN} suspects; /api/v1/suspects lists them all."));
    }
    Ok(lines.join("\n"))
}
