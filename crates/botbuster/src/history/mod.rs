//! The one record of what happened: how each request ended, how people fared, and what was done to each address.
//!
//! It sees the requests on their way to the detector. A thread of its own writes to the store, so nothing waits for it.

mod changes;
mod people;
mod pulse;
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;

use ahash::AHashMap;
use anyhow::Result;
use botbuster_edge::gate::Gate;
use botbuster_logs::Request;
use botbuster_logs::handling::{Group, Handling, Outcome};
use parking_lot::{Mutex, MutexGuard};
use people::People;
use pulse::Pulse;
pub use writer::Writer;

use crate::feed::Input;
use crate::incident::{Fate, Governed, LOAD_S, Load, Outcomes};
use crate::state::{Service, Store};
use crate::text::now;

/// Loads that may wait for the store. Only a log with wild times has more.
const MAX_LOADS: usize = 100_000;

/// The counts since the process began, which outlast a reload.
#[derive(Default)]
pub struct Totals {
    pub outcomes: Outcomes,
    /// By the application's number.
    pub governed: AHashMap<u16, Governed>,
    has_begun: bool,
}

pub struct Settings {
    /// `None` if there is none, or it only observes.
    pub gate: Option<Arc<Gate>>,
    pub ipv6_prefix: u8,
    /// The requests are our proxy's own, so none is ever seen twice.
    pub is_proxy: bool,
    pub has_webhook: bool,
}

pub struct History {
    service: Arc<Service>,
    settings: Settings,
    totals: Arc<Mutex<Totals>>,
    memory: Mutex<Memory>,
}

struct Memory {
    pulse: Pulse,
    /// By their start: the latest few, and those that have not been stored.
    loads: BTreeMap<i64, Load>,
    people: People,
}

impl History {
    /// The thread writes a last time when `service` is closed.
    pub fn start(
        settings: Settings,
        totals: Arc<Mutex<Totals>>,
        store: Store,
        service: Arc<Service>,
    ) -> Result<(Arc<Self>, JoinHandle<()>)> {
        if !std::mem::replace(&mut totals.lock().has_begun, true) {
            store.note(None, "botbuster was started.")?;
        }
        let history = Arc::new(Self::new(settings, totals, &store, service, now())?);
        Ok((history.clone(), std::thread::spawn(move || Writer::default().run(&history, &store))))
    }

    /// One with no thread, whose owner runs a [`Writer`].
    pub fn new(
        settings: Settings,
        totals: Arc<Mutex<Totals>>,
        store: &Store,
        service: Arc<Service>,
        now: i64,
    ) -> Result<Self> {
        // Those from before a reload may only have been observed.
        settings.gate.iter().for_each(|gate| _ = gate.take_refusals());
        // A restart falls within a load, whose first part is stored already.
        let begun = if settings.is_proxy { store.loads(now - 3 * LOAD_S..now + 1)? } else { Vec::new() };
        let memory = Memory { pulse: Pulse::new(now), loads: begun.into_iter().collect(), people: People::new() };
        Ok(Self { service, settings, totals, memory: Mutex::new(memory) })
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock()
    }

    /// Takes requests that reach us at the time `now`.
    pub fn see(&self, input: &Input, now: i64) {
        let (first_seen, trouble_began) = (&self.service.first_seen, self.service.status().trouble_began());
        let (Memory { pulse, loads, people }, totals) = (&mut *self.memory(), &mut *self.totals.lock());
        let second = pulse.second(now);
        for line in input.requests() {
            let (time, load) = (line.seconds(), Load::of_one(&line));
            if loads.len() < MAX_LOADS {
                *loads.entry(start_of_load(time)).or_default() += load;
            }
            if input.is_past {
                continue;
            }
            second.add(time, load);
            totals.outcomes += load.outcomes;
            let Some(handling) = line.handling.or_else(|| line.outcome().map(as_logged)) else { continue };
            if let Some((number, is_known)) = handling.governed {
                let governed = totals.governed.entry(number).or_default();
                *if is_known { &mut governed.known } else { &mut governed.new } += load.outcomes;
            }
            // With no governor to say so, the first time in the log shows who came before.
            let client = || botbuster_access::client(line.client, self.settings.ipv6_prefix);
            let is_open =
                handling.group == Group::Newcomers && handling.governed.is_none() && self.settings.gate.is_some();
            let is_earlier = is_open && first_seen.came_before(&client(), trouble_began);
            second.groups[if is_earlier { Group::EarlierVisitors } else { handling.group }] += load.outcomes;
            if self.settings.gate.is_some() {
                fates(handling).for_each(|fate| people.note(&client(), fate, time, first_seen));
            }
        }
    }
}

/// Stores the requests that a proxy has finished after its other parts had stopped.
pub fn keep_last<'a>(requests: impl Iterator<Item = Request<'a>>, store: &Store) -> Result<()> {
    let mut loads = BTreeMap::<i64, Load>::new();
    requests.for_each(|request| *loads.entry(start_of_load(request.seconds())).or_default() += Load::of_one(&request));
    store.change(|| {
        for (start, mut load) in loads {
            load += store.load_in(start..start + LOAD_S)?.0;
            store.put_load(start, &load)?;
        }
        store.note(None, "botbuster was stopped.")
    })
}

fn start_of_load(time: i64) -> i64 {
    time - time.rem_euclid(LOAD_S)
}

/// A web server's own refusals are of those whom its lists and limits name.
fn as_logged(outcome: Outcome) -> Handling {
    let group = if outcome == Outcome::Refused { Group::Unwanted } else { Group::Newcomers };
    Handling { group, ..Handling::new(outcome) }
}

fn fates(Handling { outcome, has_pass, .. }: Handling) -> impl Iterator<Item = Fate> {
    let fate = match outcome {
        Outcome::Served | Outcome::Cached => Some(Fate::Served),
        Outcome::Challenged => Some(Fate::Challenged),
        Outcome::Refused => Some(Fate::TurnedAway),
        Outcome::Failed => None,
    };
    fate.into_iter().chain(has_pass.then_some(Fate::Passed))
}
