//! `botbuster holds`: the operator's last word on suspects and rules.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use botbuster_access::{Action, Origin, Rule};
use botbuster_core::detector::When;
use botbuster_core::{Comparison, Trait};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Arg, ArgMatches, Subcommand};
use tracing::warn;

use crate::incident::Caller;
use crate::options::DEFAULT_STATE;
use crate::policy::networks;
use crate::policy::rules::{Adoption, Draft, Preview, TraitTexts};
use crate::render::words;
use crate::state::Store;
use crate::text::{self, counted, duration, now, shell_word};

/// The list names this many suspects.
const SHOWN: u32 = 50;

#[derive(clap::Args)]
pub struct Args {
    /// The folder that botbuster keeps its state in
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
        /// The suspect
        #[arg(value_name = "ADDRESS")]
        client: String,
    },
    /// Lift a rule, by its number
    LiftRule {
        /// The rule's number, as `holds` lists it
        number: u32,
    },
    /// Make a rule of the detector stay until you lift it. It holds always, and not only under strain
    Adopt {
        /// The rule's number, as `holds` lists it
        number: u32,
        #[command(flatten)]
        effect: Effect,
        #[command(flatten)]
        terms: Terms,
    },
    /// Add a rule of your own, and show what it would have matched of recent traffic
    AddRule {
        #[command(flatten)]
        traits: Box<Traits>,
        #[command(flatten)]
        effect: Effect,
        /// How long for, such as 30m, 1h or 7d [default: until it is lifted, or 15m with no --action]
        #[arg(long = "for", value_name = "TIME", value_parser = checked_time)]
        duration: Option<String>,
        #[command(flatten)]
        terms: Terms,
    },
    /// Challenge everyone for a while. This adds a rule for every path
    Everyone {
        /// How long for, such as 30m, 1h or 7d
        #[arg(long = "for", value_name = "TIME", default_value = Draft::BRIEFLY, value_parser = checked_time)]
        duration: String,
        #[command(flatten)]
        terms: Terms,
    },
    /// Say that an incident is an honest crowd. Its suspects and rules are lifted, and its bans stand
    Crowd {
        /// The incident's number
        incident: u32,
    },
}

#[derive(clap::Args)]
struct Traits {
    #[command(flatten)]
    texts: TraitTexts,
    /// Only those from this address or CIDR range, or from those in this file. It can be repeated
    #[arg(long = "network", value_name = "RANGE")]
    networks: Vec<String>,
    /// Only those with a cookie of this name. It may end in *, and begin with ! for those without one
    #[arg(long, value_name = "NAME")]
    cookie: Option<String>,
    /// Only those with this header, or with "Name: text" one that contains the text. It may begin with ! too
    #[arg(long, value_name = "NAME")]
    header: Option<String>,
    /// Only those of visitors who have logged in, or who have not. At the gate, that needs gate.login_cookies
    #[arg(long, value_name = "true|false", hide_possible_values = true)]
    logged_in: Option<bool>,
    /// Take the path and the other texts as regular expressions
    #[arg(long)]
    patterns: bool,
}

#[derive(clap::Args)]
struct Effect {
    /// What is done with the requests that match [default: challenge]
    #[arg(long, value_parser = action_parser())]
    action: Option<Action>,
    /// Only while the site is strained
    #[arg(long)]
    under_strain: bool,
    /// What lists call the rule
    #[arg(long)]
    name: Option<String>,
}

#[derive(clap::Args)]
struct Terms {
    /// Requests a second for all clients together: those that are allowed [default: 10, or any number from networks],
    /// that a limit lets by, or that cannot take a challenge, such as apps and feeds [default: 20, and 0 refuses them]
    #[arg(long, value_name = "N")]
    budget: Option<u32>,
    /// Only show what it would have matched
    #[arg(long)]
    dry_run: bool,
}

fn action_parser() -> impl TypedValueParser<Value = Action> {
    let actions = [
        ("allow", "Neither challenge nor hold them, within the budget"),
        ("challenge", "Ask a browser for a pass. Anything else shares the budget"),
        ("limit", "Answer 429 past the budget"),
        ("deny", "Answer 403"),
    ];
    let names = PossibleValuesParser::new(actions.map(|(name, help)| PossibleValue::new(name).help(help)));
    names.try_map(|name| serde_json::from_value::<Action>(name.into()))
}

/// A flag for each trait of a request. The path comes with no flag.
impl clap::Args for TraitTexts {
    fn augment_args(command: clap::Command) -> clap::Command {
        command.args(Trait::ALL.iter().map(|part| {
            let key = part.rule_key();
            let (argument, flag) = (Arg::new(key), Arg::new(key).long(key));
            match part.comparison() {
                Comparison::Path => argument.value_name("PATH").help("Only requests whose path begins with this text"),
                Comparison::Substring => {
                    flag.value_name("TEXT").help(format!("Only those whose {key} contains this text"))
                }
                _ => flag.value_name(key.to_uppercase()).help(format!("Only those with this {key}")),
            }
        }))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for TraitTexts {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self::new(|part| matches.get_one(part.rule_key()).cloned()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|texts| *self = texts)
    }
}

fn checked_time(time: &str) -> Result<String, String> {
    text::seconds_in(time).map(|_| time.into())
}

impl Traits {
    fn into_draft(self) -> Result<Draft> {
        let Self { texts, networks, cookie, header, logged_in, patterns } = self;
        let networks = (!networks.is_empty()).then(|| networks::listed(&networks, "--network")).transpose()?;
        let draft = Draft { networks, cookie, header, logged_in, ..Draft::default() };
        Ok(match patterns {
            true => Draft { patterns: texts, ..draft },
            false => Draft { texts, ..draft },
        })
    }
}

impl Effect {
    fn with(self, terms: &Terms) -> Adoption {
        let when = if self.under_strain { When::Strain } else { When::Always };
        Adoption { name: self.name, action: self.action.unwrap_or_default(), when, budget: terms.budget }
    }
}

pub fn run(args: Args) -> Result<()> {
    let (store, command) = (Store::open(&args.state)?, args.command.unwrap_or(Command::List));
    let makes_rule = matches!(command, Command::Adopt { .. } | Command::AddRule { .. } | Command::Everyone { .. });
    writeln!(std::io::stdout(), "{}", carry_out(command, &store)?)?;
    if makes_rule && store.are_rules_idle()? {
        warn!("nothing applies rules here: that takes the gate, the proxy or a [[file]] with rate_limit");
    }
    Ok(())
}

fn carry_out(command: Command, store: &Store) -> Result<String> {
    match command {
        Command::List => list(store),
        Command::Lift { client } => {
            let client = store.resolve(&client)?;
            let is_lifted = store.change(|| store.lift_suspicion(&client))?;
            Ok(if is_lifted { format!("Let {client} go.") } else { format!("{client} is not a suspect.") })
        }
        Command::LiftRule { number } if store.change(|| store.lift_rule(number))? => {
            Ok(format!("Lifted rule {number}."))
        }
        Command::LiftRule { number } => Ok(format!("No rule {number} is in force.")),
        Command::Adopt { number, effect, terms } => {
            let adoption = effect.with(&terms);
            let preview = store.preview_adoption(number, &adoption)?;
            let adopted = (!terms.dry_run).then(|| store.change(|| store.adopt_rule(number, &adoption))).transpose()?;
            Ok(outcome("Adopted", adopted, &preview, store))
        }
        Command::AddRule { traits, effect, duration, terms } => {
            let duration = duration.or(effect.action.is_none().then(|| Draft::BRIEFLY.into()));
            let Adoption { name, action, when, budget } = effect.with(&terms);
            add(&Draft { name, action, when, budget, duration, ..traits.into_draft()? }, &terms, store)
        }
        Command::Everyone { duration, terms } => {
            let (texts, duration) = (TraitTexts::path("/"), Some(duration));
            add(&Draft { texts, duration, budget: terms.budget, ..Draft::default() }, &terms, store)
        }
        Command::Crowd { incident } => {
            store.change(|| store.call_crowd(incident, Caller::Operator))?;
            Ok(format!("Incident {incident} counts as a crowd, and its suspects and rules are lifted."))
        }
    }
}

fn add(draft: &Draft, terms: &Terms, store: &Store) -> Result<String> {
    let preview = store.preview_rule(draft)?;
    let known = store.rules_in_force()?;
    let added = (!terms.dry_run).then(|| store.change(|| store.add_rule(draft))).transpose()?;
    if let Some(twin) = added.as_ref().filter(|rule| known.contains(rule)) {
        return Ok(words::rule_stands_already(twin));
    }
    Ok(outcome("Added", added, &preview, store))
}

/// What was `done`, if the rule was `saved`, and what it would have matched.
fn outcome(done: &str, saved: Option<Rule>, preview: &Preview, store: &Store) -> String {
    let mut lines = vec![match &saved {
        Some(rule) => {
            let time = rule.until.map(|until| format!(" for {}", duration(until - preview.rule.since)));
            let what = words::rule_sentence(&Rule { until: None, ..rule.clone() });
            format!("{done} {}{}, {what}.", rule.title(), time.unwrap_or_default())
        }
        None => format!("Nothing was saved. It is a rule {}.", words::rule_sentence(&preview.rule)),
    }];
    lines.extend(words::preview_words(preview));
    lines.extend(preview.examples.iter().map(|example| format!("  {example}")));
    let lasting = saved.filter(|rule| rule.until.is_none());
    lines.extend(lasting.map(|rule| format!("It stays until you lift it: {} lift-rule {}", holds(store), rule.id)));
    lines.join("\n")
}

/// This command, as it must be typed for this state.
fn holds(store: &Store) -> String {
    match store.folder() {
        folder if folder == Path::new(DEFAULT_STATE) => "botbuster holds".into(),
        folder => format!("botbuster holds --state {}", shell_word(folder.as_os_str())),
    }
}

fn list(store: &Store) -> Result<String> {
    let present = store.open_incidents()?;
    let mut lines =
        Vec::from_iter(present.iter().map(|one| format!("Incident {}: {}", one.id, words::headline_at(one, now()))));
    let (rules, found, suspects) = (store.rules_in_force()?, store.rules()?, store.count_suspects()?);
    lines.push(format!("{} and {} in force.", counted(rules.len() as u64, "rule"), counted(suspects, "suspect")));
    let left = |until: i64| duration(until - now());
    for rule in &rules {
        let end = rule.until.map_or("stays".into(), |until| format!("{} left", left(until)));
        lines.push(format!("{:24} {end:>12}  {}", rule.title(), words::rule_requests(rule)));
        let effect = words::rule_effect(rule);
        let mut remarks = Vec::from_iter(found.iter().filter(|one| one.id == rule.id).flat_map(words::rule_remarks));
        remarks.push(match rule.origin {
            Origin::Config => format!("It is from the config. Action: {effect}."),
            Origin::Hand => format!("You have added it. Action: {effect}."),
            Origin::Adopted => format!("You have adopted it. Action: {effect}."),
            Origin::Detector => format!("To make it stay: {} adopt {}", holds(store), rule.id),
        });
        lines.extend(remarks.into_iter().map(|remark| format!("  {remark}")));
    }
    for suspect in store.suspects(0, SHOWN)? {
        lines.push(format!("{:24} {:>7} left", suspect.client.to_string(), left(suspect.until)));
    }
    if suspects > SHOWN.into() {
        lines.push(format!("These are the newest {SHOWN} suspects; /api/v1/suspects lists them all."));
    }
    Ok(lines.join("\n"))
}
