//! The operator's own certificates, which are read again when their files change.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use super::certificate::Certificate;
use super::store::Store;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A renewal writes two files, one after the other. So they are wrong only if they stay so for this many looks.
const LOOKS_BEFORE_FAILURE: u32 = 3;
/// A chain has a few KB.
const MAX_BYTES: u64 = 1 << 20;

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Files {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Files {
    pub fn read(&self) -> Result<Certificate> {
        self.parse(&self.texts()?)
    }

    fn texts(&self) -> Result<[String; 2]> {
        let text = |path: &Path| -> Result<String> {
            let file = path.metadata()?;
            ensure!(file.is_file() && file.len() <= MAX_BYTES, "it is not a file of up to 1 MiB");
            Ok(botbuster_logs::read_list(path)?)
        };
        let text = |path: &Path| text(path).with_context(|| format!("cannot read {} as PEM", path.display()));
        Ok([text(&self.cert)?, text(&self.key)?])
    }

    fn parse(&self, [chain, key]: &[String; 2]) -> Result<Certificate> {
        Certificate::parse(chain, key).with_context(|| {
            format!("cannot use the certificate {} with the key {}", self.cert.display(), self.key.display())
        })
    }
}

/// Compares their texts, since a link that is moved to an older file changes no time.
pub fn follow(all: Vec<Files>, store: Arc<Store>, stop: CancellationToken) {
    std::thread::spawn(move || {
        let mut known = vec![(<[String; 2]>::default(), 0); all.len()];
        while !all.is_empty() && !stop.is_cancelled() {
            for (place, (files, (in_use, failures))) in all.iter().zip(&mut known).enumerate() {
                let taken = files.texts().and_then(|texts| {
                    if texts != *in_use {
                        store.replace_own(place, files.parse(&texts)?);
                        *in_use = texts;
                    }
                    Ok(())
                });
                *failures = if taken.is_ok() { 0 } else { *failures + 1 };
                let failure = taken.err().filter(|_| *failures >= LOOKS_BEFORE_FAILURE);
                let failure = failure.map(|error| format!("{error:#}. The certificate from before stays in use"));
                store.set_problem(&files.cert.to_string_lossy(), failure);
            }
            std::thread::sleep(LOOK_EVERY);
        }
    });
}
