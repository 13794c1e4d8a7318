//! `botbuster scan`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args as _, ValueEnum};

use super::rerun::rerun;
use crate::options::{DetectorFlags, InputFlags, Output, Period, PortFlags};
use crate::render::block_list::ListFormat;
use crate::render::rate_limit::Server;
use crate::scan::{self, Scan};

#[derive(clap::Args)]
pub struct Args {
    /// Access logs, plain or compressed, in any order; - is standard input
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// What to write to standard output
    #[arg(short, long, value_enum, default_value_t = Output::Summary, value_name = "FORMAT")]
    output: Output,
    /// Write the suspects and rules as rate limits for this server, in place of --output
    #[arg(long, value_enum, value_name = "SERVER", conflicts_with = "output")]
    rate_limit: Option<Server>,
    /// With --rate-limit: also limit the scrapers whose rules would hold only while the site is strained
    #[arg(long, requires = "rate_limit")]
    adopt: bool,
    /// With a block list or --rate-limit: fail, and write nothing, if there is nothing to ban or to limit
    #[arg(long)]
    refuse_empty: bool,
    /// Also write the findings as one HTML page, which loads nothing from elsewhere
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Try the rules of this config on the logs, in place of the summary. Of its other settings only the allowlist counts
    #[cfg(feature = "full")]
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["output", "rate_limit", "report"])]
    config: Option<PathBuf>,
    #[command(flatten)]
    ports: PortFlags,
    #[command(flatten)]
    period: Period,
    #[command(flatten)]
    input: InputFlags,
    #[command(flatten)]
    detection: DetectorFlags,
    /// How to find botnets
    #[arg(long, value_enum, default_value_t = Method::Default, help_heading = "The published algorithm")]
    method: Method,
    /// With --method paper: the threshold's place between one dictionary (0) and none shared (1) [default: 0.2]
    #[arg(long, help_heading = "The published algorithm")]
    epsilon: Option<f64>,
    /// With --method paper: the length of a window [default: 120]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    #[arg(help_heading = "The published algorithm")]
    window: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Method {
    /// The detector that is safe on real sites
    Default,
    /// BotBuster exactly as published. It bans real visitors on sites with shared assets: for study only
    Paper,
}

pub fn run(args: Args) -> Result<()> {
    args.check()?;
    let rerun = rerun(Args::augment_args(clap::Command::new("scan")), &args.logs);
    let paper = (args.method == Method::Paper).then(|| (args.epsilon(), args.window()));
    let Args { logs, output, rate_limit, adopt, refuse_empty, report, ports, period, input, detection, .. } = args;
    let scan = Scan { logs, output, rate_limit, adopt, refuse_empty, report, ports, period, input, detection, paper };
    #[cfg(feature = "full")]
    if let Some(config) = &args.config {
        return scan::try_rules(&scan, config);
    }
    scan::run(&scan, &rerun)
}

impl Args {
    fn epsilon(&self) -> f64 {
        self.epsilon.unwrap_or(0.2)
    }

    fn window(&self) -> i64 {
        self.window.unwrap_or(120).into()
    }

    fn check(&self) -> Result<()> {
        let paper_flags = self.epsilon.is_some() || self.window.is_some();
        ensure!(self.method == Method::Paper || !paper_flags, "--epsilon and --window need --method paper");
        ensure!(self.epsilon() > 0.0 && self.epsilon() < 1.0, "--epsilon must lie strictly between 0 and 1");
        let names_ports = self.output == Output::Summary && self.rate_limit.is_none()
            || self.output.list_format().is_some_and(ListFormat::has_ports)
            || self.report.is_some();
        ensure!(names_ports || !self.ports.are_given(), "--ports needs --output nftables or ipset");
        if let Some(report) = &self.report {
            ensure!(self.method == Method::Default, "--report needs the default method");
            // `scan --report access.log*` must not cost a log.
            let is_page = report.extension().is_some_and(|ending| ending == "html" || ending == "htm");
            let has_content = report.metadata().is_ok_and(|file| file.is_file() && file.len() > 0);
            ensure!(
                !has_content || is_page && !self.logs.contains(report),
                "--report would overwrite {}: name an .html file",
                report.display()
            );
        }
        Ok(())
    }
}
