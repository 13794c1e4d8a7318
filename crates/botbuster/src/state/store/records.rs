//! The record of each incident, which is kept up as the detector's reports come in.

use anyhow::Result;
use botbuster_core::detector::Rule;

use super::Store;
use crate::incident::{Held, Incident, Record};
use crate::render::words;
use crate::text::{counted, now};

impl Store {
    /// Incidents of earlier releases have none.
    pub fn record(&self, incident: u32) -> Result<Option<Record>> {
        Ok(self.parsed("SELECT json FROM records WHERE incident = ?", [incident])?.pop())
    }

    /// Does nothing if there is no record.
    pub fn change_record(&self, incident: u32, change: impl FnOnce(&mut Record)) -> Result<()> {
        let Some(mut record) = self.record(incident)? else { return Ok(()) };
        change(&mut record);
        self.put_record(incident, &record)
    }

    fn put_record(&self, incident: u32, record: &Record) -> Result<()> {
        self.sql.execute("REPLACE INTO records VALUES (?, ?)", (incident, serde_json::to_string(record)?))?;
        Ok(())
    }

    /// Notes how `incident` differs from what is stored of it.
    pub(super) fn follow_incident(&self, incident: &Incident) -> Result<()> {
        let (before, note) = (self.incident(incident.id)?, |text: String| self.note(Some(incident.id), &text));
        let since = now() - (incident.noticed - incident.onset).max(0);
        let mut record = self.record(incident.id)?.unwrap_or(Record { since, ..Record::default() });
        if before.as_ref().is_none_or(|before| before.verdict != incident.verdict) && record.called_a_crowd.is_none() {
            note(format!("The verdict: {}.", words::kind(incident)))?;
        }
        let held = Held::of(incident).or_more(record.held);
        for (count, earlier, noun) in
            [(held.suspects, record.held.suspects, "suspect"), (held.bans, record.held.bans, "ban")]
        {
            // A note for each doubling keeps the list short, however long the incident lasts.
            if count.checked_ilog2() > earlier.checked_ilog2() {
                note(format!("{} so far.", counted(count, noun)))?;
            }
        }
        let is_new = |rule: &&Rule| before.iter().flat_map(Incident::all_rules).all(|known| known.id != rule.id);
        for rule in incident.all_rules().filter(is_new) {
            note(format!("Rule {} began: {}.", rule.id, words::rule_patterns(rule)))?;
        }
        if incident.ended && record.until.is_none() {
            record.until = Some(now());
            note("The incident was closed. Its suspects and the detector’s rules were let go.".into())?;
        }
        self.put_record(incident.id, &Record { held, ..record })
    }
}
