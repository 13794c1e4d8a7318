//! Writes the engine's findings to the store, in their order: a checkpoint never gets there
//! before the bans that came from the lines in it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use anyhow::Result;
use botbuster_core::Client;

use super::Board;
use super::feed::Progress;
use crate::config;
use crate::incident::Incident;
use crate::store::{Entry, Evidence, State, Store};
use crate::text::{counted, moment, now, percent, tell};

const TICK: Duration = Duration::from_millis(500);
/// Each ban of a client lasts this many times as long as its last.
const ESCALATION: i64 = 4;

pub enum Job {
    Bans(Vec<(Client, Evidence)>),
    Incidents(Vec<Incident>),
    Checkpoint(Vec<u8>, Option<Progress>),
}

pub struct Keeper {
    pub store: Store,
    pub board: Arc<Board>,
    pub bans: config::Bans,
    pub webhook: bool,
    pub to_engine: Sender<Vec<Client>>,
}

impl Keeper {
    /// Works until the engine has gone. If the store fails, `watch` stops: what it read since the
    /// last checkpoint is read again when it is restarted.
    pub fn run(self, jobs: &Receiver<Job>) -> Result<()> {
        self.work(jobs).inspect_err(|_| self.board.stop.store(true, Ordering::Relaxed))
    }

    fn work(&self, jobs: &Receiver<Job>) -> Result<()> {
        let (mut next_round, mut counted_at) = (Instant::now(), None);
        loop {
            match jobs.recv_timeout(TICK) {
                Ok(job) => self.store.change(|| self.write(job))?,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            let began = Instant::now();
            if began >= next_round {
                _ = self.to_engine.send(self.store.change(|| self.store.age())?);
                let serial = Some(self.store.last_serial()?);
                if std::mem::replace(&mut counted_at, serial) != serial {
                    let bans = self.store.count_in_force()?;
                    self.board.status().bans = bans;
                }
                // Counting a million bans must not crowd out writing them.
                next_round = began + TICK.max(20 * began.elapsed());
            }
        }
    }

    fn write(&self, job: Job) -> Result<()> {
        match job {
            Job::Bans(bans) => self.ban(bans),
            Job::Incidents(incidents) => incidents.iter().try_for_each(|incident| self.record(incident)),
            Job::Checkpoint(snapshot, progress) => {
                self.store.set_bytes("detector", &snapshot)?;
                progress.map_or(Ok(()), |progress| progress.save(&self.store))
            }
        }
    }

    fn ban(&self, bans: Vec<(Client, Evidence)>) -> Result<()> {
        let (shield, since) = (self.store.shield()?, now());
        for (client, evidence) in bans {
            let before = self.store.entry(&client)?;
            // After a crash the same lines give the same decision, which is no second offence.
            let repeated = |entry: &Entry| entry.evidence().is_some_and(|old| old.at == evidence.at);
            if before.as_ref().is_some_and(|entry| entry.until > since || repeated(entry)) {
                continue;
            }
            let strikes = before.map_or(0, |entry| entry.strikes);
            let (state, strikes, reason) = match shield.exemption(&client) {
                Some(exemption) => (State::Pardoned, 0, exemption.reason().into()),
                None => {
                    let state = if evidence.claimant.is_some() { State::Pending } else { State::Banned };
                    (state, strikes + 1, format!("member of botnet {}", evidence.group))
                }
            };
            let config::Bans { duration, max_duration } = self.bans;
            let longer = duration.0.saturating_mul(ESCALATION.saturating_pow(strikes.saturating_sub(1)));
            let until = since + longer.min(max_duration.0.max(duration.0));
            let evidence = Some(serde_json::to_string(&evidence)?);
            self.store.put(&Entry { client, state, since, until, strikes, reason, evidence })?;
        }
        Ok(())
    }

    fn record(&self, incident: &Incident) -> Result<()> {
        let had_ended = self.store.put_incident(incident)?;
        let (id, addresses) = (incident.id, counted(incident.clients, "address"));
        if had_ended.is_none() {
            let (onset, share) = (moment(incident.onset), percent(incident.share));
            self.announce(
                "incident_began",
                incident,
                format!("Botnet {id} has been attacking since {onset}: {addresses} so far, {share} of the load."),
            )?;
        }
        if incident.ended && had_ended != Some(true) {
            self.announce(
                "incident_ended",
                incident,
                format!("Botnet {id} has been silent since {}: {addresses} in all.", moment(incident.last_seen)),
            )?;
        }
        Ok(())
    }

    /// `text` holds nothing of the attacker's, since chat programs render it.
    fn announce(&self, event: &str, incident: &Incident, text: String) -> Result<()> {
        tell("incident", &text);
        if self.webhook {
            self.store
                .queue_call(&serde_json::json!({ "event": event, "text": text, "incident": incident.public() }))?;
        }
        Ok(())
    }
}
