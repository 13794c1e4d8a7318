//! Keeps the addresses and keys of the wanted crawlers up to date, for the gate and for lifting their bans.
//!
//! The last good text of each source is kept in the store, so a failed fetch changes nothing, even after a restart.

mod source;

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use botbuster_edge::crawlers::Crawlers;
use botbuster_edge::gate::Gate;
use tracing::{info, warn};

use crate::state::{SEARCH_ENGINE_REASON, Service, State, Store};
use crate::text::{counted, printable};
use source::Contents;
pub use source::{Kind, Source};

/// Followed by the URL. The value is the text as it was published.
const STORED: &str = "crawler_source/1/";
const POLL: Duration = Duration::from_millis(200);
const REFRESH: Duration = Duration::from_secs(3600);
const RETRY: Duration = Duration::from_secs(300);
/// A new list is held against so many of the latest changes to the bans.
const LOOKED_BACK: i64 = 100_000;

struct Keeper {
    sources: Vec<(Source, Contents)>,
    gate: Option<Arc<Gate>>,
    store: Store,
    /// The last change to the bans that has been looked at.
    cursor: i64,
}

/// The gate has what was stored when this returns. The thread ends when `service` stops.
pub fn start(
    sources: Vec<Source>,
    gate: Option<Arc<Gate>>,
    store: &Store,
    service: Arc<Service>,
) -> Result<Option<JoinHandle<()>>> {
    let with_stored = |source: &Source| {
        let stored = store.bytes(&format!("{STORED}{}", source.url))?;
        let contents = stored.and_then(|text| source.read(&String::from_utf8_lossy(&text)).ok());
        anyhow::Ok((source.clone(), contents.unwrap_or_default()))
    };
    let known = sources.iter().map(with_stored).collect::<Result<_>>()?;
    let mut keeper = Keeper { sources: known, gate, store: store.reopen()?, cursor: 0 };
    keeper.publish()?;
    if sources.is_empty() {
        return Ok(None);
    }
    let (sender, fetched) = channel();
    for (place, source) in sources.into_iter().enumerate() {
        let (sender, service) = (sender.clone(), service.clone());
        // Nothing waits for these threads, since a server may take long to answer.
        thread::spawn(move || keep_fetching(place, &source, &sender, &service));
    }
    Ok(Some(thread::spawn(move || {
        while !service.is_stopping() {
            let taken = fetched.try_iter().try_for_each(|(place, text, contents)| keeper.take(place, &text, contents));
            let failure = taken.and_then(|()| keeper.spare_listed()).err();
            service.set_problem("sparing crawlers", failure.map(|error| format!("crawlers are not spared: {error:#}")));
            thread::sleep(POLL);
        }
    })))
}

fn keep_fetching(place: usize, source: &Source, sender: &Sender<(usize, String, Contents)>, service: &Service) {
    let (Source { crawler, url, .. }, mut last_said) = (source, String::new());
    while !service.is_stopping() {
        let (began, fetched) = (Instant::now(), source.fetch().and_then(|text| Ok((source.read(&text)?, text))));
        let news = match &fetched {
            Ok((contents, _)) => format!("the crawler {crawler} has {}", summary(source.kind, contents)),
            Err(error) => {
                printable(&format!("what is known of the crawler {crawler} stays, since {url} fails: {error:#}"))
            }
        };
        if news != last_said {
            if fetched.is_ok() {
                info!("{news}")
            } else {
                warn!("{news}")
            }
            last_said = news;
        }
        let pause = if fetched.is_ok() { REFRESH } else { RETRY };
        _ = fetched.map(|(contents, text)| sender.send((place, text, contents)));
        while began.elapsed() < pause && !service.is_stopping() {
            thread::sleep(POLL);
        }
    }
}

/// Fetches `source` once, and says what it holds.
pub fn probe(source: &Source) -> Result<String> {
    Ok(summary(source.kind, &source.read(&source.fetch()?)?))
}

fn summary(kind: Kind, contents: &Contents) -> String {
    match kind {
        Kind::Addresses => counted(contents.addresses.iter().count() as u64, "range"),
        Kind::Keys => counted(contents.keys.len() as u64, "Ed25519 key"),
    }
}

impl Keeper {
    fn take(&mut self, place: usize, text: &str, contents: Contents) -> Result<()> {
        self.sources[place].1 = contents;
        self.publish()?;
        self.store.set_bytes(&format!("{STORED}{}", self.sources[place].0.url), text.as_bytes())
    }

    fn publish(&mut self) -> Result<()> {
        let all = || self.sources.iter().map(|(_, contents)| contents);
        let addresses = || all().flat_map(|contents| contents.addresses.iter()).collect();
        let keys = Vec::from_iter(all().flat_map(|contents| contents.keys.clone()));
        self.gate.iter().for_each(|gate| gate.set_crawlers(Crawlers::new(addresses(), &keys)));
        self.cursor = (self.store.last_serial()? - LOOKED_BACK).max(0);
        Ok(())
    }

    /// Lifts the detector's bans of listed addresses, so that no firewall keeps them. The operator's bans stand.
    fn spare_listed(&mut self) -> Result<()> {
        for entry in self.store.changes(&mut self.cursor, LOOKED_BACK)? {
            let is_held = matches!(entry.state, State::Banned | State::Pending) && entry.until > crate::text::now();
            let Some((address, _)) = entry.client.network().filter(|_| is_held) else { continue };
            let Some(address) = entry.evidence().map(|evidence| evidence.claimant.unwrap_or(address)) else { continue };
            if let Some((source, _)) = self.sources.iter().find(|(_, contents)| contents.addresses.contains(address)) {
                info!("spared {}: it is on the list of the crawler {}", entry.client, source.crawler);
                let reason = format!("{SEARCH_ENGINE_REASON}, {}", source.crawler);
                self.store.change(|| self.store.spare(&entry.client, &reason))?;
            }
        }
        Ok(())
    }
}
