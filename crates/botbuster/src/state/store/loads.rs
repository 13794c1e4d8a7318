//! The requests of each ten seconds, by how they ended.

use std::ops::Range;

use anyhow::Result;
use botbuster_logs::handling::Outcome;
use rusqlite::Row;

use super::Store;
use crate::incident::{LOAD_S, Load};

/// Those of 30 days.
const KEPT: i64 = 30 * 86_400 / LOAD_S;
const COLUMNS: [&str; 8] = ["requests", "answered", "cached", "challenged", "refused", "failed", "timed", "seconds"];

/// Reads the [`COLUMNS`], or their sums, from the second column of `row` on.
fn read(row: &Row<'_>) -> rusqlite::Result<Load> {
    let count = |column| row.get::<_, i64>(column).map(|count| count as u64);
    let (cached, challenged) = (count(3)?, count(4)?);
    let (served, refused) = (count(2)?.saturating_sub(cached), count(5)?.saturating_sub(challenged));
    let outcomes = [served, cached, challenged, refused, count(6)?].into();
    Ok(Load { requests: count(1)?, outcomes, timed: count(7)?, seconds: row.get(8)? })
}

impl Store {
    /// The fuller of this and the stored one stays: after a crash the same lines are read again.
    pub fn put_load(&self, start: i64, &Load { requests, outcomes, timed, seconds }: &Load) -> Result<()> {
        let replace = format!(
            "REPLACE INTO loads (start, {}) SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9
            WHERE NOT EXISTS (SELECT 1 FROM loads WHERE start = ?1 AND requests >= ?2)",
            COLUMNS.join(", ")
        );
        let [requests, answered, turned_away, timed] =
            [requests, outcomes.answered(), outcomes.turned_away(), timed].map(|count| count as i64);
        let [cached, challenged, failed] =
            [Outcome::Cached, Outcome::Challenged, Outcome::Failed].map(|outcome| outcomes[outcome] as i64);
        let row = (start, requests, answered, cached, challenged, turned_away, failed, timed, seconds);
        self.sql.prepare_cached(&replace)?.execute(row)?;
        Ok(())
    }

    pub fn prune_loads(&self) -> Result<()> {
        let old = "SELECT serial FROM loads ORDER BY serial DESC LIMIT -1 OFFSET ?";
        self.sql.execute(&format!("DELETE FROM loads WHERE serial IN ({old})"), [KEPT])?;
        Ok(())
    }

    /// Each with its start, by the log's clock. Those with no request are left out.
    pub fn loads(&self, period: Range<i64>) -> Result<Vec<(i64, Load)>> {
        let columns = COLUMNS.join(", ");
        let query = format!("SELECT start, {columns} FROM loads WHERE start >= ? AND start < ? ORDER BY start");
        let mut query = self.sql.prepare_cached(&query)?;
        let rows = query.query_map([period.start, period.end], |row| Ok((row.get(0)?, read(row)?)))?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    /// Their sum, and the most requests that any of them has.
    pub fn load_in(&self, period: Range<i64>) -> Result<(Load, u64)> {
        let sums = COLUMNS.map(|column| format!("coalesce(sum({column}), 0)")).join(", ");
        let query = format!("SELECT coalesce(max(requests), 0), {sums} FROM loads WHERE start >= ? AND start < ?");
        let mut query = self.sql.prepare_cached(&query)?;
        Ok(query.query_row([period.start, period.end], |row| Ok((read(row)?, row.get::<_, i64>(0)? as u64)))?)
    }
}
