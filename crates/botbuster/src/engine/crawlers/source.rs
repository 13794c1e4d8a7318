//! One file that a crawler's owner publishes: how it is fetched, and what it holds.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use botbuster_access::is_bannable;
use botbuster_core::Client;
use botbuster_edge::crawlers::PublicKey;
use botbuster_logs::Networks;
use serde_json::Value;

use crate::certificates::roots;
use crate::policy::networks;
use crate::text::now;

const TIMEOUT: Duration = Duration::from_secs(20);
/// Google's list of its crawlers has about 20 KB.
const MAX_BYTES: u64 = 1 << 20;
/// Owners move their lists, and leave a redirect.
const MAX_REDIRECTS: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Addresses,
    /// A directory of Web Bot Auth.
    Keys,
}

#[derive(Clone)]
pub struct Source {
    /// The operator's name for it.
    pub crawler: String,
    pub kind: Kind,
    pub url: String,
}

#[derive(Default)]
pub struct Contents {
    pub addresses: Networks,
    pub keys: Vec<PublicKey>,
}

impl Source {
    pub fn fetch(&self) -> Result<String> {
        let is_https = self.url.starts_with("https:");
        // Keys come only from the very directory that the operator named.
        let redirects = if is_https && self.kind == Kind::Addresses { MAX_REDIRECTS } else { 0 };
        let config = ureq::Agent::config_builder().timeout_global(Some(TIMEOUT)).https_only(is_https);
        let agent = ureq::Agent::from(config.max_redirects(redirects).tls_config(roots::usual()).build());
        let mut answer = agent.get(&self.url).call()?;
        ensure!(answer.status() == 200, "it answered {}", answer.status());
        Ok(answer.body_mut().with_config().limit(MAX_BYTES).read_to_string()?)
    }

    /// An error page, or a list that would let everyone by, is refused.
    pub fn read(&self, text: &str) -> Result<Contents> {
        let text = text.trim_start_matches('\u{feff}');
        if self.kind == Kind::Keys {
            return Ok(Contents { keys: keys_in(text)?, ..Contents::default() });
        }
        let ranges = networks::in_list(text, "the list")?;
        ensure!(!ranges.is_empty(), "the list is empty");
        if let Some(wide) = ranges.iter().find(|range| !is_bannable(&Client::range(range.addr(), range.prefix_len()))) {
            bail!("{wide} is too wide to be a crawler's");
        }
        Ok(Contents { addresses: ranges.into_iter().collect(), ..Contents::default() })
    }
}

/// A directory with no key is no error, since that is how its owner withdraws the last.
fn keys_in(text: &str) -> Result<Vec<PublicKey>> {
    let directory: Value = serde_json::from_str(text).context("it is not JSON")?;
    let keys = directory["keys"].as_array().context("it is no directory of keys")?;
    let is_current = |key: &&Value| key["exp"].as_i64().is_none_or(|end| end > now());
    let ed25519 = keys.iter().filter(is_current).filter(|key| key["kty"] == "OKP" && key["crv"] == "Ed25519");
    Ok(ed25519.filter_map(|key| PublicKey::ed25519(key["x"].as_str()?)).collect())
}
