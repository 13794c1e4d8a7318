//! Incidents and their botnets.

use std::cmp::Reverse;

use anyhow::Result;
use botbuster_core::detector::Verdict;
use rusqlite::{OptionalExtension, Params};
use serde::de::DeserializeOwned;

use super::Store;
use crate::incident::{Botnet, Incident, IncidentExt};

/// Of botnets, of crowds with strains, and of other incidents each, so that crowds never push an attack out.
const KEPT: u32 = 1000;

/// What was stored of an incident before its latest news.
#[derive(Default)]
pub struct Known {
    pub ended: bool,
    pub announced: Option<Verdict>,
}

impl Store {
    /// Returns whether it had ended, if it was known.
    pub fn put_botnet(&self, botnet: &Botnet) -> Result<Option<bool>> {
        let ended =
            self.sql.query_row("SELECT ended FROM botnets WHERE id = ?", [botnet.id], |row| row.get(0)).optional()?;
        // The lines that are read again after a crash must not reopen it.
        if ended != Some(true) {
            let row = (botnet.id, botnet.ended, serde_json::to_string(botnet)?);
            self.sql.execute("REPLACE INTO botnets VALUES (?, ?, ?)", row)?;
        }
        if ended.is_none() {
            let old = "SELECT id FROM botnets ORDER BY id DESC LIMIT -1 OFFSET ?";
            self.sql.execute(&format!("DELETE FROM botnets WHERE ended AND id IN ({old})"), [KEPT])?;
        }
        Ok(ended)
    }

    /// Newest first.
    pub fn botnets(&self, most: u32) -> Result<Vec<Botnet>> {
        self.parsed("SELECT json FROM botnets ORDER BY id DESC LIMIT ?", [most])
    }

    pub fn botnet(&self, id: u32) -> Result<Option<Botnet>> {
        Ok(self.parsed("SELECT json FROM botnets WHERE id = ?", [id])?.pop())
    }

    pub fn known_incident(&self, id: u32) -> Result<Known> {
        let query = "SELECT ended, announced FROM incidents WHERE id = ?";
        let row = self.sql.query_row(query, [id], |row| Ok((row.get(0)?, row.get::<_, String>(1)?))).optional()?;
        let Some((ended, announced)) = row else { return Ok(Known::default()) };
        Ok(Known { ended, announced: serde_json::from_str(&announced)? })
    }

    pub fn put_incident(&self, incident: &Incident, announced: Option<Verdict>) -> Result<()> {
        self.follow_incident(incident)?;
        let is_crowd = incident.verdict == Verdict::Crowd || incident.is_only_strain;
        let (announced, json) = (serde_json::to_string(&announced)?, serde_json::to_string(incident)?);
        let row = (incident.id, incident.ended, is_crowd, announced, json);
        self.sql.execute("REPLACE INTO incidents VALUES (?, ?, ?, ?, ?)", row)?;
        if incident.ended {
            let old = "SELECT id FROM incidents WHERE is_crowd = ? ORDER BY id DESC LIMIT -1 OFFSET ?";
            self.sql.execute(&format!("DELETE FROM incidents WHERE id IN ({old})"), (is_crowd, KEPT))?;
            self.sql.execute("DELETE FROM records WHERE incident NOT IN (SELECT id FROM incidents)", [])?;
        }
        Ok(())
    }

    /// The latest `crowds` crowds and `others` other incidents, newest first.
    pub fn incidents(&self, others: u32, crowds: u32) -> Result<Vec<Incident>> {
        let latest = |test| format!("id IN (SELECT id FROM incidents WHERE {test} ORDER BY id DESC LIMIT ?)");
        let (of_others, of_crowds) = (latest("NOT is_crowd"), latest("is_crowd"));
        self.parsed(
            &format!("SELECT json FROM incidents WHERE {of_others} OR {of_crowds} ORDER BY id DESC"),
            [others, crowds],
        )
    }

    /// Those that have not ended, the gravest first.
    pub fn open_incidents(&self) -> Result<Vec<Incident>> {
        let mut open: Vec<Incident> = self.parsed("SELECT json FROM incidents WHERE NOT ended ORDER BY id DESC", [])?;
        open.sort_by_key(|incident| Reverse(incident.gravity()));
        Ok(open)
    }

    /// The gravest that has a verdict.
    pub fn present_incident(&self) -> Result<Option<Incident>> {
        Ok(self.open_incidents()?.into_iter().find(|incident| !incident.is_only_strain))
    }

    /// The highest number that an incident or a botnet has.
    pub fn last_number(&self) -> Result<u32> {
        let of_botnets = "SELECT value AS id FROM incidents, json_each(incidents.json, '$.botnets') WHERE incidents.id = (SELECT max(id) FROM incidents)";
        let query = format!(
            "SELECT coalesce(max(id), 0) FROM (SELECT id FROM incidents UNION SELECT id FROM botnets UNION {of_botnets})"
        );
        Ok(self.sql.query_row(&query, [], |row| row.get(0))?)
    }

    /// Lets a worker's detector start afresh. It will not tell of its botnets again, so they end.
    pub fn forget_learning(&self) -> Result<()> {
        self.sql.execute("DELETE FROM memory WHERE key IN ('detector', 'fleet_cursors')", [])?;
        self.sql.execute(
            "UPDATE botnets SET ended = 1, json = json_set(json, '$.ended', json('true')) WHERE NOT ended",
            [],
        )?;
        Ok(())
    }

    pub fn incident(&self, id: u32) -> Result<Option<Incident>> {
        Ok(self.parsed("SELECT json FROM incidents WHERE id = ?", [id])?.pop())
    }

    pub(super) fn parsed<T: DeserializeOwned>(&self, query: &str, values: impl Params) -> Result<Vec<T>> {
        let mut query = self.sql.prepare_cached(query)?;
        let rows = query.query_map(values, |row| row.get::<_, String>(0))?;
        rows.map(|json| Ok(serde_json::from_str(&json?)?)).collect()
    }
}
