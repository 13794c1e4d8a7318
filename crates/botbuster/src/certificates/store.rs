//! The certificates that are in use, and what is wrong with them. Every thread that brings one puts it here.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use botbuster_edge::tls::Tls;
use parking_lot::Mutex;
use tracing::{info, warn};

use super::certificate::Certificate;
use super::folder::Folder;
use crate::text::{moment, now, printable};

/// NATS answers within a second, and a new connection to it may take a few.
const FLEET_PATIENCE: Duration = Duration::from_secs(15);

/// What a node asks of its fleet.
pub enum Errand {
    /// That no other node orders a certificate for `name`, for so many `seconds`.
    Claim { name: String, seconds: i64 },
    /// That every node answers this challenge, since the authority may come to any.
    Announce { name: String, answer: String },
}

pub struct Store {
    pub tls: Arc<Tls>,
    held: Mutex<Held>,
    /// With where to say whether it was done.
    errand: Mutex<Option<(Errand, Sender<bool>)>>,
}

#[derive(Default)]
struct Held {
    own: Vec<Certificate>,
    /// For each name that is to have one.
    issued: BTreeMap<String, Option<Certificate>>,
    folder: Folder,
    /// By the name or the file that each is about.
    problems: BTreeMap<String, String>,
}

impl Store {
    pub(super) fn new(tls: Tls) -> Self {
        Self { tls: Arc::new(tls), held: Mutex::default(), errand: Mutex::default() }
    }

    pub(super) fn begin(&self, own: Vec<Certificate>, domains: &[String], folder: Folder) {
        let held = &mut *self.held.lock();
        // One that could not be saved is only here.
        let mut before = if held.folder.directory == folder.directory { held.issued.clone() } else { BTreeMap::new() };
        let stored =
            |name: &str| folder.certificate(name).inspect_err(|why| warn!("{why:#}. It is ordered anew")).ok()?;
        let issued = domains.iter().map(|name| (name.clone(), before.remove(name).flatten().or_else(|| stored(name))));
        *held = Held { own, issued: issued.collect(), folder, problems: BTreeMap::new() };
        self.put_in_use(held);
    }

    fn put_in_use(&self, held: &Held) {
        self.tls.set_certificates(held.all().map(|one| (one.names.clone(), one.key.clone())).collect());
    }

    pub(super) fn replace_own(&self, place: usize, new: Certificate) {
        let held = &mut *self.held.lock();
        if let Some(old) = held.own.get_mut(place).filter(|old| old.pem != new.pem) {
            info!("a new certificate for {} is in use, until {}", printable(new.name()), moment(new.expires));
            *old = new;
            self.put_in_use(held);
        }
    }

    /// Takes a certificate from the authority at `directory`, if it is wanted and later than the one in use.
    pub fn adopt(&self, directory: &str, name: &str, new: &Certificate) {
        let held = &mut *self.held.lock();
        let Some(slot) = held.issued.get_mut(name).filter(|_| held.folder.directory == directory) else { return };
        if slot.as_ref().is_none_or(|old| new.is_later_than(old)) {
            *slot = Some(new.clone());
            info!("a new certificate for {name} is in use, until {}", moment(new.expires));
            held.problems.remove(name);
            if let Err(error) = held.folder.save_certificate(name, new) {
                held.problems.insert(name.into(), format!("{error:#}. A restart would lose that certificate"));
            }
            self.put_in_use(held);
        }
    }

    pub fn folder(&self) -> Folder {
        self.held.lock().folder.clone()
    }

    /// Each name that is to have a certificate by ACME, with the one that it has.
    pub fn issued(&self) -> BTreeMap<String, Option<Certificate>> {
        self.held.lock().issued.clone()
    }

    /// When each of those in use expires, by its first name.
    pub fn expiries(&self) -> Vec<(String, i64)> {
        self.held.lock().all().map(|one| (one.name().into(), one.expires)).collect()
    }

    pub(super) fn set_problem(&self, subject: &str, problem: Option<String>) {
        let problems = &mut self.held.lock().problems;
        problems.remove(subject);
        problems.extend(problem.map(|problem| (subject.into(), problem)));
    }

    pub fn problem(&self) -> Option<String> {
        let (held, now) = (self.held.lock(), now());
        let ending = held.all().filter(|one| one.is_running_out(now)).map(|one| {
            let expires = if one.expires < now { "has expired" } else { "expires" };
            format!("the certificate for {} {expires} at {}", printable(one.name()), moment(one.expires))
        });
        Some(Vec::from_iter(ending.chain(held.problems.values().cloned())).join("; ")).filter(|all| !all.is_empty())
    }

    /// Waits until the fleet has done `errand`, or has refused to. `None` if it cannot be reached.
    pub(super) fn ask_fleet(&self, errand: Errand) -> Option<bool> {
        let (done, answer) = channel();
        *self.errand.lock() = Some((errand, done));
        let answer = answer.recv_timeout(FLEET_PATIENCE).ok();
        self.take_errand();
        answer
    }

    pub fn take_errand(&self) -> Option<(Errand, Sender<bool>)> {
        self.errand.lock().take()
    }
}

impl Held {
    fn all(&self) -> impl Iterator<Item = &Certificate> {
        self.own.iter().chain(self.issued.values().flatten())
    }
}
