//! What helps against throwaway addresses: one rate limit, shared by everyone, on the targets under attack.

use std::io::{self, Write};

use botbuster_core::detector::{Swarm, Target};

use crate::incident::Series;
use crate::text::percent;

/// Targets are added until they have this share of the swarm's requests.
const COVERAGE: f64 = 0.95;
/// The limit is this many times the targets' calm rate.
const HEADROOM: f64 = 3.0;
/// A longer name may have been cut short.
const MAX_NAME: usize = 150;

pub struct Limit<'a> {
    pub targets: Vec<&'a Target>,
    /// The shares of the swarm's requests, and of the calm period's, that it applies to.
    pub coverage: f64,
    pub calm_share: f64,
    pub per_second: u64,
}

impl<'a> Limit<'a> {
    pub fn new(swarm: &'a Swarm, traffic: &Series) -> Self {
        let (mut targets, mut coverage) = (Vec::new(), 0.0);
        for target in swarm.targets.iter().filter(|target| is_plain(&target.name)) {
            if coverage < COVERAGE {
                targets.push(target);
                coverage += target.requests as f64 / swarm.requests as f64;
            }
        }
        let calm_share = targets.iter().map(|target| target.calm_share).sum::<f64>() + 0.0;
        let busiest = traffic
            .buckets
            .iter()
            .filter(|bucket| bucket.0 + traffic.width <= swarm.onset - 60)
            .map(|bucket| bucket.1)
            .max();
        let calm_rate = calm_share * busiest.unwrap_or(0) as f64 / traffic.width.max(1) as f64;
        Self { targets, coverage, calm_share, per_second: (HEADROOM * calm_rate).ceil().max(1.0) as u64 }
    }

    pub fn effect(&self) -> String {
        format!(
            "covers {} of the swarm's requests and touches {} of normal traffic",
            percent(self.coverage),
            percent(self.calm_share)
        )
    }

    pub fn write_nginx(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "# Include this in the http block. It {}.", self.effect())?;
        writeln!(out, "# For a challenge page, add to the server block: error_page 429 = https://challenge.example/;")?;
        writeln!(out, "map \"$request_method $uri\" $botbuster_attacked {{\n    default \"\";")?;
        // Patterns, since nginx refuses a long name, and two that differ only in case.
        self.targets
            .iter()
            .try_for_each(|target| writeln!(out, "    \"~^{}$\" all;", target.name.replace('.', "[.]")))?;
        writeln!(out, "}}\nlimit_req_zone $botbuster_attacked zone=botbuster:1m rate={}r/s;", self.per_second)?;
        writeln!(out, "limit_req zone=botbuster burst={} nodelay;\nlimit_req_status 429;", 10 * self.per_second)
    }

    pub fn write_haproxy(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "    # Put this in a frontend that has no stick-table. It {}.", self.effect())?;
        writeln!(out, "    # For a challenge page, replace `deny deny_status 429` with `redirect location URL`.")?;
        writeln!(out, "    stick-table type integer size 1 expire 1m store gpc0_rate(10s)")?;
        writeln!(out, "    http-request set-var-fmt(txn.botbuster) \"%[method] %[path]\"")?;
        writeln!(out, "    acl botbuster_attacked always_false")?;
        self.targets.iter().try_for_each(|target| {
            writeln!(out, "    acl botbuster_attacked var(txn.botbuster) -m str '{}'", target.name)
        })?;
        writeln!(out, "    http-request track-sc2 int(1) if botbuster_attacked")?;
        writeln!(
            out,
            "    http-request deny deny_status 429 if botbuster_attacked {{ sc2_gpc0_rate ge {} }}",
            10 * self.per_second
        )?;
        writeln!(out, "    http-request sc-inc-gpc0(2) if botbuster_attacked")
    }
}

/// The attacker chose this text, so only what means nothing in a config file gets into one.
fn is_plain(name: &str) -> bool {
    name.len() <= MAX_NAME
        && name.split_once(" /").is_some_and(|(method, path)| {
            !method.is_empty()
                && method.bytes().all(|byte| byte.is_ascii_uppercase())
                && path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-~".contains(&byte))
        })
}
