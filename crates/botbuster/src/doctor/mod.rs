//! `botbuster doctor`: one line for each part of a set-up, with the cure for what fails. It changes no ban.

mod certificates;
mod enforcers;
mod logs;
mod running;
pub mod site;

use std::io::Write;
use std::path::Path;

use anyhow::Result;

use crate::config::Config;
use crate::engine::crawlers;
use crate::fleet::{self, Fleet};
use crate::text::printable;

pub enum Finding {
    Ok(String),
    /// It may be meant, or it cannot be checked from here.
    Doubt(String),
    Fault(String),
}

impl From<Result<String>> for Finding {
    fn from(result: Result<String>) -> Self {
        result.map_or_else(|error| Self::Fault(format!("{error:#}")), Self::Ok)
    }
}

#[derive(Default)]
pub struct Report {
    pub faults: u64,
    /// One of the set-ups that were checked is a proxy.
    pub has_proxy: bool,
}

impl Report {
    pub fn add(&mut self, part: &str, finding: impl Into<Finding>) {
        let (mark, text) = match finding.into() {
            Finding::Ok(text) => ("ok", text),
            Finding::Doubt(text) => ("check", text),
            Finding::Fault(text) => {
                self.faults += 1;
                ("FAIL", text)
            }
        };
        let text = printable(&text.split_whitespace().collect::<Vec<_>>().join(" "));
        _ = writeln!(std::io::stdout(), "{mark:6}{part:10}{text}");
    }
}

/// Checks `config`, which is from the file at `path` or else from flags.
pub fn check(config: Result<Config>, path: Option<&Path>, report: &mut Report) -> Result<()> {
    let config = match config {
        Ok(config) => config,
        Err(error) => {
            report.add("config", Err(error));
            return Ok(());
        }
    };
    let source = path.map_or("the flags are".into(), |path| format!("{} is", path.display()));
    report.add("config", Finding::Ok(format!("{source} valid")));
    report.has_proxy |= config.proxy.is_some();
    let is_running = running::check_state(&config, report);
    let is_proxied = logs::check(&config, report)?;
    enforcers::check(&config, is_proxied, report);
    running::check_listeners(&config, is_running, report)?;
    certificates::check(&config, report)?;
    if let Some(webhook) = config.webhook() {
        let sent = webhook.test().map(|()| "it took a test message".into());
        report.add("webhook", sent.map_err(|error| anyhow::anyhow!("{error:#}. Check webhook.url")));
    }
    for source in config.crawlers()? {
        let found = crawlers::probe(&source).map(|holds| format!("{} has {holds}", source.url));
        report.add("crawler", found.map_err(|error| error.context(source.url)));
    }
    if let Some(fleet) = &config.fleet {
        check_fleet(fleet, report);
    }
    Ok(())
}

fn check_fleet(fleet: &Fleet, report: &mut Report) {
    let view = match fleet::probe(fleet) {
        Ok(view) => view,
        Err(error) => return report.add("NATS", Err(error)),
    };
    report.add("NATS", Finding::Ok("it takes this node, and has the fleet's stream and buckets".into()));
    for node in &view.nodes {
        let partitions =
            if node.says.is_worker { format!(", partitions {:?}", node.partitions) } else { String::new() };
        let (name, state, lag_s) = (&node.says.name, node.state(), node.says.lag_s);
        let text = format!("{name} is {state}: heard {:.0} s ago, lag {lag_s:.0} s{partitions}", node.silent_s);
        report.add(node.role(), if node.is_alive() { Finding::Ok(text) } else { Finding::Doubt(text) });
    }
    view.warnings().into_iter().for_each(|warning| report.add("fleet", Finding::Doubt(warning)));
    view.problem().into_iter().for_each(|problem| report.add("fleet", Finding::Fault(problem)));
}
