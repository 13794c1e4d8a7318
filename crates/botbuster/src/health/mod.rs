//! Looks through the requests on their way to the detector, for signs that the site is not protected.

mod blind;
mod proxied;
mod served;

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::Result;
use blind::Blindness;
use proxied::unnamed_clients_advice;
use served::ServedBans;

use crate::feed::Input;
use crate::feed::screen::Screen;
use crate::history::History;
use crate::state::{Service, Store};
use crate::text::now;

pub use blind::readable_files;
pub use proxied::{Senders, proxied_advice};

const CHECK_EVERY: Duration = Duration::from_secs(1);
/// Requests looked at between two checks. A flood is sampled, so that this costs little.
const SAMPLE: usize = 5000;
/// The senders are judged this often, if they have sent enough.
const SENDERS_EVERY: Duration = Duration::from_secs(15);

/// Something that applies bans.
pub struct Enforcement {
    /// The seconds that it may take.
    pub delay_s: i64,
    /// What to do if banned clients get past it.
    pub cure: String,
}

pub struct Settings {
    /// The patterns of the files that are followed.
    pub logs: Vec<String>,
    pub enforcements: Vec<Enforcement>,
    /// The requests come from our own proxy, and not from a log.
    pub is_proxy: bool,
    pub ipv6_prefix: u8,
}

/// The feeds' requests, and the lookout and the history that see them go by.
pub struct Inputs {
    receiver: Receiver<Input>,
    screen: Screen,
    /// A worker has none: its requests were served by other machines.
    lookout: Option<Lookout>,
    history: Arc<History>,
}

impl Inputs {
    /// How many may wait in the channel.
    pub const QUEUE: usize = 16;

    pub fn new(receiver: Receiver<Input>, screen: Screen, lookout: Option<Lookout>, history: Arc<History>) -> Self {
        Self { receiver, screen, lookout, history }
    }

    pub fn next(&mut self, patience: Duration) -> Result<Input, RecvTimeoutError> {
        let input = self.receiver.recv_timeout(patience).inspect(|input| self.history.see(input, now()));
        let input = input.map(|input| self.screen.pass(input));
        if let Some(lookout) = &mut self.lookout {
            input.iter().for_each(|input| lookout.see(input));
            lookout.check_if_due();
        }
        input
    }

    /// What is waiting, for whoever is about to stop: lines from syslog or a pipe cannot be read again.
    pub fn last_words(self) -> Vec<Input> {
        self.receiver
            .try_iter()
            .take(Self::QUEUE)
            .inspect(|input| self.history.see(input, now()))
            .map(|input| self.screen.pass(input))
            .collect()
    }
}

pub struct Lookout {
    store: Store,
    service: Arc<Service>,
    ipv6_prefix: u8,
    is_proxy: bool,
    blindness: Blindness,
    served: Option<ServedBans>,
    senders: Senders,
    sampled: usize,
    checked: Instant,
    judged_senders: Instant,
}

impl Lookout {
    pub fn new(settings: Settings, store: Store, service: Arc<Service>) -> Self {
        Self {
            store,
            service,
            ipv6_prefix: settings.ipv6_prefix,
            is_proxy: settings.is_proxy,
            blindness: Blindness::new(settings.logs),
            served: ServedBans::new(&settings.enforcements, Instant::now()),
            senders: Senders::default(),
            sampled: 0,
            checked: Instant::now(),
            judged_senders: Instant::now(),
        }
    }

    fn see(&mut self, input: &Input) {
        self.blindness.count(&input.tally);
        if self.is_proxy && input.is_past {
            return;
        }
        self.senders.count_forwards(&input.tally);
        // A log whose times lie ahead must not make an old request look new.
        let latest = now() - input.waiting_since.map_or(0, |since| since.elapsed().as_secs() as i64);
        for request in input.requests().take(SAMPLE - self.sampled) {
            let client = botbuster_access::client(request.client, self.ipv6_prefix);
            if let Some(served) = &mut self.served {
                served.note(&client, request.seconds().min(latest), request.status);
            }
            self.senders.note(client, &request);
            self.sampled += 1;
        }
    }

    fn check_if_due(&mut self) {
        if self.checked.elapsed() >= CHECK_EVERY {
            (self.checked, self.sampled) = (Instant::now(), 0);
            let failure = self.check().err().map(|error| format!("the health check failed: {error:#}"));
            self.service.set_problem("the health check", failure);
        }
    }

    fn check(&mut self) -> Result<()> {
        self.service.set_problem("reading the log", self.blindness.problem());
        if let Some(served) = &mut self.served {
            let problem = served.problem(|client| self.store.banned_since(client), Instant::now())?;
            self.service.set_problem("enforcing bans", problem);
            self.service.status().bans_seen_refused = served.refused;
        }
        if self.judged_senders.elapsed() >= SENDERS_EVERY && self.senders.has_enough() {
            let incident = self.service.status().incident().cloned();
            // A few bots with many user agents look like proxies. The detector knows which were here in calm times.
            let may_be_bots = incident.is_some_and(|incident| incident.carriers.is_empty());
            let proxies = std::mem::take(&mut self.senders).proxies(&self.store.exemptions()?, may_be_bots);
            self.service.set_problem(
                "telling clients apart",
                if self.is_proxy { unnamed_clients_advice(&proxies) } else { proxied_advice(&proxies) },
            );
            self.judged_senders = Instant::now();
        }
        Ok(())
    }
}
