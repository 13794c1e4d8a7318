//! What was held and what the operator changed, as sentences with their times.

use anyhow::Result;
use rusqlite::Params;

use super::Store;
use crate::text::now;

const KEPT: u32 = 50_000;

pub struct Note {
    pub at: i64,
    /// The operator did it.
    pub is_change: bool,
    pub incident: Option<u32>,
    pub text: String,
}

impl Store {
    /// Keeps a sentence on something that the operator did.
    pub fn note_change(&self, text: &str) -> Result<()> {
        self.add_note(true, None, text)
    }

    /// The same for a change to one incident, which may have ended.
    pub fn note_change_in(&self, incident: u32, text: &str) -> Result<()> {
        self.add_note(true, Some(incident), text)
    }

    /// Keeps a sentence on something that botbuster saw or did.
    pub fn note(&self, incident: Option<u32>, text: &str) -> Result<()> {
        self.add_note(false, incident, text)
    }

    fn add_note(&self, is_change: bool, incident: Option<u32>, text: &str) -> Result<()> {
        let insert = "INSERT INTO notes (at, is_change, incident, text) VALUES (?, ?, ?, ?)";
        self.sql.prepare_cached(insert)?.execute((now(), is_change, incident, text))?;
        self.sql.prepare_cached("DELETE FROM notes WHERE serial <= last_insert_rowid() - ?")?.execute([KEPT])?;
        Ok(())
    }

    /// Newest first.
    pub fn latest_notes(&self, most: u32) -> Result<Vec<Note>> {
        self.notes("ORDER BY serial DESC LIMIT ?", [most])
    }

    /// Those of incident `id`, and those of no incident from its time. Oldest first.
    pub fn notes_of(&self, id: u32, most: u32) -> Result<Vec<Note>> {
        let Some(record) = self.record(id)? else { return Ok(Vec::new()) };
        let condition = "WHERE incident = ? OR (incident IS NULL AND at BETWEEN ? AND ?) ORDER BY serial LIMIT ?";
        self.notes(condition, (id, record.since, record.until.unwrap_or(i64::MAX), most))
    }

    fn notes(&self, condition: &str, values: impl Params) -> Result<Vec<Note>> {
        let mut query =
            self.sql.prepare_cached(&format!("SELECT at, is_change, incident, text FROM notes {condition}"))?;
        let notes = query.query_map(values, |row| {
            Ok(Note { at: row.get(0)?, is_change: row.get(1)?, incident: row.get(2)?, text: row.get(3)? })
        })?;
        Ok(notes.collect::<Result<_, _>>()?)
    }
}
