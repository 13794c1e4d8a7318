//! The operator's last word on rules: adding, adopting, lifting and listing them.
//!
//! Call what changes something inside [`Store::change`].

use anyhow::{Context, Result, ensure};
use botbuster_access::{Action, BY_HAND, Origin, Rule};
use botbuster_core::detector::{self, When};

use super::Store;
use super::holds::MAX_RULES;
use super::own_rules::FIRST_OWN_RULE;
use crate::policy::rules::{Adoption, Draft};
use crate::render::words::rule_sentence;
use crate::text::now;

const LIFTED_RULES: &str = "lifted_rules/1";
const LAST_OWN_RULE: &str = "last_own_rule/1";
/// Besides those of the config.
const MAX_OWN_RULES: usize = 64;

impl Store {
    /// Every rule in force: the config's, the operator's others, and the detector's.
    ///
    /// A number comes twice while the detector still holds by an adopted rule in a way that the adoption does not cover.
    pub fn rules_in_force(&self) -> Result<Vec<Rule>> {
        let (own, mut lapsing) = (self.own_rules()?, self.lapsing_rules()?);
        let covers = |own: &Rule, rule: &Rule| {
            let is_as_firm = own.action != Action::Allow && (own.when == When::Always || rule.when != When::Always);
            own.id == rule.id && own.selector == rule.selector && is_as_firm
        };
        lapsing.retain(|rule| !own.iter().any(|own| covers(own, rule)));
        lapsing.sort_by_key(|rule| rule.origin == Origin::Detector);
        Ok([own, lapsing].concat())
    }

    /// The detector's rules, and those of the operator's that have their form.
    pub fn lapsing_rules(&self) -> Result<Vec<Rule>> {
        let (mut rules, adopted) = (Vec::from_iter(self.rules()?.iter().map(Rule::from)), self.adopted_rules()?);
        rules.iter_mut().filter(|rule| adopted.contains(&rule.id)).for_each(|rule| rule.origin = Origin::Adopted);
        Ok(rules)
    }

    /// The rule that `draft` describes, if it can be added. It has no number yet.
    pub(in crate::state) fn drafted(&self, draft: &Draft) -> Result<Rule> {
        let rule = draft.check(Origin::Hand, now())?;
        ensure!(rule.is_in_force(now()), "until: that time has passed");
        Ok(rule)
    }

    /// If the very same rule is in force already, that one is returned, with the later of the two ends.
    pub fn add_rule(&self, draft: &Draft) -> Result<Rule> {
        let mut rule = self.drafted(draft)?;
        let holds: Vec<Rule> = self.rules()?.iter().map(Rule::from).collect();
        let is_twin = |known: &&Rule| known.origin == Origin::Hand && known.has_terms_of(&rule);
        let (added, end) = (self.added_rules()?, |rule: &Rule| rule.until.unwrap_or(i64::MAX));
        let (twin, held_twin) = (added.iter().find(is_twin), holds.iter().find(is_twin));
        match twin.or(held_twin) {
            Some(twin) if end(twin) >= end(&rule) => return Ok(twin.clone()),
            // A hold cannot be made to stay, so a new rule takes its place.
            Some(hold) if twin.is_none() && as_hold(&rule, draft).is_none() => {
                self.bar_rule(hold.id)?;
                rule.id = self.new_rule_number()?;
            }
            Some(twin) => (rule.id, rule.since) = (twin.id, twin.since),
            None => rule.id = self.check_room().and_then(|()| self.new_rule_number())?,
        }
        match as_hold(&rule, draft).filter(|_| twin.is_none()) {
            Some(hold) => self.put_rule(&hold)?,
            None => self.put_own_rule(rule.clone())?,
        }
        self.note_change(&format!("Added {}, {}.", rule.title(), rule_sentence(&rule)))?;
        Ok(rule)
    }

    fn check_room(&self) -> Result<()> {
        let is_counted = |rule: &&Rule| matches!(rule.origin, Origin::Hand | Origin::Adopted);
        let count = self.rules_in_force()?.iter().filter(is_counted).count();
        ensure!(count < MAX_OWN_RULES, "you have {MAX_OWN_RULES} rules in force, which is the most: lift one");
        Ok(())
    }

    fn new_rule_number(&self) -> Result<u32> {
        // Other nodes of a fleet add rules too.
        let in_force = self.rules()?.into_iter().map(|rule| rule.id);
        let taken = in_force.chain(self.added_rules()?.into_iter().map(|rule| rule.id)).chain(self.lifted_rules()?);
        let id = taken.chain(self.recall(LAST_OWN_RULE)?).map(|id| id + 1).fold(FIRST_OWN_RULE, u32::max);
        self.remember(LAST_OWN_RULE, &id).map(|()| id)
    }

    /// The rule that adopting rule `id` would make. One that is adopted already keeps matching what it did.
    pub(in crate::state) fn as_adopted(&self, id: u32, adoption: &Adoption) -> Result<Rule> {
        let found = self.rules_in_force()?.into_iter().find(|rule| rule.id == id);
        let found = found.with_context(|| format!("no rule {id} is in force"))?;
        let is_the_detectors = matches!(found.origin, Origin::Detector | Origin::Adopted);
        ensure!(is_the_detectors, "rule {id} is your own: only the detector's rules can be adopted");
        adoption.check(&found, now())
    }

    /// Makes a rule of the detector stay until it is lifted. Adopting it again changes its terms.
    pub fn adopt_rule(&self, id: u32, adoption: &Adoption) -> Result<Rule> {
        let mut rule = self.as_adopted(id, adoption)?;
        match self.added_rules()?.into_iter().find(|known| known.id == id) {
            Some(known) if known.has_terms_of(&rule) => return Ok(known),
            // The later adoption wins, also within one second.
            Some(known) => rule.since = rule.since.max(known.since + 1),
            None => self.check_room()?,
        }
        self.put_own_rule(rule.clone())?;
        // Released routes and older nodes know only this much of an adoption.
        if (rule.action, rule.when) == (Action::Challenge, When::Always) {
            self.note_adoption(id)?;
        }
        self.note_change(&format!("Adopted {}, {}.", rule.title(), rule_sentence(&rule)))?;
        Ok(rule)
    }

    /// The detector cannot renew it. Returns whether it was in force.
    pub fn lift_rule(&self, id: u32) -> Result<bool> {
        let Some(rule) = self.rules_in_force()?.into_iter().find(|rule| rule.id == id) else { return Ok(false) };
        let title = rule.title();
        ensure!(rule.origin != Origin::Config, "{title} is from the config: remove it there, and reload");
        self.bar_rule(id)?;
        self.note_change(&format!("Lifted {title}, {}.", rule_sentence(&Rule { until: None, ..rule })))?;
        Ok(true)
    }

    /// Keeps a rule from being in force, whether or not it is now.
    pub fn bar_rule(&self, id: u32) -> Result<()> {
        self.sql.execute("DELETE FROM rules WHERE id = ?", [id])?;
        self.set_added_rules(&Vec::from_iter(self.added_rules()?.into_iter().filter(|rule| rule.id != id)))?;
        let mut lifted = self.lifted_rules()?;
        lifted.retain(|&other| other != id);
        lifted.insert(0, id);
        lifted.truncate(MAX_RULES as usize);
        self.remember(LIFTED_RULES, &lifted)
    }

    pub fn lifted_rules(&self) -> Result<Vec<u32>> {
        Ok(self.recall(LIFTED_RULES)?.unwrap_or_default())
    }

    /// Makes the detector's rule hold always, for as long as the detector renews it.
    pub fn note_adoption(&self, id: u32) -> Result<()> {
        self.sql.execute("INSERT OR IGNORE INTO adopted_rules (id) VALUES (?)", [id])?;
        let old = "DELETE FROM adopted_rules WHERE serial <= (SELECT max(serial) FROM adopted_rules) - ?";
        self.sql.execute(old, [MAX_RULES])?;
        Ok(())
    }

    /// Those that have had [`Self::note_adoption`], and have not been adopted on other terms since.
    pub fn adopted_rules(&self) -> Result<Vec<u32>> {
        let mut query = self.sql.prepare_cached("SELECT id FROM adopted_rules ORDER BY id")?;
        let mut adopted: Vec<u32> = query.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
        if !adopted.is_empty() {
            let mut others = self.added_rules()?;
            others.retain(|rule| (rule.action, rule.when) != (Action::Challenge, When::Always));
            adopted.retain(|&id| others.iter().all(|other| other.id != id));
        }
        Ok(adopted)
    }

    /// Carries the operator's word on a rule over to its new number.
    pub fn follow_rule(&self, old: u32, new: u32) -> Result<()> {
        if self.adopted_rules()?.contains(&old) {
            self.note_adoption(new)?;
        }
        if self.lifted_rules()?.contains(&old) { self.bar_rule(new) } else { Ok(()) }
    }

    /// A new detector numbers its rules from 1. The old one's go, and those that were adopted get numbers of their own.
    pub(super) fn forget_rule_numbers(&self) -> Result<()> {
        self.sql.execute("DELETE FROM adopted_rules", [])?;
        self.sql.execute("DELETE FROM rules WHERE incident != ?", [BY_HAND])?;
        let mut added = self.added_rules()?;
        for rule in added.iter_mut().filter(|rule| rule.id < FIRST_OWN_RULE) {
            rule.id = self.new_rule_number()?;
        }
        self.set_added_rules(&added)?;
        let lifted = self.lifted_rules()?.into_iter().filter(|&id| id >= FIRST_OWN_RULE);
        self.remember(LIFTED_RULES, &Vec::from_iter(lifted))
    }
}

/// `rule` in the form of the detector's, if that says all of it. Then version 1 of the API and older nodes have it too.
fn as_hold(rule: &Rule, draft: &Draft) -> Option<detector::Rule> {
    // Their readers are promised patterns of plain characters.
    let is_literal = draft.patterns.is_empty();
    let is_brief_challenge = rule.action == Action::Challenge && rule.until.is_some() && rule.name.is_none();
    Some(rule.to_hold())
        .filter(|hold| is_brief_challenge && is_literal && rule.conditions.is_empty() && hold.is_plain())
}
