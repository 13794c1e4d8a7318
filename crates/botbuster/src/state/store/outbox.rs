//! Webhook calls that wait to be delivered.

use anyhow::Result;
use rusqlite::OptionalExtension;

use super::Store;

/// Older calls are dropped.
const KEPT: u32 = 1000;

impl Store {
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
