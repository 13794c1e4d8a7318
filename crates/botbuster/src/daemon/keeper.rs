//! Restores and saves the governors, publishes how their applications are doing, and tells the news.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use botbuster_core::governor::RestoreError;
use botbuster_edge::admission::Governors;
use parking_lot::Mutex;
use tracing::{info, warn};

use super::monitor::{Monitors, News};
use crate::history::Totals;
use crate::incident::{ApplicationStatus, Governed};
use crate::render::{json, words};
use crate::state::{Service, Store, site_status};
use crate::text::now;

/// The application's name follows this in the store.
const KEY: &str = "governor/1/";
const POLL: Duration = Duration::from_millis(50);
const REPORT_EVERY: Duration = Duration::from_millis(500);
/// Snapshots are spaced so as to write about this many bytes a second, within these bounds.
const SAVE_RATE: u64 = 50_000;
const MIN_SAVE_S: u64 = 5;
const MAX_SAVE_S: u64 = 120;

pub struct Keeper {
    pub governors: Arc<Governors>,
    pub monitors: Arc<Mutex<Monitors>>,
    pub totals: Arc<Mutex<Totals>>,
    pub store: Store,
    pub service: Arc<Service>,
    pub has_webhook: bool,
    pub is_observed: bool,
}

impl Keeper {
    /// Returns once the snapshots are read. The thread saves them a last time when the service stops.
    pub fn start(self) -> Result<JoinHandle<()>> {
        self.restore()?;
        Ok(std::thread::spawn(move || self.run()))
    }

    fn run(&self) {
        let (mut next_report, mut next_save) = (Instant::now(), Instant::now() + Duration::from_secs(MIN_SAVE_S));
        while !self.service.is_stopping() {
            if Instant::now() >= next_report {
                next_report = Instant::now() + REPORT_EVERY;
                self.publish();
            }
            if Instant::now() >= next_save {
                let pause_s = (self.save() / SAVE_RATE).clamp(MIN_SAVE_S, MAX_SAVE_S);
                next_save = Instant::now() + Duration::from_secs(pause_s);
            }
            std::thread::sleep(POLL);
        }
        self.save();
    }

    fn restore(&self) -> Result<()> {
        for (name, snapshot) in self.store.bytes_below(KEY)? {
            match self.governors.restore(name, &snapshot) {
                Ok(()) => {}
                Err(error @ RestoreError::Damaged) => warn!("{error}, so it learns the site anew"),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Returns how many bytes it wrote.
    fn save(&self) -> u64 {
        let snapshots: Vec<_> =
            self.governors.all().iter().map(|one| (format!("{KEY}{}", one.name), one.snapshot())).collect();
        let saved =
            self.store.change(|| snapshots.iter().try_for_each(|(key, bytes)| self.store.set_bytes(key, bytes)));
        let problem = saved.err().map(|error| format!("what the governor has learned cannot be saved: {error:#}"));
        self.service.set_problem("saving the governor", problem);
        snapshots.iter().map(|(_, bytes)| bytes.len() as u64).sum()
    }

    fn publish(&self) {
        let (mut statuses, mut all_news) = (Vec::new(), Vec::new());
        for application in self.governors.all() {
            let (report, mut monitors) = (application.with(|governor, now| governor.report(now)), self.monitors.lock());
            let monitor = monitors.of(&application);
            (monitor.status.name, monitor.status.is_observed) = (application.name.clone(), self.is_observed);
            let requests = match self.is_observed {
                true => Governed::as_decided(&report),
                false => self.totals.lock().governed.get(&application.number).copied().unwrap_or_default(),
            };
            let news = monitor.update(report, requests, now());
            let status = monitor.status.clone();
            all_news.extend(news.into_iter().map(|news| (news, status.clone())));
            // The one with no name may only hold a log's past, for the others to begin from.
            if !status.name.is_empty() || status.report.known.served + status.report.new.served > 0 {
                statuses.push(status);
            }
        }
        self.service.status().applications = statuses;
        all_news.iter().for_each(|(news, status)| self.announce(*news, status));
    }

    fn announce(&self, news: News, status: &ApplicationStatus) {
        let (event, text) = match news {
            News::StrainBegan => ("strain_began", words::strain::began(status)),
            News::StrainEnded => ("strain_ended", words::strain::ended(status)),
            News::Failing => ("application_failing", words::strain::failing(status)),
            News::Recovered => ("application_recovered", words::strain::recovered(status)),
        };
        info!(label = "strain", "{text}");
        if let Err(error) = self.store.note(None, &text) {
            warn!("that cannot be noted: {error:#}");
        }
        let (application, site) = (json::application(status), site_status::public(&self.service.status()));
        let call = serde_json::json!({ "event": event, "text": text, "incident": null, "application": application, "site": site });
        if self.has_webhook
            && let Err(error) = self.store.queue_call(&call)
        {
            warn!("the webhook cannot be told of that: {error:#}");
        }
    }
}
