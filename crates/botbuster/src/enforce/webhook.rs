//! Delivers the calls that announce incidents, in order and at least once.

use std::time::Duration;

use anyhow::Result;

use super::Enforcer;
use crate::state::Store;

pub struct Webhook {
    url: String,
    agent: ureq::Agent,
}

impl Webhook {
    pub fn new(url: &str) -> Self {
        let config = ureq::Agent::config_builder().timeout_global(Some(Duration::from_secs(10))).max_redirects(0);
        Self { url: url.into(), agent: config.build().into() }
    }
}

impl Enforcer for Webhook {
    /// Not its URL, which is often a secret.
    fn name(&self) -> String {
        "webhook".into()
    }

    fn step(&mut self, store: &Store, _: bool) -> Result<()> {
        while let Some((id, body)) = store.next_call()? {
            let status = self.agent.post(&self.url).content_type("application/json").send(body)?.status();
            anyhow::ensure!(status.is_success(), "it answered {status}");
            store.call_delivered(id)?;
        }
        Ok(())
    }
}
