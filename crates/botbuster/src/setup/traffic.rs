//! What the logs show of a site: whether they can be read, whether a CDN is in front, and which application it runs.

use std::collections::BTreeSet;

use anyhow::Result;
use botbuster_access::{ExemptRanges, Exemption, Exemptions, IPV6_PREFIX};
use botbuster_logs::{Follower, Options, Start};

use super::plan::Log;
use crate::health::Senders;
use crate::options::InputFlags;
use crate::policy::KnownApplication;
use crate::text::counted;

/// Requests that are read of each log.
const SAMPLE: u64 = 50_000;
/// A client chooses its host, and so could make up any number.
const MAX_PRESETS: usize = 8;

pub struct Reading {
    pub log: Log,
    pub requests: u64,
    pub unread: u64,
    /// Whether the format from the server's config was needed, or did better than detecting it.
    pub needs_format: bool,
    /// The lines that name a client behind a proxy.
    pub forwarded: u64,
    pub in_front: Option<InFront>,
    pub is_masked: bool,
    /// Those of the applications that it shows, as `--preset` takes them.
    pub presets: BTreeSet<String>,
}

pub enum InFront {
    Cloudflare,
    /// The busiest of its addresses.
    Other(String),
}

impl Reading {
    pub fn of(log: &Log, known: &[KnownApplication]) -> Result<Self> {
        let detected = Self::with(log, known, InputFlags::default().options()?);
        let given = InputFlags { log_format: log.format.clone(), ..InputFlags::default() }.options();
        let given = given.ok().filter(|_| log.format.is_some()).map(|options| Self::with(log, known, options));
        // What the config says is surer than a guess, unless the log was written in another format until lately.
        let given = given.filter(|given| given.requests >= detected.requests);
        Ok(given.map_or(detected, |given| Self { needs_format: true, ..given }))
    }

    fn with(log: &Log, known: &[KnownApplication], options: Options) -> Self {
        let pattern = glob::Pattern::escape(&log.path.to_string_lossy());
        let (mut follower, mut senders) =
            (Follower::new(vec![pattern], options, Start::RecentPast), Senders::default());
        let mut presets = BTreeSet::new();
        while follower.tally.requests < SAMPLE
            && let parcel @ [_, ..] = &follower.poll()[..]
        {
            for request in parcel.iter().flat_map(|(batch, range)| range.clone().map(|index| batch.get(index))) {
                senders.note(botbuster_access::client(request.client, IPV6_PREFIX), &request);
                let shown = known.iter().filter(|one| presets.len() < MAX_PRESETS && one.has_answered(&request));
                presets.extend(Vec::from_iter(shown.map(|one| one.choice_for(request.host))));
            }
        }
        let (tally, exemptions) = (&follower.tally, Exemptions::new(&ExemptRanges::default()));
        senders.count_forwards(tally);
        let is_masked = tally.masked > 0;
        let proxies = if senders.has_enough() && !is_masked { senders.proxies(&exemptions, false) } else { Vec::new() };
        let in_front = proxies.first().map(|(busiest, exemption)| match exemption {
            Some(Exemption::Cdn) => InFront::Cloudflare,
            _ => InFront::Other(busiest.to_string()),
        });
        let (requests, unread, forwarded) = (tally.requests, tally.skipped, tally.untrusted_forwards);
        Self { log: log.clone(), requests, unread, needs_format: false, forwarded, in_front, is_masked, presets }
    }

    pub fn line(&self) -> String {
        let state = match (self.requests, self.unread) {
            (0, 0) if self.log.path.exists() && std::fs::File::open(&self.log.path).is_err() => "needs root".into(),
            (0, 0) => "no requests yet".into(),
            (0, _) => "its format is not understood".into(),
            _ if self.is_masked => "its addresses are masked, so it does not tell visitors apart".into(),
            (requests, 0) => format!("{} understood", counted(requests, "recent request")),
            (requests, unread) => {
                format!("{} understood, and {} not", counted(requests, "recent request"), counted(unread, "line"))
            }
        };
        let format = self.log.format.as_ref().map_or("the usual format", |_| "a format from the config");
        format!("{}, in {format}: {state}", self.log.path.display())
    }
}
