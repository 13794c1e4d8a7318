//! `[gate]`.

use anyhow::{Result, ensure};
use serde::Deserialize;

use botbuster_edge::Words;
use botbuster_edge::gate::Settings;
use botbuster_edge::visitors::DIFFICULTIES;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Gate {
    pub proxies: Vec<String>,
    pub open_paths: Vec<String>,
    pub governor: bool,
    pub difficulty: u32,
    pub cookie_domain: Option<String>,
    pub contact: Option<String>,
    /// These two win over `words`.
    title: Option<String>,
    message: Option<String>,
    words: Words,
}

impl Default for Gate {
    fn default() -> Self {
        let (proxies, cookie_domain, contact, title, message, words) = Default::default();
        let Settings { open_paths, has_governor, difficulty, .. } = Settings::default();
        Self { proxies, open_paths, governor: has_governor, difficulty, cookie_domain, contact, title, message, words }
    }
}

impl Gate {
    pub fn check(&self) -> Result<()> {
        ensure!(self.open_paths.iter().all(|path| path.starts_with('/')), "each of gate.open_paths begins with /");
        ensure!(
            DIFFICULTIES.contains(&self.difficulty),
            "gate.difficulty must be from {} to {}",
            DIFFICULTIES.start(),
            DIFFICULTIES.end()
        );
        let is_label =
            |label: &str| !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        let is_domain = |domain: String| domain.contains('.') && domain.split('.').all(is_label);
        ensure!(self.cookie_domain().is_none_or(is_domain), "gate.cookie_domain must be a domain, such as example.org");
        Ok(())
    }

    pub fn cookie_domain(&self) -> Option<String> {
        self.cookie_domain.as_ref().map(|domain| domain.trim_start_matches('.').to_ascii_lowercase())
    }

    pub fn words(&self) -> Words {
        let words = self.words.clone();
        Words {
            title: self.title.clone().unwrap_or(words.title),
            message: self.message.clone().unwrap_or(words.message),
            ..words
        }
    }
}
