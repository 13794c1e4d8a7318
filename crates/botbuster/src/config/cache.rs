//! `[cache]`.

use std::time::Duration;

use anyhow::{Result, ensure};
use botbuster_edge::cache::Settings;
use serde::Deserialize;

use super::TimeSpan;
use super::presets::Preset;
use crate::state::check_prefix;

const MIB: usize = 1 << 20;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    enabled: bool,
    public: Vec<String>,
    private: Vec<String>,
    private_cookies: Vec<String>,
    ignore_cookies: Vec<String>,
    ignore_headers: Vec<String>,
    outage_max_age: TimeSpan,
    memory_mib: u32,
    max_copy_mib: u32,
}

impl Default for Cache {
    fn default() -> Self {
        let Settings { is_enabled, ignore_cookies, ignore_headers, outage_max_age, max_bytes, max_copy_bytes, .. } =
            Settings::default();
        Self {
            enabled: is_enabled,
            public: Vec::new(),
            private: Vec::new(),
            private_cookies: Vec::new(),
            ignore_cookies,
            ignore_headers,
            outage_max_age: TimeSpan { seconds: outage_max_age.as_secs() as i64 },
            memory_mib: (max_bytes / MIB) as u32,
            max_copy_mib: (max_copy_bytes / MIB) as u32,
        }
    }
}

impl Cache {
    pub fn settings(&self, presets: &[Preset]) -> Result<Settings> {
        self.public
            .iter()
            .try_for_each(|prefix| check_prefix(prefix).map_err(|error| error.context("cache.public")))?;
        ensure!(
            self.memory_mib >= 1 && self.max_copy_mib >= 1,
            "cache.memory_mib and cache.max_copy_mib must be at least 1"
        );
        let is_needed =
            |name: &String| ["authorization", "range"].iter().any(|needed| name.eq_ignore_ascii_case(needed));
        ensure!(!self.ignore_headers.iter().any(is_needed), "cache.ignore_headers cannot have Authorization or Range");
        let with_presets = |own: &[String], of: fn(&Preset) -> Vec<String>| {
            Vec::from_iter(own.iter().cloned().chain(presets.iter().flat_map(of)))
        };
        let private = with_presets(&self.private, |preset| preset.cache.private.clone());
        ensure!(
            private.iter().all(|entry| entry.starts_with(['/', '*'])),
            "each of cache.private is the start of a path, or a star and a text that may stand anywhere"
        );
        let max_bytes = self.memory_mib as usize * MIB;
        Ok(Settings {
            is_enabled: self.enabled,
            public: with_presets(&self.public, Preset::public),
            private,
            private_cookies: with_presets(&self.private_cookies, |preset| preset.cache.private_cookies.clone()),
            ignore_cookies: with_presets(&self.ignore_cookies, |preset| preset.cache.ignore_cookies.clone()),
            ignore_headers: self.ignore_headers.clone(),
            outage_max_age: Duration::from_secs(self.outage_max_age.seconds.unsigned_abs()),
            max_bytes,
            // One copy must not push all others out.
            max_copy_bytes: (self.max_copy_mib as usize * MIB).min(max_bytes / 4),
        })
    }
}
