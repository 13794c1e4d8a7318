//! The operator's last word on suspects, rules and incidents.

use anyhow::{Context, Result, ensure};
use botbuster_core::Client;
use botbuster_core::detector::Rule;

use super::Store;
use super::holds::MAX_RULES;
use crate::policy::holds::{BY_HAND, HEADROOM, is_by_hand};
use crate::text::now;

const LIFTED_RULES: &str = "lifted_rules/1";
const CALLED_A_CROWD: &str = "called_a_crowd/1";
const LAST_OWN_RULE: &str = "last_own_rule/1";
/// The operator's rules are numbered from here, far above the detector's.
pub const FIRST_OWN_RULE: u32 = 1_000_000_001;
const MAX_OWN_RULES: usize = 64;
const MAX_TEXT_BYTES: usize = 200;

/// A rule that the operator adds. Its texts are literal, not patterns.
pub struct OwnRule {
    pub method: Option<String>,
    /// What the path and query begin with.
    pub path: String,
    /// What the user agent contains.
    pub agent: Option<String>,
    /// Requests a second for all that it matches and that cannot take a challenge.
    pub budget: u32,
    pub seconds: i64,
}

impl OwnRule {
    pub const BUDGET: u32 = 20;
    pub const DURATION: &str = "15m";
}

/// A pattern for just `text`, in characters that mean nothing to a server's config file.
fn literal(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/_-=&:".contains(&byte);
    text.bytes().map(|byte| if is_plain(byte) { char::from(byte).into() } else { format!("\\x{byte:02x}") }).collect()
}

impl Store {
    pub fn add_rule(&self, own: &OwnRule) -> Result<Rule> {
        let mut texts = own.method.iter().chain(&own.agent).chain([&own.path]);
        let is_fit = |text: &String| (1..=MAX_TEXT_BYTES).contains(&text.len());
        ensure!(texts.all(is_fit), "each part of a rule has 1 to {MAX_TEXT_BYTES} bytes");
        ensure!(own.path.starts_with('/'), "a rule's path begins with /");
        let own_rules = self.rules()?.iter().filter(|rule| is_by_hand(rule)).count();
        ensure!(own_rules < MAX_OWN_RULES, "you have {MAX_OWN_RULES} rules in force, which is the most: lift one");
        // Other nodes of a fleet add rules too.
        let taken = self.rules()?.into_iter().map(|rule| rule.id).chain(self.lifted_rules()?);
        let id = taken.chain(self.recall(LAST_OWN_RULE)?).map(|id| id + 1).fold(FIRST_OWN_RULE, u32::max);
        // Only the library can build a rule field by field.
        let rule = serde_json::from_value(serde_json::json!({
            "id": id,
            "incident": BY_HAND,
            "at": now(),
            "until": now() + own.seconds,
            "method": own.method.as_ref().map(|method| format!("^{}$", literal(&method.to_ascii_uppercase()))),
            "target": format!("^{}", literal(&own.path)),
            "agent": own.agent.as_deref().map(literal),
            "coverage": 0,
            "calm_share": 0,
            "calm_requests": 0,
            "calm_rate": f64::from(own.budget) / HEADROOM,
        }))?;
        self.remember(LAST_OWN_RULE, &id)?;
        self.put_rule(&rule)?;
        Ok(rule)
    }

    /// The detector cannot renew it. Returns whether it was in force.
    pub fn lift_rule(&self, id: u32) -> Result<bool> {
        if self.sql.execute("DELETE FROM rules WHERE id = ? AND until > ?", (id, now()))? == 0 {
            return Ok(false);
        }
        self.bar_rule(id).map(|()| true)
    }

    /// Keeps a rule from being in force, whether or not it is now.
    pub fn bar_rule(&self, id: u32) -> Result<()> {
        self.sql.execute("DELETE FROM rules WHERE id = ?", [id])?;
        let mut lifted = self.lifted_rules()?;
        lifted.retain(|&other| other != id);
        lifted.insert(0, id);
        lifted.truncate(MAX_RULES as usize);
        self.remember(LIFTED_RULES, &lifted)
    }

    pub fn lifted_rules(&self) -> Result<Vec<u32>> {
        Ok(self.recall(LIFTED_RULES)?.unwrap_or_default())
    }

    /// Makes a rule that is in force hold always, however often the detector renews it.
    pub fn adopt_rule(&self, id: u32) -> Result<Rule> {
        let rule = self.rules()?.into_iter().find(|rule| rule.id == id);
        let rule = rule.with_context(|| format!("no rule {id} is in force"))?;
        ensure!(!is_by_hand(&rule), "rule {id} is your own, and holds always as it is");
        self.note_adoption(id).map(|()| rule)
    }

    /// The same, whether or not it is in force now.
    pub fn note_adoption(&self, id: u32) -> Result<()> {
        self.sql.execute("INSERT OR IGNORE INTO adopted_rules (id) VALUES (?)", [id])?;
        let old = "DELETE FROM adopted_rules WHERE serial <= (SELECT max(serial) FROM adopted_rules) - ?";
        self.sql.execute(old, [MAX_RULES])?;
        Ok(())
    }

    pub fn adopted_rules(&self) -> Result<Vec<u32>> {
        let mut query = self.sql.prepare_cached("SELECT id FROM adopted_rules ORDER BY id")?;
        Ok(query.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    /// Carries the operator's word on a rule over to its new number.
    pub fn follow_rule(&self, old: u32, new: u32) -> Result<()> {
        if self.adopted_rules()?.contains(&old) {
            self.note_adoption(new)?;
        }
        if self.lifted_rules()?.contains(&old) { self.bar_rule(new) } else { Ok(()) }
    }

    /// Returns whether it was a suspect.
    pub fn lift_suspicion(&self, client: &Client) -> Result<bool> {
        let is_suspect = self.suspect(client)?.is_some();
        if is_suspect {
            self.spare(client, "let go by hand")?;
        }
        Ok(is_suspect)
    }

    /// Lifts the suspicions and rules of an incident that has not ended. The engine then tells the detector.
    pub fn call_crowd(&self, id: u32) -> Result<()> {
        let incident = self.incident(id)?.with_context(|| format!("there is no incident {id}"))?;
        ensure!(!incident.ended, "incident {id} has ended");
        self.release(id)?;
        self.remember(CALLED_A_CROWD, &id)
    }

    /// A new detector numbers its incidents, botnets and rules from 1, so nothing may still speak of the old ones.
    pub fn forget_numbers(&self) -> Result<()> {
        self.sql.execute_batch(
            "DELETE FROM incidents; DELETE FROM botnets; DELETE FROM suspects; DELETE FROM adopted_rules",
        )?;
        self.sql.execute("DELETE FROM rules WHERE incident != ?", [BY_HAND])?;
        self.sql.execute("DELETE FROM memory WHERE key = ?", [CALLED_A_CROWD])?;
        self.remember(
            LIFTED_RULES,
            &Vec::from_iter(self.lifted_rules()?.into_iter().filter(|&id| id >= FIRST_OWN_RULE)),
        )
    }

    pub fn called_a_crowd(&self) -> Result<Option<u32>> {
        self.recall(CALLED_A_CROWD)
    }
}
