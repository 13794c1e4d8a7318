//! The record of each incident, which is kept up as the detector's reports come in.

use anyhow::Result;
use botbuster_core::detector::Rule;

use super::Store;
use crate::incident::{Held, Incident, IncidentExt, LOAD_S, Load, Record};
use crate::render::{json, words};
use crate::text::{counted, now};

/// An incident as every view tells it: the detector's report, with what else was recorded of its time.
pub struct Recorded {
    pub incident: Incident,
    /// The requests to all hosts in its [period](IncidentExt::period), if they are stored.
    pub load: Option<Load>,
    pub record: Option<Record>,
}

impl Recorded {
    /// As the API and the webhook give it.
    pub fn public(&self) -> serde_json::Value {
        json::incident(&self.incident, self.load.map(|load| load.outcomes))
    }
}

impl Store {
    pub fn recorded(&self, mut incident: Incident) -> Result<Recorded> {
        let ((load, most), record) = (self.load_in(incident.period())?, self.record(incident.id)?);
        // The detector is not shown every request, and a fleet's node sees only its own.
        if incident.hosts.is_empty() {
            incident.requests = incident.requests.max(load.requests);
        }
        if incident.is_only_strain {
            incident.peak_rate = most as f64 / LOAD_S as f64;
        }
        incident.bans += record.as_ref().map_or(0, |record| record.ignorers);
        Ok(Recorded { incident, load: (load.requests > 0).then_some(load), record })
    }

    /// Notes that so many clients were banned for ignoring challenges, during `incident` if there is one.
    pub fn note_ignorers(&self, count: u64, incident: Option<u32>) -> Result<()> {
        incident.map_or(Ok(()), |id| self.change_record(id, |record| record.ignorers += count))?;
        self.note(incident, &format!("Banned {} that kept ignoring challenges.", counted(count, "address")))
    }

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
        let is_news = before.as_ref().is_none_or(|before| words::kind(before) != words::kind(incident));
        if is_news && record.called_a_crowd.is_none() && !incident.is_only_strain {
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
            let let_go =
                if incident.has_answer() { " Its suspects and the detector’s rules were let go." } else { "" };
            note(format!("The incident was closed.{let_go}"))?;
        }
        self.put_record(incident.id, &Record { held, ..record })
    }
}
