//! `proxy --learn`: a log's past, for the governors and for the detector. The proxy serves while it is read.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use anyhow::{Context, Result, ensure};
use botbuster_edge::admission;
use botbuster_edge::upstream::Routing;
use botbuster_logs::{Batch, Options, Request, Tally};
use tracing::{info, warn};

use crate::feed::Input;
use crate::input;
use crate::state::Service;
use crate::text::counted;

#[derive(Clone)]
pub struct Past {
    pub log: PathBuf,
    pub options: Options,
    pub ipv6_prefix: u8,
    /// The proxy tells the detector each request's host.
    pub keeps_hosts: bool,
}

impl Past {
    pub fn check(&self) -> Result<()> {
        let file = File::open(&self.log).and_then(|file| file.metadata());
        let is_file = file.with_context(|| format!("--learn: cannot read {}", self.log.display()))?.is_file();
        ensure!(is_file, "--learn: {} is not a file", self.log.display());
        Ok(())
    }

    pub fn teach_governors(self, routing: Arc<Routing>) {
        std::thread::spawn(move || {
            let (mut timed, mut outcomes) = (0_u64, admission::LogOutcomes::default());
            let read = input::read(std::slice::from_ref(&self.log), &self.options, |line| {
                let client = botbuster_access::client(line.client, self.ipv6_prefix);
                outcomes.note(line.status);
                routing
                    .governors_for(line.host)
                    .into_iter()
                    .for_each(|governor| admission::learn(governor, &client, &line, &outcomes));
                timed += u64::from(line.response_micros.is_some());
                Ok(())
            });
            let costs = if timed > 0 { "and what routes cost" } else { "but no costs, as it has no response times" };
            match read.and_then(|reading| reading.check().map(|()| reading.requests)) {
                Ok(requests) => info!(
                    "learned from {} in {}: who came before, {costs}",
                    counted(requests, "request"),
                    self.log.display()
                ),
                Err(error) => warn!("nothing is learned from {}: {error:#}", self.log.display()),
            }
        });
    }

    /// Whatever is wrong with the log is told by [`Self::teach_governors`].
    pub fn send_to_detector(&self, service: &Service, sender: &SyncSender<Input>) {
        let send = |requests: &[Request<'_>]| -> Result<()> {
            let mut batch = Batch::default();
            // The past must look as the proxy's own requests will, or all of those would seem new.
            for &request in requests {
                let host = if self.keeps_hosts { request.host } else { b"" };
                batch.push(&Request { host, protocol: b"HTTP/1.1", ..request });
            }
            ensure!(
                !service.is_stopping()
                    && sender.send(Input { is_past: true, ..Input::of(batch, Tally::default()) }).is_ok()
            );
            Ok(())
        };
        _ = botbuster_logs::read(std::slice::from_ref(&self.log), &self.options, &Arc::default(), send);
    }
}
