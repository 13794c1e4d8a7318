//! Incidents, and the webhook calls that announce them.

use anyhow::Result;
use rusqlite::OptionalExtension;

use super::Store;
use crate::incident::Incident;

/// Older incidents, and older calls that could not be delivered, are dropped.
const KEPT: u32 = 1000;

impl Store {
    /// Returns whether it had ended, if it was known.
    pub fn put_incident(&self, incident: &Incident) -> Result<Option<bool>> {
        let ended = self
            .sql
            .query_row("SELECT ended FROM incidents WHERE id = ?", [incident.id], |row| row.get(0))
            .optional()?;
        // The lines that are read again after a crash must not reopen it.
        if ended != Some(true) {
            self.sql.execute(
                "REPLACE INTO incidents VALUES (?, ?, ?)",
                (incident.id, incident.ended, serde_json::to_string(incident)?),
            )?;
            self.sql.execute("DELETE FROM incidents WHERE id + ? <= ? AND ended", [KEPT, incident.id])?;
        }
        Ok(ended)
    }

    /// Newest first, from the one numbered `newest`.
    pub fn incidents(&self, newest: u32, most: u32) -> Result<Vec<Incident>> {
        let mut query = self.sql.prepare_cached("SELECT json FROM incidents WHERE id <= ? ORDER BY id DESC LIMIT ?")?;
        let rows = query.query_map([newest, most], |row| row.get::<_, String>(0))?;
        rows.map(|json| Ok(serde_json::from_str(&json?)?)).collect()
    }

    pub fn queue_call(&self, body: &serde_json::Value) -> Result<()> {
        self.sql.execute("INSERT INTO outbox (json) VALUES (?)", [body.to_string()])?;
        self.sql.execute("DELETE FROM outbox WHERE id + ? <= last_insert_rowid()", [KEPT])?;
        Ok(())
    }

    pub fn next_call(&self) -> Result<Option<(i64, String)>> {
        let first = "SELECT id, json FROM outbox ORDER BY id LIMIT 1";
        Ok(self.sql.query_row(first, [], |row| Ok((row.get(0)?, row.get(1)?))).optional()?)
    }

    pub fn call_delivered(&self, id: i64) -> Result<()> {
        self.sql.execute("DELETE FROM outbox WHERE id = ?", [id])?;
        Ok(())
    }
}
