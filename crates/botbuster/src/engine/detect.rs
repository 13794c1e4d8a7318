//! Runs the detector on the feeds' requests, and keeps its time.

use std::cmp::Reverse;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use botbuster_core::Client;
use botbuster_core::detector::{Ban, Decision, Detector};
use botbuster_logs::in_chunks;
use tracing::{info, warn};

use super::claims::Claims;
use super::job::Job;
use super::returns::Returns;
use super::store_writer::Released;
use crate::feed::{Input, Progress};
use crate::health::Inputs;
use crate::incident::{Botnet, Evidence, Incident, IncidentExt, Series};
use crate::state::Service;
use crate::text::now;

const TICK: Duration = Duration::from_millis(200);
const REPORT_EVERY: Duration = Duration::from_secs(1);
/// The accounts take some milliseconds to draw up.
const ACCOUNTS_EVERY: Duration = Duration::from_secs(5);
/// The log counts as silent after this long.
const SILENCE: Duration = Duration::from_secs(1);
/// Checkpoints are spaced so as to write about this many bytes a second, within these bounds.
const CHECKPOINT_RATE: u64 = 100_000;
const MIN_CHECKPOINT_S: u64 = 1;
const MAX_CHECKPOINT_S: u64 = 60;
/// The detector has a calm past to judge by once the log is this long.
const LEARNING_S: i64 = 360;
const TRAFFIC_S: i64 = 1800;
const DECISIONS_PER_JOB: usize = 20_000;

pub struct Engine {
    detector: Detector,
    ipv6_prefix: u8,
    ban_seconds: i64,
    service: Arc<Service>,
    writer: SyncSender<Job>,
    claims: Claims,
    returns: Returns,
    /// Bans for an attack that was over before `watch` began. One takes effect if its client returns.
    dormant: AHashMap<Client, Ban>,
    /// The log's time at its last line, and when that came.
    heard: Option<(i64, Instant)>,
    progress: Option<Progress>,
    unsaved: bool,
    next_checkpoint: Instant,
    next_accounts: Instant,
    incidents: Reported,
    botnets: Reported,
    wants_events: bool,
    was_behind: bool,
    called_a_crowd: Option<u32>,
}

/// The numbers of the incidents, or of the botnets, when they were last reported.
#[derive(Default)]
struct Reported {
    newest: u32,
    open: Vec<u32>,
}

impl Reported {
    fn may_have_changed(&self, id: u32) -> bool {
        id > self.newest || self.open.contains(&id)
    }

    /// Takes each that may have changed, and whether it has ended. Returns whether any began or ended.
    fn update(&mut self, changed: impl Iterator<Item = (u32, bool)>) -> bool {
        let (was_newest, was_open) = (self.newest, std::mem::take(&mut self.open));
        for (id, ended) in changed {
            self.newest = self.newest.max(id);
            self.open.extend((!ended).then_some(id));
        }
        self.newest != was_newest || self.open != was_open
    }
}

impl Engine {
    pub fn new(
        detector: Detector,
        ipv6_prefix: u8,
        ban_seconds: i64,
        wants_events: bool,
        service: Arc<Service>,
        writer: SyncSender<Job>,
    ) -> Self {
        Self {
            detector,
            ipv6_prefix,
            ban_seconds,
            service,
            writer,
            claims: Claims::default(),
            returns: Returns::default(),
            dormant: AHashMap::new(),
            heard: None,
            progress: None,
            unsaved: false,
            next_checkpoint: Instant::now(),
            next_accounts: Instant::now(),
            incidents: Reported::default(),
            botnets: Reported::default(),
            wants_events,
            was_behind: false,
            called_a_crowd: None,
        }
    }

    /// Works until it is told to stop or every feed has ended. `released` clients may be banned again.
    pub fn run(mut self, mut inputs: Inputs, released: &Receiver<Vec<Released>>) {
        let mut reported = Instant::now();
        while !self.service.is_stopping() {
            self.service.duty().pulse = Some(Instant::now());
            match inputs.next(TICK) {
                Ok(input) => self.take(input),
                Err(RecvTimeoutError::Timeout) => self.let_time_pass(),
                Err(RecvTimeoutError::Disconnected) => {
                    self.detector.finish();
                    break;
                }
            }
            for Released { client, botnet } in released.try_iter().flatten() {
                self.detector.forget(&client);
                self.returns.release(client, botnet);
            }
            if reported.elapsed() >= REPORT_EVERY {
                reported = Instant::now();
                self.heed_crowd_call();
                self.report();
                if self.unsaved && reported >= self.next_checkpoint {
                    self.checkpoint();
                }
            }
        }
        inputs.last_words().into_iter().for_each(|input| self.take(input));
        self.pass_decisions(Vec::new(), false);
        self.report();
        self.checkpoint();
    }

    fn take(&mut self, input: Input) {
        self.service.status().waiting_since = input.waiting_since;
        let (mut woken, mut returned, mut last) = (Vec::new(), Vec::new(), None);
        let Ok(()) = in_chunks::<Infallible>(&input.parcel, |requests| {
            let seen: Vec<_> =
                requests.iter().map(|request| botbuster_access::for_detector(request, self.ipv6_prefix)).collect();
            requests.iter().zip(&seen).for_each(|(request, seen)| self.claims.note(request, &seen.client));
            seen.iter().for_each(|seen| self.service.first_seen.note(&seen.client, seen.time));
            for seen in &seen {
                let evidence = self.returns.note(seen);
                let claimant = || self.claims.claimant(&seen.client);
                returned.extend(evidence.map(|old| (seen.client.clone(), Evidence { claimant: claimant(), ..old })));
            }
            if !input.is_past && !self.dormant.is_empty() {
                woken.extend(seen.iter().filter_map(|seen| self.dormant.remove(&seen.client)));
            }
            last = seen.last().map(|seen| seen.time).or(last);
            self.detector.observe_all(seen);
            Ok(())
        });
        if let Some(last) = last {
            self.heard = Some((self.detector.now().map_or(last, |now| now.min(last)), Instant::now()));
        }
        if !returned.is_empty() {
            self.send(Job::Bans(returned));
        }
        self.pass_decisions(woken, input.is_past);
        self.unsaved |= last.is_some() || input.progress.is_some();
        self.service.status().count(&input.tally, input.backlog_bytes);
        self.progress = input.progress.or(self.progress.take());
    }

    fn heed_crowd_call(&mut self) {
        let called = self.service.status().called_a_crowd;
        let is_changed = match (std::mem::replace(&mut self.called_a_crowd, called), called) {
            (_, Some(incident)) => self.detector.call_crowd(incident),
            (Some(incident), None) => self.detector.take_back_crowd(incident),
            (None, None) => false,
        };
        if is_changed {
            self.pass_decisions(Vec::new(), false);
            self.unsaved = true;
        }
    }

    fn let_time_pass(&mut self) {
        self.service.status().waiting_since = None;
        // Requests are being made all the while, and will come.
        if self.service.status().is_cut_off {
            self.heard = None;
            return;
        }
        // After a restart, time goes on from where it was.
        self.heard = self.heard.or(self.detector.now().map(|now| (now, Instant::now())));
        if let Some((time, heard)) = self.heard.filter(|(_, heard)| heard.elapsed() >= SILENCE) {
            self.detector.advance(time + heard.elapsed().as_secs() as i64);
            self.pass_decisions(Vec::new(), false);
        }
    }

    /// `bans` are dormant ones that have woken.
    fn pass_decisions(&mut self, mut bans: Vec<Ban>, is_past: bool) {
        let (decisions, mut holds) = (self.detector.take_decisions(), Vec::new());
        // What follows belongs to the incident, so that goes first.
        if decisions.iter().any(|decision| matches!(decision, Decision::Incident(_))) {
            self.pass_news();
        }
        if self.wants_events && !decisions.is_empty() {
            self.send(Job::Events(decisions.clone()));
        }
        for decision in decisions {
            match decision {
                Decision::Ban(ban) if is_past && ban.at + self.ban_seconds < now() => {
                    self.dormant.insert(ban.client.clone(), ban);
                }
                Decision::Ban(ban) => bans.push(ban),
                hold => holds.push(hold),
            }
        }
        self.pass_bans(bans);
        for some in holds.chunks(DECISIONS_PER_JOB) {
            self.send(Job::Holds { decisions: some.to_vec(), is_past });
            self.unsaved = true;
        }
    }

    fn pass_bans(&mut self, mut bans: Vec<Ban>) {
        if !bans.is_empty() {
            self.returns.ban(bans.iter().map(|ban| &ban.client));
        }
        // In this order they fall on few pages of the store's index.
        bans.sort_unstable_by(|a, b| a.client.cmp(&b.client));
        for some in bans.chunks(DECISIONS_PER_JOB) {
            let with_evidence = |ban: &Ban| {
                (ban.client.clone(), Evidence { claimant: self.claims.claimant(&ban.client), ..ban.into() })
            };
            self.send(Job::Bans(some.iter().map(with_evidence).collect()));
            self.unsaved = true;
        }
    }

    /// Sends the incidents and botnets that may have changed. Returns the open incidents, the gravest first.
    fn pass_news(&mut self) -> Vec<Arc<Incident>> {
        let (incidents, botnets) = (self.detector.incidents(), self.detector.botnets());
        let changed: Vec<Incident> =
            incidents.iter().filter(|one| self.incidents.may_have_changed(one.id)).cloned().collect();
        let changed_botnets: Vec<Botnet> =
            botnets.iter().filter(|one| self.botnets.may_have_changed(one.id)).cloned().collect();
        let incidents_differ = self.incidents.update(changed.iter().map(|one| (one.id, one.ended)));
        let botnets_differ = self.botnets.update(changed_botnets.iter().map(|one| (one.id, one.ended)));
        if incidents_differ || botnets_differ {
            // A number must not be used again after a crash.
            (self.unsaved, self.next_checkpoint) = (true, Instant::now());
            self.dormant.retain(|_, ban| self.botnets.open.contains(&ban.botnet));
        }
        let mut present = Vec::from_iter(changed.iter().rev().filter(|one| !one.ended).cloned().map(Arc::new));
        present.sort_by_key(|incident| Reverse(incident.gravity()));
        if !changed.is_empty() {
            self.send(Job::Incidents(changed));
        }
        if !changed_botnets.is_empty() {
            self.send(Job::Botnets(changed_botnets));
        }
        present
    }

    fn report(&mut self) {
        let incidents = self.pass_news();
        if Instant::now() >= self.next_accounts {
            let accounts = Arc::new(self.detector.recent_accounts());
            (self.service.status().accounts, self.next_accounts) = (accounts, Instant::now() + ACCOUNTS_EVERY);
        }
        let (now, traffic) = (self.detector.now(), self.detector.traffic());
        let mut status = self.service.status();
        status.learning = traffic.buckets().next().zip(now).is_none_or(|((first, _), now)| now - first < LEARNING_S);
        status.traffic = Series::since(traffic, now.unwrap_or(0) - TRAFFIC_S);
        if status.shed == 0 && self.detector.shed() > 0 {
            warn!("there are more clients at once than --max-clients allows, so the least active are forgotten early");
        }
        (status.now, status.clients, status.shed) = (now, self.detector.clients() as u64, self.detector.shed());
        status.botnets = self.botnets.open.len() as u64;
        if status.fleet.is_none() {
            status.incidents = incidents;
        }
        match (std::mem::replace(&mut self.was_behind, status.is_behind()), status.is_behind()) {
            (false, true) => warn!("{}", status.lag_warning()),
            (true, false) => info!("the detector has caught up with its input"),
            _ => {}
        }
    }

    fn checkpoint(&mut self) {
        let snapshot = self.detector.snapshot();
        let pause = (snapshot.len() as u64 / CHECKPOINT_RATE).clamp(MIN_CHECKPOINT_S, MAX_CHECKPOINT_S);
        (self.unsaved, self.next_checkpoint) = (false, Instant::now() + Duration::from_secs(pause));
        let progress = self.progress.take();
        self.send(Job::Checkpoint(snapshot, progress));
    }

    /// A writer that has failed has also said to stop.
    fn send(&self, job: Job) {
        _ = self.writer.send(job);
    }
}
