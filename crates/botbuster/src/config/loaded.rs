//! A config that has been checked, and what it was made from.

use std::time::SystemTime;

use anyhow::Result;

use super::{Config, Proxy};

/// A checked config.
pub struct LoadedConfig {
    pub config: Config,
    /// The config file, the ranges and presets that it led to, and when its other files were written. While they stay the same,
    /// a reload has nothing to do.
    pub sources: (Vec<u8>, Vec<Vec<String>>, Vec<Option<SystemTime>>),
}

impl LoadedConfig {
    /// `file` is the text that `config` was read from.
    pub fn new(config: Config, file: Vec<u8>) -> Result<Self> {
        let exempt = config.detection.exempt(&config.input.options()?)?;
        let balancers = config.proxy.as_ref().map(Proxy::settings).transpose()?.map(|it| it.front_door.load_balancers);
        let others =
            [Some(config.syslog()?.senders), config.gate()?.map(|gate| gate.servers), balancers].into_iter().flatten();
        let others = others.map(|ranges| ranges.iter().map(|range| range.to_string()).collect());
        let of_rules = config.rules()?.into_iter();
        let of_rules = of_rules.map(|rule| rule.selector.networks().iter().map(|range| range.to_string()).collect());
        let of_presets = [config.chosen_presets.clone(), config.presets()?.into_iter().map(|it| it.text).collect()];
        let lists =
            [exempt.allowed, exempt.proxies].into_iter().chain(others).chain(of_rules).chain(of_presets).collect();
        let of_pages = config.gate.iter().flat_map(|gate| gate.logo.iter().chain(&gate.stylesheet));
        let authorities = config.proxy.iter().flat_map(|proxy| proxy.to_ca.iter().chain(&proxy.acme_ca));
        let files = config.detection.asn_db.iter().chain(of_pages).chain(authorities);
        let written = files.map(|path| path.metadata().ok()?.modified().ok()).collect();
        Ok(Self { config, sources: (file, lists, written) })
    }
}
