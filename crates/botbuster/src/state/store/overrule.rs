//! The operator's last word on suspects and incidents.

use anyhow::{Context, Result, ensure};
use botbuster_core::Client;

use super::Store;

const CALLED_A_CROWD: &str = "called_a_crowd/1";

impl Store {
    /// Returns whether it was a suspect.
    pub fn lift_suspicion(&self, client: &Client) -> Result<bool> {
        let is_suspect = self.suspect(client)?.is_some();
        if is_suspect {
            self.spare(client, "let go by hand")?;
        }
        Ok(is_suspect)
    }

    /// Lifts the suspicions and rules of an incident that has not ended. The engine then tells the detector.
    pub fn call_crowd(&self, id: u32) -> Result<()> {
        let incident = self.incident(id)?.with_context(|| format!("there is no incident {id}"))?;
        ensure!(!incident.ended, "incident {id} has ended");
        self.release(id)?;
        self.remember(CALLED_A_CROWD, &id)
    }

    /// A new detector numbers its incidents, botnets and rules from 1, so nothing may still speak of the old ones.
    pub fn forget_numbers(&self) -> Result<()> {
        self.sql.execute_batch("DELETE FROM incidents; DELETE FROM botnets; DELETE FROM suspects")?;
        self.sql.execute("DELETE FROM memory WHERE key = ?", [CALLED_A_CROWD])?;
        self.forget_rule_numbers()
    }

    pub fn called_a_crowd(&self) -> Result<Option<u32>> {
        self.recall(CALLED_A_CROWD)
    }
}
