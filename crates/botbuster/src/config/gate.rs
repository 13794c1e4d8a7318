//! `[gate]`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use hyper::header::HeaderName;
use serde::Deserialize;

use botbuster_edge::gate::Settings;
use botbuster_edge::visitors::DIFFICULTIES;
use botbuster_edge::{Look, Translations};

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Gate {
    pub proxies: Vec<String>,
    pub open_paths: Vec<String>,
    pub governor: bool,
    pub always_challenge: bool,
    pub login_cookies: Vec<String>,
    pub ja4_header: Option<String>,
    pub difficulty: u32,
    pub cookie_domain: Option<String>,
    pub contact: Option<String>,
    /// These two win over `words`.
    title: Option<String>,
    message: Option<String>,
    words: BTreeMap<String, String>,
    pub logo: Option<PathBuf>,
    pub stylesheet: Option<PathBuf>,
}

impl Default for Gate {
    fn default() -> Self {
        let (proxies, cookie_domain, contact, title, message, words, logo, stylesheet) = Default::default();
        let Settings { open_paths, has_governor, difficulty, .. } = Settings::default();
        Self {
            proxies,
            open_paths,
            governor: has_governor,
            always_challenge: false,
            login_cookies: Vec::new(),
            ja4_header: None,
            difficulty,
            cookie_domain,
            contact,
            title,
            message,
            words,
            logo,
            stylesheet,
        }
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
        self.words().map(drop)
    }

    pub fn ja4_header(&self) -> Result<Option<HeaderName>> {
        let name = self.ja4_header.as_deref().map(str::parse).transpose();
        name.context("gate.ja4_header must be a header's name, such as cf-ja4")
    }

    pub fn cookie_domain(&self) -> Option<String> {
        self.cookie_domain.as_ref().map(|domain| domain.trim_start_matches('.').to_ascii_lowercase())
    }

    pub fn words(&self) -> Result<Translations> {
        let mut own = self.words.clone();
        own.extend(self.title.clone().map(|title| ("title".into(), title)));
        own.extend(self.message.clone().map(|message| ("message".into(), message)));
        Translations::with(&own).map_err(|error| anyhow!("gate.words: {}", error.message()))
    }

    pub fn look(&self) -> Result<Look> {
        let mut look = Look::default();
        if let Some(path) = &self.logo {
            let with_logo = read_small(path).and_then(|file| look.with_logo(&file).map_err(anyhow::Error::msg));
            look = with_logo.with_context(|| format!("cannot use {} as gate.logo", path.display()))?;
        }
        if let Some(path) = &self.stylesheet {
            let styled = read_small(path).and_then(|file| look.with_stylesheet(&file).map_err(anyhow::Error::msg));
            look = styled.with_context(|| format!("cannot use {} as gate.stylesheet", path.display()))?;
        }
        Ok(look)
    }
}

fn read_small(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(Look::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    let most = Look::MAX_BYTES >> 10;
    ensure!(bytes.len() <= Look::MAX_BYTES, "it is larger than {most} KiB, and a flood is sent it with every page");
    Ok(bytes)
}
