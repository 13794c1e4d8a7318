//! What the operator's rules need of the requests on their way to the detector. It keeps a sample of them to try new
//! rules on, and takes out those within an allowance, so that they never count against their client.
//! It also takes out those that only repeat a request which we have refused, and looks for an application with a preset.
//!
//! A thread of its own reads and writes the store, so that the detector never waits for it.

mod allowances;
mod fingerprints;
mod offers;
mod sample;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use allowances::Allowances;
use anyhow::Result;
use botbuster_access::{Action, Rule};
use fingerprints::Fingerprints;
use offers::Offers;
use parking_lot::Mutex;
use sample::Sample;

use super::Input;
use crate::policy::KnownApplication;
use crate::state::{Service, Store};

const NAME: &str = "trying rules on the log";
const POLL: Duration = Duration::from_millis(200);
/// The sample is saved after so long for each request in it, which keeps the writing to some tens of KB a second.
const PAUSE_PER_REQUEST: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct Screen {
    allowances: Arc<Mutex<Allowances>>,
    sample: Arc<Mutex<Sample>>,
    fingerprints: Arc<Mutex<Fingerprints>>,
    offers: Option<Offers>,
}

pub struct Settings {
    pub ipv6_prefix: u8,
    /// A worker's requests have passed a shipper's screen, and a second would double each budget.
    pub is_worker: bool,
    /// Those whose presets may be offered.
    pub applications: Arc<[KnownApplication]>,
}

impl Screen {
    /// The thread ends when `service` is closed.
    pub fn start(settings: Settings, store: Store, service: Arc<Service>) -> Result<(Self, JoinHandle<()>)> {
        let sample = Sample::new(store.recent_slices()?.pop(), settings.ipv6_prefix, service.first_seen.clone());
        let offers = Some(Offers { applications: settings.applications.clone(), service: service.clone() });
        let offers = offers.filter(|offers| !offers.applications.is_empty());
        let fingerprints = Arc::new(Mutex::new(Fingerprints::new(&store.fingerprints()?, settings.ipv6_prefix)));
        let screen = Self { allowances: Arc::default(), sample: Arc::new(Mutex::new(sample)), fingerprints, offers };
        let mut keeper =
            Keeper { screen: screen.clone(), store, settings, copied: Vec::new(), next_save: Instant::now() };
        keeper.copy_allowances()?;
        Ok((screen, std::thread::spawn(move || keeper.run(&service))))
    }

    pub fn pass(&self, mut input: Input) -> Input {
        self.sample.lock().note(&input);
        self.fingerprints.lock().note(&input);
        self.offers.iter().for_each(|offers| offers.note(&input));
        input.cut_out(|request| request.is_retry());
        self.allowances.lock().take_out(&mut input);
        input
    }
}

struct Keeper {
    screen: Screen,
    store: Store,
    settings: Settings,
    copied: Vec<Rule>,
    next_save: Instant,
}

impl Keeper {
    fn run(&mut self, service: &Service) {
        loop {
            let is_last = service.is_closed();
            let failure = self.copy_allowances().and_then(|()| self.save_sample(is_last, service)).err();
            service.set_problem(NAME, failure.map(|error| format!("{NAME} failed: {error:#}")));
            if is_last {
                return;
            }
            let began = Instant::now();
            while began.elapsed() < POLL && !service.is_closed() {
                std::thread::sleep(POLL / 4);
            }
        }
    }

    fn copy_allowances(&mut self) -> Result<()> {
        let mut rules = self.store.own_rules()?;
        // A log does not show whether a request met a rule's conditions.
        rules.retain(|rule| rule.action == Action::Allow && rule.conditions.is_empty() && !self.settings.is_worker);
        if rules != self.copied {
            let allowances = Allowances::new(&rules)?;
            (*self.screen.allowances.lock(), self.copied) = (allowances, rules);
        }
        Ok(())
    }

    fn save_sample(&mut self, is_last: bool, service: &Service) -> Result<()> {
        if is_last || Instant::now() >= self.next_save {
            let slices = self.screen.sample.lock().take_unsaved();
            let requests: usize = slices.iter().map(|slice| slice.sample.len()).sum();
            self.next_save = Instant::now() + PAUSE_PER_REQUEST * requests as u32;
            slices.iter().try_for_each(|slice| self.store.put_slice(slice))?;
            if let Some(latest) = slices.last() {
                service.status().handshakes = fingerprints::commonest(latest);
            }
            let unsaved = self.screen.fingerprints.lock().take_unsaved();
            unsaved.iter().try_for_each(|all| self.store.put_fingerprints(all))?;
        }
        Ok(())
    }
}

#[test]
fn the_detector_is_not_shown_a_retry() {
    use botbuster_logs::handling::{Handling, Outcome};
    use botbuster_logs::{Batch, Peer, Request};

    let mut batch = Batch::default();
    for (micros, is_retry) in [(1, false), (2, true), (3, false)] {
        let handling = Some(Handling { is_retry, ..Handling::new(Outcome::Refused) });
        batch.push(&Request { handling, ..Request::new(micros, Peer::Name("a"), b"GET", b"/") });
    }
    let sample = Arc::new(Mutex::new(Sample::new(None, 64, Arc::default())));
    let fingerprints = Arc::new(Mutex::new(Fingerprints::new(&[], 64)));
    let passed = Screen { allowances: Arc::default(), sample, fingerprints, offers: None }
        .pass(Input::of(batch, Default::default()));
    assert!(passed.requests().map(|request| request.micros).eq([1, 3]));
}
