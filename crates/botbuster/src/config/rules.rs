//! `[[rule]]`.

use anyhow::{Context, Result, ensure};
use botbuster_access::{Matcher, Origin, Rule};
use toml::{Table, Value};

use crate::policy::networks;
use crate::policy::rules::Draft;
use crate::text::{now, shortened};

/// Far above the rules that are added by hand, so that no node of a fleet has such a number.
const FIRST_NUMBER: u32 = 2_000_000_001;
const MAX_RULES: usize = 256;
const NAME_SHOWN: usize = 60;

/// Each comes as a bare table, so that an error in it can name the rule.
pub fn read(tables: &[Table]) -> Result<Vec<Rule>> {
    ensure!(tables.len() <= MAX_RULES, "a config can have {MAX_RULES} rules, and this has {}", tables.len());
    let mut rules: Vec<Rule> = Vec::new();
    for (place, table) in (0..).zip(tables) {
        let name = table.get("name").and_then(Value::as_str);
        let name = name.with_context(|| format!("[[rule]] number {} needs a name", place + 1))?;
        let title = || format!("the rule \"{}\"", shortened(name, NAME_SHOWN));
        let rule = read_one(table.clone()).with_context(title)?;
        ensure!(rules.iter().all(|other| other.name != rule.name), "{}: another rule has that name", title());
        rules.push(Rule { id: FIRST_NUMBER + place, ..rule });
    }
    Matcher::new(&rules).context("the patterns of the rules are too large together")?;
    Ok(rules)
}

fn read_one(mut table: Table) -> Result<Rule> {
    // TOML has dates of its own, with no quotes.
    if let Some(until @ Value::Datetime(_)) = table.get_mut("until") {
        *until = until.as_datetime().map(ToString::to_string).unwrap_or_default().into();
    }
    let mut draft: Draft =
        table.try_into().map_err(|error| anyhow::anyhow!(error.to_string().trim().replace('\n', " ")))?;
    ensure!(draft.duration.is_none(), "a duration would begin again at each start: give until, such as 2030-01-31");
    draft.networks = draft.networks.map(|sources| networks::listed(&sources, "networks")).transpose()?;
    draft.check(Origin::Config, now())
}
