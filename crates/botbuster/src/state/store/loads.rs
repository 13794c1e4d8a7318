//! The load over time, for an incident's charts.

use std::ops::Range;

use anyhow::Result;

use super::Store;
use crate::incident::{LOAD_S, Load};

/// Those of 30 days.
const KEPT: i64 = 30 * 86_400 / LOAD_S;

impl Store {
    /// The fuller of this and the stored one stays: after a crash the same lines are read again.
    pub fn put_load(&self, start: i64, load: &Load) -> Result<()> {
        let replace = "REPLACE INTO loads (start, requests, answered, refused, failed, timed, seconds)
            SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7 WHERE NOT EXISTS (SELECT 1 FROM loads WHERE start = ?1 AND requests >= ?2)";
        let [requests, answered, refused, failed, timed] =
            [load.requests, load.answered, load.refused, load.failed, load.timed].map(|count| count as i64);
        self.sql.prepare_cached(replace)?.execute((start, requests, answered, refused, failed, timed, load.seconds))?;
        Ok(())
    }

    pub fn prune_loads(&self) -> Result<()> {
        let old = "SELECT serial FROM loads ORDER BY serial DESC LIMIT -1 OFFSET ?";
        self.sql.execute(&format!("DELETE FROM loads WHERE serial IN ({old})"), [KEPT])?;
        Ok(())
    }

    /// Each with its start, by the log's clock. Those with no request are left out.
    pub fn loads(&self, period: Range<i64>) -> Result<Vec<(i64, Load)>> {
        let query = "SELECT start, requests, answered, refused, failed, timed, seconds FROM loads
            WHERE start >= ? AND start < ? ORDER BY start";
        let mut query = self.sql.prepare_cached(query)?;
        let rows = query.query_map([period.start, period.end], |row| {
            let count = |column| row.get::<_, i64>(column).map(|count| count as u64);
            let (requests, answered, refused, failed) = (count(1)?, count(2)?, count(3)?, count(4)?);
            Ok((row.get(0)?, Load { requests, answered, refused, failed, timed: count(5)?, seconds: row.get(6)? }))
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }
}
