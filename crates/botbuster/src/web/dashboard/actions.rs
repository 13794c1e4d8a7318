//! The changes that the dashboard can make. A wide or lasting one first says what it will touch, and asks.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, ensure};
use askama::Template;
use botbuster_access::{Action, Origin, Rule, banned_client, network};
use botbuster_core::Client;
use botbuster_core::detector::When;
use serde::{Deserialize, Serialize};

use super::caveats;
use crate::incident::Caller;
use crate::policy::rules::{Adoption, Draft, Preview, TraitTexts};
use crate::render::words::{self, rule_sentence};
use crate::state::presets::{self, PresetOffer};
use crate::state::{self, CacheAction, Status, Store};
use crate::text::{counted, duration, seconds_in};

/// What a button or a form sends. A field that was left empty is left out.
#[derive(Deserialize)]
pub struct Order {
    #[serde(flatten)]
    change: Change,
    /// The operator has seen its question, and said yes.
    #[serde(default)]
    confirmed: bool,
}

#[derive(Deserialize)]
#[serde(tag = "change", rename_all = "kebab-case")]
enum Change {
    Ban { client: String, duration: String, reason: Option<String> },
    Unban { client: String },
    UnbanIncident { incident: String },
    LetGo { client: String },
    Allow { client: String },
    Disallow { client: String },
    CallCrowd { incident: String },
    TakeBackCrowd { incident: String },
    AddRule(Box<RuleForm>),
    AdoptRule(AdoptionForm),
    LiftRule { rule: String },
    PurgeCache { prefix: Option<String> },
    MakePublic { prefix: String },
    MakePrivate { prefix: String },
    UsePreset { preset: String },
    DropPreset { preset: String },
}

impl Order {
    /// Such a change holds once the config has been read again.
    pub fn changes_the_config(&self) -> bool {
        matches!(self.change, Change::UsePreset { .. } | Change::DropPreset { .. })
    }
}

#[derive(Deserialize)]
struct RuleForm {
    name: Option<String>,
    action: Action,
    #[serde(default)]
    when: When,
    budget: Option<String>,
    duration: Option<String>,
    networks: Option<String>,
    cookie: Option<String>,
    header: Option<String>,
    logged_in: Option<String>,
    /// If it is given, the texts are regular expressions.
    patterns: Option<String>,
    /// Among these is the text for each trait.
    #[serde(flatten)]
    others: BTreeMap<String, serde_json::Value>,
}

#[derive(Deserialize)]
struct AdoptionForm {
    rule: String,
    #[serde(default)]
    action: Action,
    #[serde(default)]
    when: When,
    budget: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// As HTML.
    Question(String),
    Done(String),
}

#[derive(Template)]
#[template(path = "question.html")]
struct Question {
    title: String,
    lines: Vec<String>,
    examples: Vec<String>,
}

pub fn take(store: &Store, status: &Status, Order { change, confirmed }: &Order) -> Result<Outcome> {
    if !confirmed && let Some(question) = question(store, status, change)? {
        return Ok(Outcome::Question(question.render()?));
    }
    store.change(|| make(store, status, change)).map(Outcome::Done)
}

/// Only what was offered can be chosen, since a preset's name could also be a file's.
fn offer<'a>(status: &'a Status, choice: &str) -> Result<&'a PresetOffer> {
    status.presets.offers.iter().find(|offer| offer.choice == choice).context("that preset is not offered")
}

fn number(text: &str) -> Result<u32> {
    text.parse().with_context(|| format!("{text:.20} is no whole number"))
}

fn seconds(duration: &str) -> Result<i64> {
    seconds_in(duration).map_err(|why| anyhow!(why))
}

impl RuleForm {
    fn draft(&self) -> Result<Draft> {
        let ranges = |text: &String| text.split([' ', ',']).filter(|one| !one.is_empty()).map(String::from).collect();
        let given = TraitTexts::new(|part| Some(self.others.get(part.rule_key())?.as_str()?.into()));
        let (texts, patterns) =
            if self.patterns.is_some() { (TraitTexts::default(), given) } else { (given, TraitTexts::default()) };
        Ok(Draft {
            name: self.name.clone(),
            action: self.action,
            when: self.when,
            budget: self.budget.as_deref().map(number).transpose()?,
            duration: self.duration.clone(),
            until: None,
            texts,
            networks: self.networks.as_ref().map(ranges),
            cookie: self.cookie.clone(),
            header: self.header.clone(),
            logged_in: self.logged_in.as_ref().map(|answer| answer == "yes"),
            patterns,
        })
    }
}

impl AdoptionForm {
    fn adoption(&self) -> Result<Adoption> {
        let budget = self.budget.as_deref().map(number).transpose()?;
        Ok(Adoption { name: None, action: self.action, when: self.when, budget })
    }
}

fn make(store: &Store, status: &Status, change: &Change) -> Result<String> {
    let with = |done: String, caveat: Option<String>| caveat.map_or(done.clone(), |caveat| format!("{done} {caveat}"));
    let saved = |verb: &str, rule: Rule| {
        anyhow::Ok(with(format!("{verb} {}.", rule.title()), caveats::of_a_rule(&rule, status, store)?))
    };
    Ok(match change {
        Change::Ban { client, duration, reason } => {
            let done = store.ban_by_hand(&store.resolve(client)?, seconds(duration)?, reason.as_deref())?;
            with(done, caveats::of_a_ban(status))
        }
        Change::Unban { client } => {
            let client = store.resolve(client)?;
            let (is_lifted, sentence) = store.unban_and_tell(&client)?;
            ensure!(is_lifted, "{client} has no ban of its own");
            sentence
        }
        Change::UnbanIncident { incident } => {
            format!("Lifted {} of incident {incident}.", counted(store.pardon_incident(number(incident)?)?, "ban"))
        }
        Change::LetGo { client } => {
            let client = store.resolve(client)?;
            ensure!(store.lift_suspicion(&client)?, "{client} is no suspect");
            format!("Let {client} go.")
        }
        Change::Allow { client } => format!("Allowed {client}, which lifts {}.", counted(store.allow(client)?, "ban")),
        Change::Disallow { client } => {
            ensure!(store.disallow(client)?, "{client:.80} is not on the allowlist");
            format!("Took {client} off the allowlist.")
        }
        Change::CallCrowd { incident } => {
            store.call_crowd(number(incident)?, Caller::Operator)?;
            format!("Incident {incident} counts as a crowd, and what the detector held for it is let go.")
        }
        Change::TakeBackCrowd { incident } => {
            store.take_back_crowd(number(incident)?)?;
            format!("The detector judges incident {incident} again.")
        }
        Change::PurgeCache { prefix } => store.order_cache(CacheAction::Purge, prefix.as_deref().unwrap_or("/"))?.1,
        Change::MakePublic { prefix } => store.order_cache(CacheAction::Public, prefix)?.1,
        Change::MakePrivate { prefix } => store.order_cache(CacheAction::Private, prefix)?.1,
        Change::UsePreset { preset } => {
            presets::choose(store.folder(), &offer(status, preset)?.choice, true)?;
            let done = format!("Chose the preset {preset}.");
            store.note_change(&done).map(|()| done)?
        }
        Change::DropPreset { preset } => {
            ensure!(presets::chosen(store.folder())?.contains(preset), "that preset was not chosen here");
            presets::choose(store.folder(), preset, false)?;
            let done = format!("Dropped the preset {preset}.");
            store.note_change(&done).map(|()| done)?
        }
        Change::AddRule(form) => match (store.rules_in_force()?, store.add_rule(&form.draft()?)?) {
            (known, twin) if known.contains(&twin) => words::rule_stands_already(&twin),
            (_, rule) => saved("Added", rule)?,
        },
        Change::AdoptRule(form) => saved("Adopted", store.adopt_rule(number(&form.rule)?, &form.adoption()?)?)?,
        Change::LiftRule { rule } => {
            ensure!(store.lift_rule(number(rule)?)?, "no rule {rule} is in force");
            format!("Lifted rule {rule}.")
        }
    })
}

/// `None` for a change that touches one address for a day at most.
fn question(store: &Store, status: &Status, change: &Change) -> Result<Option<Question>> {
    let (title, lines) = match change {
        Change::LetGo { .. } | Change::TakeBackCrowd { .. } => return Ok(None),
        Change::MakePublic { .. } | Change::MakePrivate { .. } => return Ok(None),
        Change::DropPreset { .. } => return Ok(None),
        Change::UsePreset { preset } => {
            let PresetOffer { title, effects, .. } = offer(status, preset)?;
            let hosts = preset.split_once('@').map_or("every site that botbuster stands before", |(_, host)| host);
            (format!("Use the preset for {title}?"), [effects.clone(), vec![format!("It is for {hosts}.")]].concat())
        }
        Change::PurgeCache { prefix } => (
            format!("Purge the copies under {}?", prefix.as_deref().unwrap_or("/")),
            vec!["While the application is down, they cannot be fetched again.".into()],
        ),
        Change::Unban { client } => {
            let client = store.resolve(client)?;
            if !store.is_many_clients(&client)? {
                return Ok(None);
            }
            (format!("Lift the ban of all of {client}?"), vec![format!("{} served again.", addresses(&client))])
        }
        Change::Ban { client, duration: length, .. } => {
            let client = store.resolve(client)?;
            store.check_ban(&client)?;
            let refused = || format!("{} refused, and so is any real visitor there.", addresses(&client));
            let mut lines = vec![caveats::of_a_ban(status).unwrap_or_else(refused)];
            if store.is_many_clients(&client)? {
                let denial =
                    Draft { action: Action::Deny, networks: Some(vec![client.to_string()]), ..Draft::default() };
                lines.extend(words::preview_words(&store.preview_rule(&denial)?));
            }
            (format!("Ban {client} for {}?", duration(seconds(length)?)), lines)
        }
        Change::UnbanIncident { incident } => {
            let bans = counted(store.banned_in(number(incident)?)?.len() as u64, "ban");
            (format!("Lift {bans} of incident {incident}?"), vec!["The detector leaves them alone for a day.".into()])
        }
        Change::Allow { client } => (format!("Allow {client} until you undo it?"), effects_of_allowing(store, client)?),
        Change::Disallow { client } => {
            (format!("Take {client} off the allowlist?"), vec!["It can then be held and banned like any other.".into()])
        }
        Change::CallCrowd { incident } => {
            let (suspects, rules, adopted) = store.holds_of(number(incident)?)?;
            let (suspects, rules) = (counted(suspects, "suspect"), counted(rules, "rule"));
            let undo = if store.is_in_a_fleet()? { "A fleet cannot undo that." } else { "Its page can undo that." };
            let line = format!("That lifts {suspects} and {rules}. {undo} Its bans stand.");
            let kept =
                (adopted > 0).then(|| format!("It does not lift the {} that you adopted.", counted(adopted, "rule")));
            (format!("Call incident {incident} a crowd?"), [line].into_iter().chain(kept).collect())
        }
        Change::AddRule(form) => {
            return of_rule("Add this rule?".into(), store.preview_rule(&form.draft()?)?, status, store).map(Some);
        }
        Change::AdoptRule(form) => {
            let preview = store.preview_adoption(number(&form.rule)?, &form.adoption()?)?;
            return of_rule(format!("Make rule {} stay?", form.rule), preview, status, store).map(Some);
        }
        Change::LiftRule { rule: id } => {
            let rule = store.rules_in_force()?.into_iter().find(|rule| rule.id.to_string() == *id);
            let rule = rule.with_context(|| format!("no rule {id:.20} is in force"))?;
            let for_good = (rule.origin == Origin::Detector).then(|| "The detector cannot renew it.".into());
            let line = format!("It is a rule {}.", rule_sentence(&rule));
            (format!("Lift {}?", rule.title()), [line].into_iter().chain(for_good).collect())
        }
    };
    Ok(Some(Question { title, lines, examples: Vec::new() }))
}

fn of_rule(title: String, preview: Preview, status: &Status, store: &Store) -> Result<Question> {
    let end = if preview.rule.until.is_none() { " It stays until you lift it." } else { "" };
    let terms = format!("It is a rule {}.{end}", rule_sentence(&preview.rule));
    let lines = [terms].into_iter().chain(caveats::of_a_rule(&preview.rule, status, store)?);
    Ok(Question { title, lines: lines.chain(words::preview_words(&preview)).collect(), examples: preview.examples })
}

/// The start of a sentence, as in `Its 256 addresses are`.
fn addresses(client: &Client) -> String {
    match network(client).map(|range| (range.addr().is_ipv4(), range.max_prefix_len() - range.prefix_len())) {
        Some((true, bits @ 1..)) => format!("Its {} are", counted(1 << bits, "address")),
        Some((false, 1..)) => "All of that network is".into(),
        _ => "That address is".into(),
    }
}

fn effects_of_allowing(store: &Store, text: &str) -> Result<Vec<String>> {
    let range = state::range(text)?;
    let (bans, allowed) = (store.overlapping(range)?, banned_client(&range.to_string()));
    let mut lines = vec![format!(
        "{} never banned, challenged or limited. That lifts {}.",
        addresses(&allowed),
        counted(bans.len() as u64, "ban")
    )];
    lines.extend(store.bans_around(text)?);
    Ok(lines)
}
