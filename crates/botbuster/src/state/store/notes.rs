//! The timeline: each measure, and each change by the operator, as a sentence with its time.

use anyhow::Result;
use rusqlite::Params;

use super::Store;
use crate::incident::{Incident, Record};
use crate::text::now;

const KEPT: u32 = 50_000;
/// The end of a strain is noted up to this many seconds after its load has gone.
const AFTERMATH_S: i64 = 20;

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

    /// Those of `incident`, those of no incident from the time of its load, and the operator's changes while it was open.
    /// Oldest first.
    pub fn notes_of(&self, incident: &Incident, most: u32) -> Result<Vec<Note>> {
        let Some(Record { since, until, .. }) = self.record(incident.id)? else { return Ok(Vec::new()) };
        let load_end = since + incident.last_seen - incident.onset + AFTERMATH_S;
        let condition = "WHERE incident = ?1 OR (incident IS NULL AND at BETWEEN ?2 AND ?3 AND (is_change OR at <= ?4))
            ORDER BY serial LIMIT ?5";
        self.notes(condition, (incident.id, since, until.unwrap_or(i64::MAX), load_end, most))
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
