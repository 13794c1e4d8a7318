//! Suspects and rules. They lapse by the machine's clock, so none outlasts a `watch` that has stopped.

use anyhow::Result;
use botbuster_access::Exemptions;
use botbuster_core::Client;
use botbuster_core::detector::{Rule, When};
use rusqlite::{OptionalExtension, Row};

use super::Store;
use super::treatments::{Treated, Treatment};
use crate::text::{now, timestamp};

/// Past these, the oldest go early.
const MAX_SUSPECTS: u32 = 1_000_000;
pub(super) const MAX_RULES: u32 = 256;
const COLUMNS: &str = "client, incident, since, until";

#[derive(Clone)]
pub struct Suspicion {
    pub client: Client,
    pub incident: u32,
    pub since: i64,
    pub until: i64,
}

/// Differs whenever the suspects do.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct SuspectsVersion {
    last_serial: i64,
    count: i64,
    /// A serial can be used again once the suspects are let go.
    last_until: i64,
}

impl Suspicion {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let client = row.get_ref(0)?.as_str()?.into();
        Ok(Self { client, incident: row.get(1)?, since: row.get(2)?, until: row.get(3)? })
    }

    /// As the API gives it.
    pub fn public(&self) -> serde_json::Value {
        serde_json::json!({
            "client": self.client.to_string(),
            "incident": self.incident,
            "since": timestamp(self.since),
            "until": timestamp(self.until),
        })
    }
}

impl Store {
    /// Returns whether it was stored. It is not if it has lapsed, or its client is exempt or has a ban or a pardon.
    /// It rests on so many `requests`, or 0 if that is not known.
    pub fn put_suspect(&self, suspicion: &Suspicion, requests: u32, exemptions: &Exemptions) -> Result<bool> {
        let (Suspicion { client, incident, since, until }, now) = (suspicion, now());
        if *until <= now
            || exemptions.exemption(client).is_some()
            || self.entry(client)?.is_some_and(|entry| entry.until > now)
        {
            return Ok(false);
        }
        let mut replace = self.sql.prepare_cached(&format!("REPLACE INTO suspects ({COLUMNS}) VALUES (?, ?, ?, ?)"))?;
        replace.execute((client.to_string(), incident, since, until))?;
        let (kind, since, until, incident) = (Treated::Suspected, *since, *until, Some(*incident));
        self.add_treatment(client, Treatment { kind, since, until, requests, incident, why: String::new() })?;
        Ok(true)
    }

    pub fn suspect(&self, client: &Client) -> Result<Option<Suspicion>> {
        let query = format!("SELECT {COLUMNS} FROM suspects WHERE client = ? AND until > ?");
        Ok(self.sql.query_row(&query, (client.to_string(), now()), Suspicion::read).optional()?)
    }

    /// Those in force, newest first.
    pub fn suspects(&self, skip: u32, most: u32) -> Result<Vec<Suspicion>> {
        let query = format!("SELECT {COLUMNS} FROM suspects WHERE +until > ? ORDER BY serial DESC LIMIT ? OFFSET ?");
        let mut query = self.sql.prepare_cached(&query)?;
        Ok(query.query_map((now(), most, skip), Suspicion::read)?.collect::<Result<_, _>>()?)
    }

    pub fn count_suspects(&self) -> Result<u64> {
        let count = "SELECT count(*) FROM suspects WHERE until > ?";
        Ok(self.sql.query_row(count, [now()], |row| row.get::<_, i64>(0))? as u64)
    }

    pub fn suspects_version(&self) -> Result<SuspectsVersion> {
        let highest = |column| format!("coalesce((SELECT max({column}) FROM suspects), 0)");
        let query = format!("SELECT {}, (SELECT count(*) FROM suspects), {}", highest("serial"), highest("until"));
        let read = |row: &Row<'_>| {
            Ok(SuspectsVersion { last_serial: row.get(0)?, count: row.get(1)?, last_until: row.get(2)? })
        };
        Ok(self.sql.query_row(&query, [], read)?)
    }

    pub fn drop_suspect(&self, client: &Client) -> Result<()> {
        let dropped =
            self.sql.prepare_cached("DELETE FROM suspects WHERE client = ?")?.execute([client.to_string()])?;
        if dropped > 0 { self.end_suspicion(client) } else { Ok(()) }
    }

    pub(super) fn drop_exempt_suspects(&self, exemptions: &Exemptions) -> Result<()> {
        let suspects = self.suspects(0, u32::MAX)?;
        let mut exempt = suspects.iter().filter(|suspect| exemptions.exemption(&suspect.client).is_some());
        exempt.try_for_each(|suspect| self.drop_suspect(&suspect.client))
    }

    /// Its `at` and `until` are by the machine's clock.
    pub fn put_rule(&self, rule: &Rule) -> Result<()> {
        if self.lifted_rules()?.contains(&rule.id) {
            return Ok(());
        }
        let row = (rule.id, rule.incident, rule.until, serde_json::to_string(rule)?);
        self.sql.execute("REPLACE INTO rules VALUES (?, ?, ?, ?)", row)?;
        let old = "SELECT id FROM rules ORDER BY id DESC LIMIT -1 OFFSET ?";
        self.sql.execute(&format!("DELETE FROM rules WHERE id IN ({old})"), [MAX_RULES])?;
        Ok(())
    }

    /// Those in force, oldest first. One that the operator has adopted holds always.
    pub fn rules(&self) -> Result<Vec<Rule>> {
        let (mut rules, adopted) = (self.rules_as_given()?, self.adopted_rules()?);
        rules.iter_mut().filter(|rule| adopted.contains(&rule.id)).for_each(|rule| rule.when = When::Always);
        Ok(rules)
    }

    /// The same, whether or not they are adopted.
    pub fn rules_as_given(&self) -> Result<Vec<Rule>> {
        self.parsed("SELECT json FROM rules WHERE until > ? ORDER BY id", [now()])
    }

    /// Lifts the suspicions and rules of `incident`.
    pub fn release(&self, incident: u32) -> Result<()> {
        self.end_suspicions(incident)?;
        self.sql.execute("DELETE FROM suspects WHERE incident = ?", [incident])?;
        self.sql.execute("DELETE FROM rules WHERE incident = ?", [incident])?;
        Ok(())
    }

    /// Deletes what has lapsed, and what there is no room for.
    pub fn prune_holds(&self) -> Result<()> {
        self.sql.execute("DELETE FROM rules WHERE until <= ?", [now()])?;
        self.sql.execute("DELETE FROM suspects WHERE until <= ?", [now()])?;
        self.sql
            .execute("DELETE FROM suspects WHERE serial <= (SELECT max(serial) FROM suspects) - ?", [MAX_SUSPECTS])?;
        Ok(())
    }
}
