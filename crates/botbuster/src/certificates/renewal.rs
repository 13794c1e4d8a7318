//! Decides when a certificate is ordered: when a name has none, when one is due, and ever more seldom after a failure.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::acme::{self, Authority};
use super::certificate::Certificate;
use super::store::{Errand, Store};
use crate::text::{duration, now};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// The seconds to wait after each failure in a row. Let's Encrypt allows five failures an hour for a name.
const PAUSES_S: [i64; 5] = [15, 60, 300, 1200, 3600];
/// A short-lived certificate is tried for at least this often in its life.
const TRIES_IN_A_LIFE: i64 = 30;
/// The time that an order may take, for which a node of a fleet claims it.
const ORDER_S: i64 = 120;
/// How often a node asks whether the order is still another's, and how long it is content to have no certificate meanwhile.
const ASK_AGAIN_S: i64 = 3;
const WAIT_FOR_OTHER_S: i64 = 60;
/// For an announced challenge to reach the other nodes.
const SPREADING_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Tries {
    failures: usize,
    next: i64,
}

struct Renewer {
    authority: Authority,
    is_in_a_fleet: bool,
    store: Arc<Store>,
    runtime: Runtime,
    began: i64,
}

pub fn start(
    domains: Vec<String>,
    authority: Authority,
    is_in_a_fleet: bool,
    store: Arc<Store>,
    stop: CancellationToken,
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    let renewer = Renewer { authority, is_in_a_fleet, store, runtime, began: now() };
    let mut names = BTreeMap::from_iter(domains.into_iter().map(|name| (name, Tries::default())));
    std::thread::spawn(move || {
        while !names.is_empty() && !stop.is_cancelled() {
            names.iter_mut().take_while(|_| !stop.is_cancelled()).for_each(|(name, tries)| renewer.look(name, tries));
            std::thread::sleep(LOOK_EVERY);
        }
    });
    Ok(())
}

impl Renewer {
    fn present(&self, name: &str) -> Option<Certificate> {
        self.store.issued().remove(name).flatten()
    }

    fn look(&self, name: &str, tries: &mut Tries) {
        let present = self.present(name);
        if present.as_ref().is_some_and(|present| !present.is_due(now())) {
            tries.failures = 0;
            return;
        } else if now() < tries.next {
            return;
        }
        let longest_pause = present.as_ref().map_or(i64::MAX, |present| (present.life_s() / TRIES_IN_A_LIFE).max(1));
        let pause = PAUSES_S[tries.failures.min(PAUSES_S.len() - 1)].min(longest_pause);
        let is_urgent = || present.as_ref().is_none_or(|present| present.is_running_out(now()));
        if self.is_in_a_fleet {
            // With the fleet out of reach, each node must look after itself in the end.
            let claim = Errand::Claim { name: name.into(), seconds: ORDER_S + pause };
            let is_ours = self.store.ask_fleet(claim).unwrap_or_else(is_urgent);
            let latest = self.present(name);
            if latest.is_none() && !is_ours && now() > self.began + WAIT_FOR_OTHER_S {
                let problem =
                    format!("{name} has no certificate. Another node orders it, and its health says why that fails");
                self.store.set_problem(name, Some(problem));
            }
            if !is_ours || latest.is_some_and(|latest| !latest.is_due(now())) {
                tries.next = now() + ASK_AGAIN_S;
                return;
            }
        }
        let folder = self.store.folder();
        match self.runtime.block_on(acme::order(&self.authority, &folder, name, |answer| self.offer(name, answer))) {
            Ok(new) => self.store.adopt(&self.authority.directory, name, &new),
            Err(error) => {
                let problem = format!("cannot get a certificate for {name}: {error:#}");
                warn!("{problem}. The next try is in {}", duration(pause));
                // An authority may be away for an hour, and that must not take a node out of its load balancer.
                self.store.set_problem(name, is_urgent().then_some(problem));
            }
        }
        // Also after a success, since with a wrong clock each new certificate would be due at once.
        (tries.failures, tries.next) = (tries.failures + 1, now() + pause);
    }

    fn offer(&self, name: &str, answer: &str) {
        self.store.tls.set_challenge(name, answer);
        let announce = Errand::Announce { name: name.into(), answer: answer.into() };
        if self.is_in_a_fleet && self.store.ask_fleet(announce).is_some() {
            std::thread::sleep(SPREADING_TIME);
        }
    }
}
