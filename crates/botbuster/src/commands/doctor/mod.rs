//! `botbuster doctor`: one line for each part of a set-up, with the cure for what fails. It changes no ban.

mod enforcers;
mod logs;
pub mod processes;
mod running;
mod site;

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::watch;
use crate::fleet::{self, Fleet};
use crate::state::Role;
use crate::text::{counted, printable};
use processes::Process;

const PACKAGED_CONFIG: &str = "/etc/botbuster/botbuster.toml";

enum Finding {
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
struct Report {
    faults: u64,
}

impl Report {
    fn add(&mut self, part: &str, finding: impl Into<Finding>) {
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

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Also ask your real site at this URL, to see that its server asks the gate
    #[arg(long, value_name = "URL")]
    site: Option<String>,
    #[command(flatten)]
    watch: watch::Args,
}

pub fn run(Args { site, watch: mut args }: Args) -> Result<()> {
    watch::choose_tls();
    let mut report = Report::default();
    let running = if args.names_nothing() { processes::running() } else { Vec::new() };
    for Process { id, folder, args } in &running {
        // Its paths are from its own folder.
        let entered = std::env::set_current_dir(folder).with_context(|| format!("cannot enter {}", folder.display()));
        report.add("process", entered.map(|()| format!("{id} is running, and its own flags are checked")));
        check(args, &mut report)?;
    }
    if running.is_empty() {
        if args.config.is_none() && args.logs.is_empty() && Path::new(PACKAGED_CONFIG).exists() {
            args.config = Some(PACKAGED_CONFIG.into());
        }
        check(&args, &mut report)?;
    }
    if let Some(url) = site {
        report.add("site", site::check(&url));
    }
    ensure!(report.faults == 0, "{} failed", counted(report.faults, "check"));
    Ok(())
}

fn check(args: &watch::Args, report: &mut Report) -> Result<()> {
    // A fleet's node with logs is a shipper, and a config with only `[proxy]` is a proxy's.
    let others = || args.setup(Role::Ship).or_else(|_| args.clone().for_proxy().setup(Role::Watch));
    match args.setup(Role::Watch).or_else(|as_watch| others().map_err(|_| as_watch)).map(|setup| setup.config) {
        Err(error) => report.add("config", Err(error)),
        Ok(config) => {
            let source = args.config.as_ref().map_or("the flags are".into(), |path| format!("{} is", path.display()));
            report.add("config", Finding::Ok(format!("{source} valid")));
            let is_running = running::check_state(&config, report);
            let is_proxied = logs::check(&config, report)?;
            enforcers::check(&config, is_proxied, report);
            running::check_listeners(&config, is_running, report)?;
            if let Some(webhook) = config.webhook() {
                let sent = webhook.test().map(|()| "it took a test message".into());
                report.add("webhook", sent.map_err(|error| anyhow::anyhow!("{error:#}. Check webhook.url")));
            }
            if let Some(fleet) = &config.fleet {
                check_fleet(fleet, report);
            }
        }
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
