//! `[[crawler]]`.

use anyhow::{Result, ensure};
use serde::Deserialize;
use ureq::http::Uri;

use crate::engine::crawlers::{Kind, Source};
use crate::text::{printable, shortened};

/// Where Web Bot Auth has a host keep its keys.
const DIRECTORY: &str = "/.well-known/http-message-signatures-directory";
const MAX_NAME_CHARACTERS: usize = 60;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Crawler {
    name: String,
    addresses: Option<String>,
    keys: Option<String>,
}

impl Crawler {
    pub fn sources(&self) -> Result<Vec<Source>> {
        let name = &self.name;
        let is_fit = !name.is_empty() && shortened(name, MAX_NAME_CHARACTERS) == *name && printable(name) == *name;
        ensure!(is_fit, "a crawler's name has 1 to {MAX_NAME_CHARACTERS} printable characters");
        ensure!(self.addresses.is_some() || self.keys.is_some(), "the crawler {name} needs addresses or keys");
        let source = |(kind, text): (Kind, &String)| {
            let url = text.parse::<Uri>().unwrap_or_default();
            let is_local = matches!(url.host(), Some("127.0.0.1" | "[::1]" | "localhost"));
            ensure!(
                url.scheme_str() == Some("https") || (url.scheme_str() == Some("http") && is_local),
                "the crawler {name}: {text:.200} is no https URL. Whoever could change that file would go by as the crawler"
            );
            let is_host_alone = kind == Kind::Keys && url.path() == "/";
            let url = if is_host_alone { text.trim_end_matches('/').to_string() + DIRECTORY } else { text.clone() };
            Ok(Source { crawler: name.clone(), kind, url })
        };
        let addresses = self.addresses.iter().map(|url| (Kind::Addresses, url));
        addresses.chain(self.keys.iter().map(|url| (Kind::Keys, url))).map(source).collect()
    }
}
