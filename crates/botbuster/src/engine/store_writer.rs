//! Writes the engine's findings to the store, in their order: a checkpoint never gets there
//! before the bans that came from the lines in it.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use anyhow::Result;
use botbuster_core::Client;
use botbuster_core::detector::{Decision, Suspect, Verdict};
use xxhash_rust::xxh3::xxh3_64;

use super::announce::Announcer;
use super::event_file::EventFile;
use super::job::Job;
use super::share::Share;
use crate::incident::Evidence;
use crate::state::{BOTNET_REASON, Entry, Service, State, Store, Suspicion};
use crate::text::now;

const TICK: Duration = Duration::from_millis(500);
/// Each ban of a client lasts this many times as long as its last.
const ESCALATION: i64 = 4;
/// Bans differ in length by up to this share, so that a botnet is not let back all at once.
const SPREAD: f64 = 0.25;
/// Suspects that may wait for NATS. The detector names them again if they keep on.
const MAX_UNSHARED: usize = 1_000_000;

/// A client that may be banned again.
pub struct Released {
    pub client: Client,
    /// If its ban as a member of one has run out.
    pub botnet: Option<u32>,
}

impl From<Entry> for Released {
    fn from(entry: Entry) -> Self {
        let evidence = entry.evidence().filter(|_| entry.state == State::Banned);
        Self { botnet: evidence.map(|evidence| evidence.group), client: entry.client }
    }
}

pub struct StoreWriter {
    pub store: Store,
    pub service: Arc<Service>,
    /// How long a first ban lasts, and how long a later one may.
    pub ban_seconds: i64,
    pub max_ban_seconds: i64,
    pub webhook: bool,
    pub events: Option<EventFile>,
    /// How many partitions the fleet has, if this is one of its nodes.
    pub partitions: Option<u32>,
    pub to_engine: Sender<Vec<Released>>,
}

impl StoreWriter {
    /// Works until the engine has gone. If the store fails, `watch` stops: what it read since the
    /// last checkpoint is read again when it is restarted.
    pub fn run(self, jobs: &Receiver<Job>) -> Result<()> {
        self.work(jobs).inspect_err(|_| self.service.stop.cancel())
    }

    fn work(&self, jobs: &Receiver<Job>) -> Result<()> {
        let (mut next_round, mut counted_at) = (Instant::now(), None);
        let mut share = self.partitions.map(Share::new);
        loop {
            let job = match jobs.recv_timeout(TICK) {
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
                job => job.ok(),
            };
            self.change(|| match &mut share {
                Some(share) => share.admit(job, &self.service, &self.store, |job| self.write(job)),
                None => job.map_or(Ok(()), |job| self.write(job)),
            })?;
            let began = Instant::now();
            if began >= next_round {
                _ = self.to_engine.send(self.change(|| self.store.age())?.into_iter().map(Released::from).collect());
                let serial = Some(self.store.last_serial()?);
                if std::mem::replace(&mut counted_at, serial) != serial {
                    let bans = self.store.count_in_force()?;
                    self.service.status().bans = bans;
                }
                self.change(|| self.store.prune_holds())?;
                let (suspects, rules) = (self.store.count_suspects()?, self.store.rules_in_force()?.len() as u64);
                let mut called_a_crowd = self.store.called_a_crowd()?;
                if let Some(share) = &share {
                    called_a_crowd = called_a_crowd.and_then(|id| share.own_number(id));
                    self.follow_fleet(share)?;
                }
                let mut status = self.service.status();
                (status.suspects, status.rules, status.called_a_crowd) = (suspects, rules, called_a_crowd);
                // Counting a million bans must not crowd out writing them.
                next_round = began + TICK.max(20 * began.elapsed());
            }
        }
    }

    /// A node shows the fleet's incidents, whatever its own detector has seen.
    fn follow_fleet(&self, share: &Share) -> Result<()> {
        let (open, now) = (self.store.open_incidents()?, self.service.status().now);
        for ended in open.iter().filter_map(|incident| share.abandoned(incident, now)) {
            self.change(|| {
                self.store.release(ended.id).and_then(|()| self.write(Job::Incidents(vec![ended.clone()])))
            })?;
        }
        self.service.status().incidents = open.into_iter().map(Arc::new).collect();
        Ok(())
    }

    /// Nothing is begun or ended by a clock that has jumped, before the stored times have followed it.
    fn change<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.store.change(|| self.store.follow_clock().and_then(|()| work()))
    }

    /// The seconds that the ban of a client with so many `strikes` lasts.
    fn length(&self, client: &Client, strikes: u32) -> i64 {
        let longest = self.max_ban_seconds.max(self.ban_seconds);
        let plain = self.ban_seconds.saturating_mul(ESCALATION.saturating_pow(strikes.saturating_sub(1))).min(longest);
        let chance = xxh3_64(client.to_string().as_bytes()) as f64 / u64::MAX as f64;
        let spread = (plain as f64 * SPREAD * chance) as i64;
        if plain + spread <= longest { plain + spread } else { plain - spread }
    }

    fn write(&self, job: Job) -> Result<()> {
        let announcer = Announcer { store: &self.store, service: &self.service, has_webhook: self.webhook };
        match job {
            Job::Holds { decisions, is_past } => self.hold(decisions, is_past),
            Job::Events(decisions) => self.write_events(&decisions),
            Job::Botnets(botnets) => botnets.iter().try_for_each(|botnet| announcer.botnet(botnet)),
            Job::Bans(bans) => self.ban(bans),
            Job::Incidents(incidents) => incidents.iter().try_for_each(|incident| announcer.incident(incident)),
            Job::Checkpoint(snapshot, progress) => {
                self.store.set_bytes("detector", &snapshot)?;
                progress.map_or(Ok(()), |progress| progress.save(&self.store))
            }
        }
    }

    fn ban(&self, bans: Vec<(Client, Evidence)>) -> Result<()> {
        let (exemptions, since) = (self.store.exemptions()?, now());
        for (client, evidence) in bans {
            let before = self.store.entry(&client)?;
            // After a crash the same lines give the same decision, which is no second offence.
            let repeated = |entry: &Entry| entry.evidence().is_some_and(|old| old.at == evidence.at);
            if before.as_ref().is_some_and(|entry| entry.until > since || repeated(entry)) {
                continue;
            }
            let strikes = before.map_or(0, |entry| entry.strikes);
            let (state, strikes, reason) = match exemptions.exemption(&client) {
                Some(exemption) => (State::Pardoned, 0, exemption.reason().into()),
                None => {
                    let state = if evidence.claimant.is_some() { State::Pending } else { State::Banned };
                    (state, strikes + 1, format!("{BOTNET_REASON} {}", evidence.group))
                }
            };
            let until = since + self.length(&client, strikes);
            let evidence = Some(serde_json::to_string(&evidence)?);
            self.store.put(&Entry { client, state, since, until, strikes, reason, evidence })?;
        }
        Ok(())
    }

    fn hold(&self, decisions: Vec<Decision>, is_past: bool) -> Result<()> {
        let (exemptions, since) = (self.store.exemptions()?, now());
        // It lasts as long as the detector said, from now. One from the log's past may have lapsed already.
        let lapse = |at: i64, until: i64| (since + until - at).min(if is_past { until } else { i64::MAX });
        for decision in decisions {
            match decision {
                Decision::Incident(news) if news.ended || news.verdict == Verdict::Crowd => {
                    self.store.release(news.id)?
                }
                Decision::Suspect(Suspect { client, at, until, incident, requests, .. }) => {
                    let suspicion = Suspicion { client, incident, since, until: lapse(at, until) };
                    if self.store.put_suspect(&suspicion, requests, &exemptions)? && self.partitions.is_some() {
                        let unshared = &mut self.service.duty().unshared;
                        unshared.extend((unshared.len() < MAX_UNSHARED).then_some(suspicion));
                    }
                }
                Decision::Rule(mut rule) | Decision::TraitRule(mut rule) => {
                    (rule.at, rule.until) = (since, lapse(rule.at, rule.until));
                    self.store.put_rule(&rule)?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Protection must not stop for a record, so a failure here is only reported.
    fn write_events(&self, decisions: &[Decision]) -> Result<()> {
        if let Some(file) = &self.events {
            let failure = file.append(decisions, &self.store.exemptions()?).err();
            self.service.report("events", failure.map(|error| format!("{error:#}")));
        }
        Ok(())
    }
}
