//! Runs the detector on the feeds' requests, and keeps its time.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use botbuster_core::Client;
use botbuster_core::detector::{Ban, Detector};
use botbuster_logs::in_handfuls;

use super::Board;
use super::claims::Claims;
use super::feed::{Input, Progress};
use super::keeper::Job;
use crate::config::Config;
use crate::incident::{Incident, Series};
use crate::input;
use crate::store::Evidence;
use crate::text::{moment, now, tell, warn};

const TICK: Duration = Duration::from_millis(200);
const REPORT_EVERY: Duration = Duration::from_secs(1);
/// The log counts as silent after this long.
const SILENCE: Duration = Duration::from_secs(1);
/// Checkpoints are spaced so as to write about this many bytes a second, within these bounds.
const CHECKPOINT_RATE: u64 = 100_000;
const CHECKPOINT_S: (u64, u64) = (1, 60);
/// The detector has a calm past to judge by once the log is this long.
const LEARNING_S: i64 = 360;
const TRAFFIC_S: i64 = 1800;
/// A swarm is judged up to two minutes late.
const SWARM_S: i64 = 240;
const BANS_PER_JOB: usize = 20_000;

pub struct Engine {
    detector: Detector,
    ipv6_prefix: u8,
    ban_seconds: i64,
    board: Arc<Board>,
    keeper: SyncSender<Job>,
    claims: Claims,
    /// Bans for an attack that was over before `watch` began. One takes effect if its client returns.
    dormant: AHashMap<Client, Ban>,
    /// The log's time at its last line, and when that came.
    heard: Option<(i64, Instant)>,
    progress: Option<Progress>,
    unsaved: bool,
    next_checkpoint: Instant,
    /// The newest botnet, and the open ones, when they were last reported.
    reported: (u32, Vec<u32>),
    was_behind: bool,
}

impl Engine {
    pub fn new(detector: Detector, config: &Config, board: Arc<Board>, keeper: SyncSender<Job>) -> Self {
        Self {
            detector,
            ipv6_prefix: config.detection.ipv6_prefix(),
            ban_seconds: config.bans.duration.0,
            board,
            keeper,
            claims: Claims::new(),
            dormant: AHashMap::new(),
            heard: None,
            progress: None,
            unsaved: false,
            next_checkpoint: Instant::now(),
            reported: (0, Vec::new()),
            was_behind: false,
        }
    }

    /// Works until it is told to stop or every feed has ended. `released` clients may be banned again.
    pub fn run(mut self, inputs: &Receiver<Input>, released: &Receiver<Vec<Client>>) {
        let mut reported = Instant::now();
        while !self.board.is_stopping() {
            match inputs.recv_timeout(TICK) {
                Ok(input) => self.take(input),
                Err(RecvTimeoutError::Timeout) => self.let_time_pass(),
                Err(RecvTimeoutError::Disconnected) => {
                    self.detector.finish();
                    break;
                }
            }
            released.try_iter().flatten().for_each(|client| self.detector.forget(&client));
            if reported.elapsed() >= REPORT_EVERY {
                reported = Instant::now();
                self.report();
                if self.unsaved && reported >= self.next_checkpoint {
                    self.checkpoint();
                }
            }
        }
        self.pass_bans(Vec::new(), false);
        self.report();
        self.checkpoint();
    }

    fn take(&mut self, input: Input) {
        self.board.status().waiting_since = input.waiting_since;
        let (mut woken, mut last) = (Vec::new(), None);
        let Ok(()) = in_handfuls::<Infallible>(&input.parcel, |requests| {
            let seen: Vec<_> = requests.iter().map(|request| input::for_detector(request, self.ipv6_prefix)).collect();
            requests.iter().zip(&seen).for_each(|(request, seen)| self.claims.note(request, &seen.client));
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
        self.pass_bans(woken, input.is_past);
        self.unsaved |= last.is_some() || input.progress.is_some();
        self.board.status().count(&input);
        self.progress = input.progress.or(self.progress.take());
    }

    fn let_time_pass(&mut self) {
        self.board.status().waiting_since = None;
        // After a restart, time goes on from where it was.
        self.heard = self.heard.or(self.detector.now().map(|now| (now, Instant::now())));
        if let Some((time, heard)) = self.heard.filter(|(_, heard)| heard.elapsed() >= SILENCE) {
            self.detector.advance(time + heard.elapsed().as_secs() as i64);
            self.pass_bans(Vec::new(), false);
        }
    }

    fn pass_bans(&mut self, mut bans: Vec<Ban>, is_past: bool) {
        for ban in self.detector.take_bans() {
            if is_past && ban.at + self.ban_seconds < now() {
                self.dormant.insert(ban.client.clone(), ban);
            } else {
                bans.push(ban);
            }
        }
        // In this order they fall on few pages of the store's index.
        bans.sort_unstable_by(|a, b| a.client.cmp(&b.client));
        for some in bans.chunks(BANS_PER_JOB) {
            let with_evidence = |ban: &Ban| {
                (ban.client.clone(), Evidence { claimant: self.claims.claimant(&ban.client), ..ban.into() })
            };
            self.send(Job::Bans(some.iter().map(with_evidence).collect()));
            self.unsaved = true;
        }
    }

    fn report(&mut self) {
        let botnets = self.detector.botnets();
        let (newest, was_open) = &self.reported;
        let news = botnets.iter().filter(|botnet| botnet.id > *newest || was_open.contains(&botnet.id));
        let incidents: Vec<Incident> = news.map(Incident::from).collect();
        let open: Vec<u32> = botnets.iter().filter(|botnet| !botnet.ended).map(|botnet| botnet.id).collect();
        if open != *was_open {
            // An incident's number must not be used again after a crash.
            (self.unsaved, self.next_checkpoint) = (true, Instant::now());
            self.dormant.retain(|_, ban| open.contains(&ban.botnet));
        }
        self.reported = (botnets.iter().map(|botnet| botnet.id).fold(*newest, u32::max), open);
        if !incidents.is_empty() {
            self.send(Job::Incidents(incidents));
        }

        let swarm = self
            .detector
            .swarm()
            .filter(|swarm| self.detector.now().is_some_and(|now| now - swarm.last_seen < SWARM_S));
        let swarm = swarm.map(|swarm| {
            format!("A swarm of throwaway addresses has been here since {}. Bans will not help: `botbuster scan --rate-limit nginx` gives a rule that will.", moment(swarm.onset))
        });
        if let (None, Some(news)) = (std::mem::replace(&mut self.board.status().swarm, swarm.clone()), swarm) {
            tell("incident", news);
        }

        let (now, traffic) = (self.detector.now(), self.detector.traffic());
        let mut status = self.board.status();
        status.learning = traffic.buckets().next().zip(now).is_none_or(|((first, _), now)| now - first < LEARNING_S);
        status.traffic = Series::new(traffic, now.unwrap_or(0) - TRAFFIC_S, usize::MAX);
        if status.shed == 0 && self.detector.shed() > 0 {
            warn("there are more clients at once than --max-clients allows, so the least active are forgotten early");
        }
        (status.now, status.clients, status.shed) = (now, self.detector.clients() as u64, self.detector.shed());
        status.botnets = self.reported.1.len() as u64;
        match (std::mem::replace(&mut self.was_behind, status.is_behind()), status.is_behind()) {
            (false, true) => warn(status.lag_warning()),
            (true, false) => tell("info", "the detector has caught up with its input"),
            _ => {}
        }
    }

    fn checkpoint(&mut self) {
        let snapshot = self.detector.snapshot();
        let pause = (snapshot.len() as u64 / CHECKPOINT_RATE).clamp(CHECKPOINT_S.0, CHECKPOINT_S.1);
        (self.unsaved, self.next_checkpoint) = (false, Instant::now() + Duration::from_secs(pause));
        let progress = self.progress.take();
        self.send(Job::Checkpoint(snapshot, progress));
    }

    /// A keeper that has failed has also said to stop.
    fn send(&self, job: Job) {
        _ = self.keeper.send(job);
    }
}
