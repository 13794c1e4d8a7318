//! What was done to each client lately. It stays after the hold itself has lapsed.

use anyhow::Result;
use botbuster_core::Client;

use super::Store;
use crate::text::now;

/// Past this many rows, the oldest go.
const KEPT: u32 = 500_000;
/// Refusals with a longer pause between them are not added up.
const SPELL_S: i64 = 3600;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Treated {
    Suspected,
    /// Only a ban that was lifted: the table of bans knows the others.
    Banned,
    Challenged,
    Limited,
    Shed,
    Refused,
}

impl Treated {
    const ALL: [Self; 6] = [Self::Suspected, Self::Banned, Self::Challenged, Self::Limited, Self::Shed, Self::Refused];

    /// As it is stored.
    fn name(self) -> &'static str {
        match self {
            Self::Suspected => "suspected",
            Self::Banned => "banned",
            Self::Challenged => "challenged",
            Self::Limited => "limited",
            Self::Shed => "shed",
            Self::Refused => "refused",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Treatment {
    pub kind: Treated,
    pub since: i64,
    pub until: i64,
    /// How many requests it befell, or for a suspicion how many it rests on. 0 if that is not known.
    pub requests: u32,
    pub incident: Option<u32>,
    pub why: String,
}

impl Store {
    pub fn treatments(&self, client: &Client) -> Result<Vec<Treatment>> {
        let query =
            "SELECT kind, since, until, requests, incident, why FROM treatments WHERE client = ? ORDER BY since";
        let mut query = self.sql.prepare_cached(query)?;
        let rows = query.query_map([client.to_string()], |row| {
            let name = row.get_ref(0)?.as_str()?;
            let Some(kind) = Treated::ALL.into_iter().find(|kind| kind.name() == name) else { return Ok(None) };
            let (since, until, requests) = (row.get(1)?, row.get(2)?, row.get(3)?);
            Ok(Some(Treatment { kind, since, until, requests, incident: row.get(4)?, why: row.get(5)? }))
        })?;
        Ok(rows.filter_map(Result::transpose).collect::<Result<_, _>>()?)
    }

    /// Adds `treatment` to the last of its kind if it goes on from that, and otherwise takes that one's place.
    pub fn add_treatment(&self, client: &Client, mut treatment: Treatment) -> Result<()> {
        let goes_on = |last: &Treatment| {
            (last.kind, last.incident, &last.why) == (treatment.kind, treatment.incident, &treatment.why)
                && last.until + SPELL_S >= treatment.since
        };
        match self.treatments(client)?.into_iter().find(goes_on) {
            Some(last) if last.kind == Treated::Suspected => {
                (treatment.since, treatment.requests) = (last.since, last.requests);
            }
            Some(last) if last.kind != Treated::Banned => {
                (treatment.since, treatment.requests) = (last.since, last.requests.saturating_add(treatment.requests));
            }
            _ => {}
        }
        let Treatment { kind, since, until, requests, incident, why } = treatment;
        let replace = "REPLACE INTO treatments (client, kind, since, until, requests, incident, why) VALUES (?, ?, ?, ?, ?, ?, ?)";
        let row = (client.to_string(), kind.name(), since, until, requests, incident, why);
        self.sql.prepare_cached(replace)?.execute(row)?;
        self.sql.prepare_cached("DELETE FROM treatments WHERE serial <= last_insert_rowid() - ?")?.execute([KEPT])?;
        Ok(())
    }

    /// Notes that the suspicion of `client` ends early.
    pub(super) fn end_suspicion(&self, client: &Client) -> Result<()> {
        let update = "UPDATE treatments SET until = min(until, ?) WHERE client = ? AND kind = 'suspected'";
        self.sql.prepare_cached(update)?.execute((now(), client.to_string()))?;
        Ok(())
    }

    /// The same for all suspects of `incident`.
    pub(super) fn end_suspicions(&self, incident: u32) -> Result<()> {
        let update = "UPDATE treatments SET until = min(until, ?)
            WHERE client IN (SELECT client FROM suspects WHERE incident = ?) AND kind = 'suspected'";
        self.sql.execute(update, (now(), incident))?;
        Ok(())
    }
}
