//! Keeps what the operator asks afterwards: the load, how people fared, and what was done to each address.
//!
//! It sees the requests on their way to the detector. A thread of its own writes to the store, so nothing waits for it.

mod people;
mod pulse;
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;

use botbuster_edge::gate::Gate;
use parking_lot::{Mutex, MutexGuard};
use people::People;
use pulse::Pulse;

use crate::feed::Input;
use crate::incident::{Fate, LOAD_S, Load};
use crate::state::{Service, Store};
use crate::text::now;

/// Loads that may wait for the store. Only a log with wild times has more.
const MAX_LOADS: usize = 100_000;

pub struct History {
    service: Arc<Service>,
    gate: Option<Arc<Gate>>,
    ipv6_prefix: u8,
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
        store: Store,
        service: Arc<Service>,
        gate: Option<Arc<Gate>>,
        ipv6_prefix: u8,
    ) -> (Arc<Self>, JoinHandle<()>) {
        // Those from before a reload may only have been observed.
        gate.iter().for_each(|gate| _ = gate.take_outcomes());
        let memory = Mutex::new(Memory { pulse: Pulse::new(now()), loads: BTreeMap::new(), people: People::new() });
        let history = Arc::new(Self { service, gate, ipv6_prefix, memory });
        (history.clone(), std::thread::spawn(move || writer::run(&history, &store)))
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock()
    }

    pub fn see(&self, input: &Input) {
        let (now, first_seen, trouble_began) = (now(), &self.service.first_seen, self.service.status().trouble_began());
        let Memory { pulse, loads, people } = &mut *self.memory();
        let second = pulse.second(now);
        for line in input.requests() {
            let (time, load) = (line.seconds(), Load::of_one(line.status, line.response_seconds()));
            if loads.len() < MAX_LOADS {
                *loads.entry(time - time.rem_euclid(LOAD_S)).or_default() += load;
            }
            if input.is_past {
                continue;
            }
            second.add(time, load);
            if self.gate.is_some() && load.answered > 0 {
                let client = botbuster_access::client(line.client, self.ipv6_prefix);
                second.visitors.served += u64::from(first_seen.came_before(&client, trouble_began));
                people.note(&client, Fate::Served, now, first_seen);
            }
        }
    }
}
