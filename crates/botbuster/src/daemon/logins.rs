//! Keeps the hashes of the logins in the state, so that a restart in mid-flood makes no member a stranger.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use botbuster_edge::gate::Gate;
use botbuster_edge::logins::Login;

use crate::state::{Service, Store};

const KEY: &str = "logins/1";
const POLL: Duration = Duration::from_millis(50);
/// They are saved after so long for each, which keeps the writing to about 50 KB a second.
const PAUSE_PER_LOGIN: Duration = Duration::from_millis(1);
const LEAST_PAUSE: Duration = Duration::from_secs(2);

/// Returns once they are read. The thread saves them a last time when `service` stops.
pub fn keep(gate: Arc<Gate>, store: Store, service: Arc<Service>) -> Result<JoinHandle<()>> {
    // After a reload it knows better.
    if gate.logins.members.version() == 0 {
        gate.logins.members.adopt(&store.recall::<Vec<Login>>(KEY)?.unwrap_or_default());
    }
    Ok(std::thread::spawn(move || {
        let (members, mut saved, mut next_save) = (&gate.logins.members, 0, Instant::now());
        loop {
            let (is_last, version) = (service.is_stopping(), members.version());
            if version != saved && (is_last || Instant::now() >= next_save) {
                let all = members.all();
                next_save = Instant::now() + LEAST_PAUSE.max(PAUSE_PER_LOGIN * all.len() as u32);
                let failure = store.remember(KEY, &all).inspect(|()| saved = version).err();
                service.set_problem("saving logins", failure.map(|error| format!("logins cannot be saved: {error:#}")));
            }
            if is_last {
                return;
            }
            std::thread::sleep(POLL);
        }
    }))
}
