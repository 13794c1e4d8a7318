//! The operator's last word on bans, suspects and incidents. Each change is noted.

use anyhow::{Context, Result, ensure};
use botbuster_access::network;
use botbuster_core::Client;

use super::Store;
use super::bans::range;
use crate::incident::Caller;
use crate::text::{counted, duration, listed, now};

const CALLED_A_CROWD: &str = "called_a_crowd/1";
const REMOVED_BY_HAND: &str = "removed by hand";

impl Store {
    /// Returns a sentence that says so.
    pub fn ban_by_hand(&self, client: &Client, seconds: i64, reason: Option<&str>) -> Result<String> {
        self.ban(client, seconds, reason.unwrap_or("added by hand"))?;
        let done = format!("Banned {client} for {}.", duration(seconds));
        self.note_change(&done).map(|()| done)
    }

    /// Lifts the ban of `client`, if it has one of its own. Returns whether it had, and a sentence on what still holds.
    pub fn unban_and_tell(&self, client: &Client) -> Result<(bool, String)> {
        let is_lifted = self.unban_by_hand(client)?;
        let others = network(client).map(|range| self.overlapping(range)).transpose()?.unwrap_or_default();
        let sentence = match (is_lifted, others.first()) {
            (true, None) => format!("Lifted the ban of {client}."),
            (true, Some(other)) => format!("Lifted the ban of {client}. That of {} stands.", other.client),
            (false, Some(other)) => format!("{client} has no ban of its own, but {} has.", other.client),
            (false, None) => format!("{client} is not banned."),
        };
        Ok((is_lifted, sentence))
    }

    /// Returns whether it had a ban of its own.
    pub fn unban_by_hand(&self, client: &Client) -> Result<bool> {
        let was_banned = self.pardon(client, REMOVED_BY_HAND)?;
        if was_banned {
            self.note_change(&format!("Lifted the ban of {client}."))?;
        }
        Ok(was_banned)
    }

    /// Lifts the bans of the botnets of incident `id`, or else of the botnet `id`. Returns how many.
    pub fn pardon_incident(&self, id: u32) -> Result<u64> {
        let mut lifted = 0;
        for client in self.banned_in(id)? {
            lifted += u64::from(self.pardon(&client, REMOVED_BY_HAND)?);
        }
        if lifted > 0 {
            self.note_change_in(id, &format!("Lifted {}.", counted(lifted, "ban")))?;
        }
        Ok(lifted)
    }

    /// A sentence on the bans that are wider than `allowed`. A firewall's list cannot leave a part out, so they go whole.
    pub fn bans_around(&self, allowed: &str) -> Result<Option<String>> {
        let allowed = range(allowed)?;
        let bans = self.overlapping(allowed)?.into_iter().map(|ban| ban.client);
        let wider = bans.filter(|banned| network(banned).is_some_and(|banned| !allowed.contains(&banned)));
        let wider: Vec<String> = wider.map(|banned| banned.to_string()).collect();
        Ok((!wider.is_empty()).then(|| format!("The ban of all of {} goes with that.", listed(&wider))))
    }

    /// Returns whether it was a suspect.
    pub fn lift_suspicion(&self, client: &Client) -> Result<bool> {
        let is_suspect = self.suspect(client)?.is_some();
        if is_suspect {
            self.spare(client, "let go by hand")?;
            self.note_change(&format!("Let the suspect {client} go."))?;
        }
        Ok(is_suspect)
    }

    /// How many suspects and rules calling `incident` a crowd lifts, and how many of its rules stay since they were adopted.
    pub fn holds_of(&self, incident: u32) -> Result<(u64, u64, u64)> {
        let query = "SELECT count(*) FROM suspects WHERE incident = ? AND until > ?";
        let suspects: i64 = self.sql.query_row(query, (incident, now()), |row| row.get(0))?;
        let (own, found) = (self.own_rules()?, self.rules()?.into_iter().filter(|rule| rule.incident == incident));
        let (staying, going): (Vec<_>, Vec<_>) = found.partition(|rule| own.iter().any(|own| own.id == rule.id));
        Ok((suspects as u64, going.len() as u64, staying.len() as u64))
    }

    /// Lifts the suspicions and rules of an incident that has not ended. The engine then tells the detector.
    pub fn call_crowd(&self, id: u32, caller: Caller) -> Result<()> {
        let incident = self.incident(id)?.with_context(|| format!("there is no incident {id}"))?;
        ensure!(!incident.ended, "incident {id} has ended");
        ensure!(!incident.is_only_strain, "incident {id} has no verdict yet, and holds nobody");
        if self.called_a_crowd()? != Some(id) {
            let (suspects, rules, _) = self.holds_of(id)?;
            let lifted = format!("which lifted {} and {}", counted(suspects, "suspect"), counted(rules, "rule"));
            match caller {
                Caller::Operator => self.note_change_in(id, &format!("Called it a crowd, {lifted}.")),
                Caller::Fleet | Caller::Gate => {
                    self.note(Some(id), &format!("Another node called it a crowd, {lifted}."))
                }
            }?;
            self.change_record(id, |record| record.called_a_crowd = Some(caller))?;
        }
        self.release(id)?;
        self.remember(CALLED_A_CROWD, &id)
    }

    /// Undoes the latest [`Self::call_crowd`]. The engine then tells the detector.
    pub fn take_back_crowd(&self, id: u32) -> Result<()> {
        ensure!(
            self.can_take_back_crowd(id)?,
            "only the open incident that you last called a crowd can be judged again"
        );
        self.note_change_in(id, "Took back that it is a crowd.")?;
        self.change_record(id, |record| record.called_a_crowd = None)?;
        self.sql.execute("DELETE FROM memory WHERE key = ?", [CALLED_A_CROWD])?;
        Ok(())
    }

    /// In a fleet the other nodes would tell of it again.
    pub fn can_take_back_crowd(&self, id: u32) -> Result<bool> {
        Ok(self.called_a_crowd()? == Some(id) && !self.known_incident(id)?.ended && !self.is_in_a_fleet()?)
    }

    pub fn is_in_a_fleet(&self) -> Result<bool> {
        Ok(self.bytes("fleet_mirror")?.is_some())
    }

    /// A new detector numbers its incidents, botnets and rules from 1, so nothing may still speak of the old ones.
    pub fn forget_numbers(&self) -> Result<()> {
        self.sql.execute_batch("DELETE FROM incidents; DELETE FROM botnets; DELETE FROM suspects")?;
        self.sql.execute_batch("DELETE FROM records; DELETE FROM notes WHERE incident IS NOT NULL")?;
        self.sql.execute("DELETE FROM treatments WHERE incident IS NOT NULL", [])?;
        self.sql.execute("DELETE FROM memory WHERE key = ?", [CALLED_A_CROWD])?;
        self.forget_rule_numbers()
    }

    pub fn called_a_crowd(&self) -> Result<Option<u32>> {
        self.recall(CALLED_A_CROWD)
    }
}
