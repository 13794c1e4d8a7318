//! What the health check must know of each enforcer: how long it may take, and what to do if it has no effect.

use crate::config::Config;
use crate::health::Enforcement;
use crate::text::listed;

/// For a ban to reach an enforcer, and for a server to reload, under load.
const APPLY_S: i64 = 15;
/// Traefik's bouncer asks once a minute.
const BOUNCER_S: i64 = 60;

pub fn enforcements(config: &Config) -> Vec<Enforcement> {
    let one = |wait_s: i64, cure: String| Enforcement { delay_s: APPLY_S + wait_s, cure };
    let nftables = config.nftables.iter().map(|table| {
        let ports = listed(&table.ports.iter().map(u16::to_string).collect::<Vec<_>>());
        let cure = format!(
            "nftables stops only clients that connect straight to the ports {ports}: behind a proxy or CDN, use a \
             list file or the gate"
        );
        one(0, cure)
    });
    let files = config.file.iter().filter(|file| file.format.is_some()).map(|file| {
        let reload = if file.reload.is_empty() { "give that file a reload command" } else { "is reloaded" };
        let cure = format!(
            "Check that the server includes {}, sees the real client's address, and {reload}",
            file.path.display()
        );
        one(file.interval_s(), cure)
    });
    let bouncers = config
        .crowdsec
        .iter()
        .map(|_| one(BOUNCER_S, "Check that a CrowdSec bouncer runs, with this API's key".into()));
    let gate = config.gate.iter().map(|_| one(0, "Check that the server asks the gate, as in its recipe".into()));
    nftables.chain(files).chain(bouncers).chain(gate).collect()
}
