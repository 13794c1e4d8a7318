//! Where the operator's rules are kept: those of the config, and those that were added or adopted.
//!
//! They are apart from the table `rules`, which released routes, files and nodes read as requests to hold. So none of
//! those can take an allowance for a hold.

use anyhow::{Context, Result};
use botbuster_access::{Matcher, Origin, Rule};

use super::Store;
use crate::render::words::rule_sentence;
use crate::text::now;

/// The keys of a list of rules. Those with conditions have the second: a reader that knows none would match too much.
type Keys = [&'static str; 2];

const ADDED: Keys = ["own_rules/1", "own_conditional_rules/1"];
const OF_CONFIG: Keys = ["config_rules/1", "config_conditional_rules/1"];
const ARE_APPLIED: &str = "rules_are_applied/1";
/// The operator's rules are numbered from here, far above the detector's.
pub const FIRST_OWN_RULE: u32 = 1_000_000_001;

impl Store {
    /// Those in force: first the config's, in its order, and then the others, oldest first.
    pub fn own_rules(&self) -> Result<Vec<Rule>> {
        Ok([self.in_force(OF_CONFIG)?, self.added_rules()?].concat())
    }

    /// Those of them that are not from the config.
    pub fn added_rules(&self) -> Result<Vec<Rule>> {
        self.in_force(ADDED)
    }

    fn in_force(&self, keys: Keys) -> Result<Vec<Rule>> {
        let mut rules = self.stored_rules(keys)?;
        rules.retain(|rule| rule.is_in_force(now()));
        Ok(rules)
    }

    fn stored_rules(&self, [plain, conditional]: Keys) -> Result<Vec<Rule>> {
        let mut rules: Vec<Rule> = self.recall(plain)?.unwrap_or_default();
        let others: Vec<(usize, Rule)> = self.recall(conditional)?.unwrap_or_default();
        others.into_iter().for_each(|(place, rule)| rules.insert(place.min(rules.len()), rule));
        Ok(rules)
    }

    fn store_rules(&self, [plain, conditional]: Keys, rules: &[Rule]) -> Result<()> {
        self.remember(plain, &Vec::from_iter(rules.iter().filter(|rule| rule.conditions.is_empty())))?;
        self.remember(
            conditional,
            &Vec::from_iter(rules.iter().enumerate().filter(|(_, rule)| !rule.conditions.is_empty())),
        )
    }

    pub(super) fn set_added_rules(&self, rules: &[Rule]) -> Result<()> {
        self.store_rules(ADDED, rules)
    }

    /// Stores a rule that was added here or on another node. In whatever order two nodes hear of two rules, they end
    /// with the same: the later adoption, the later end, or both if they only happen to share a number.
    pub fn put_own_rule(&self, rule: Rule) -> Result<()> {
        if !rule.is_in_force(now()) || self.lifted_rules()?.contains(&rule.id) {
            return Ok(());
        }
        let mut rules = self.added_rules()?;
        let is_same =
            |known: &Rule| known.id == rule.id && (rule.origin == Origin::Adopted || known.has_terms_of(&rule));
        let order = |rule: &Rule| (rule.until.unwrap_or(i64::MAX), rule.since, rule_sentence(rule));
        match rules.iter().position(is_same) {
            Some(place) if order(&rule) > order(&rules[place]) => rules[place] = rule,
            Some(_) => return Ok(()),
            None => rules.push(rule),
        }
        check_together(&[self.in_force(OF_CONFIG)?, rules.clone()].concat())?;
        self.set_added_rules(&rules)
    }

    /// Takes the rules of the config that is now in use, and notes how they differ from the last one's.
    pub fn set_config_rules(&self, mut rules: Vec<Rule>) -> Result<()> {
        let before = self.stored_rules(OF_CONFIG)?;
        let name = |rule: &Rule| rule.name.clone().unwrap_or_default();
        for gone in before.iter().filter(|old| rules.iter().all(|rule| rule.name != old.name)) {
            self.note_change(&format!("Removed the rule {} from the config.", name(gone)))?;
        }
        for rule in &mut rules {
            let (name, sentence) = (name(rule), rule_sentence(rule));
            match before.iter().find(|old| old.name == rule.name) {
                Some(old) if old.has_terms_of(rule) && old.until == rule.until => rule.since = old.since,
                Some(_) => self.note_change(&format!("Changed the rule {name} in the config, {sentence}."))?,
                None => self.note_change(&format!("Added the rule {name} to the config, {sentence}."))?,
            }
        }
        check_together(&[rules.clone(), self.added_rules()?].concat())?;
        self.store_rules(OF_CONFIG, &rules)
    }

    pub fn set_rules_are_applied(&self, are_applied: bool) -> Result<()> {
        self.remember(ARE_APPLIED, &are_applied)
    }

    /// Whether the `watch` that last ran here had nothing that acts on rules.
    pub fn are_rules_idle(&self) -> Result<bool> {
        Ok(self.recall(ARE_APPLIED)? == Some(false))
    }

    /// Follows a jump of the clock. The config gives its ends as dates, which stay.
    pub(super) fn move_own_rules(&self, seconds: i64) -> Result<()> {
        let mut rules = self.stored_rules(ADDED)?;
        rules.iter_mut().for_each(|rule| rule.until = rule.until.map(|until| until + seconds));
        self.set_added_rules(&rules)
    }
}

/// A gate that cannot compile its rules follows no later change.
fn check_together(rules: &[Rule]) -> Result<()> {
    Matcher::new(rules).map(drop).context("the patterns of your rules are too large together")
}

#[test]
fn rules_with_conditions_and_logins_of_version_1_open() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::create(folder.path()).unwrap();
    let lines = include_str!("../../../tests/fixtures/logins-and-conditions-1.tsv").lines();
    lines
        .filter_map(|line| line.split_once('\t'))
        .for_each(|(key, json)| store.set_bytes(key, json.as_bytes()).unwrap());
    let rules = store.own_rules().unwrap();
    let conditional = Vec::from_iter(rules.iter().map(|rule| (rule.id, !rule.conditions.is_empty())));
    assert_eq!(conditional, [(2_000_000_001, true), (1_000_000_001, false), (1_000_000_002, true)]);
    assert_eq!(store.recall::<Vec<botbuster_edge::logins::Login>>("logins/1").unwrap().unwrap()[0].2, 1_800_806_467);
}
