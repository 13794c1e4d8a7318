use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use crate::commands::flags::{DetectorFlags, InputFlags, Output, Period, PortFlags};
use crate::render::block_list::ListFormat;
use crate::render::rate_limit::Server;

#[derive(clap::Args)]
pub struct Args {
    /// Access logs, plain or compressed, in any order; - is standard input
    #[arg(required = true, value_name = "LOG")]
    pub logs: Vec<PathBuf>,
    /// What to write to standard output
    #[arg(short, long, value_enum, default_value_t = Output::Summary, value_name = "FORMAT")]
    pub output: Output,
    /// Write the suspects and rules as rate limits for this server, in place of --output
    #[arg(long, value_enum, value_name = "SERVER", conflicts_with = "output")]
    pub rate_limit: Option<Server>,
    /// With --rate-limit: also limit the scrapers whose rules would hold only while the site is strained
    #[arg(long, requires = "rate_limit")]
    pub adopt: bool,
    /// With a block list or --rate-limit: fail, and write nothing, if there is nothing to ban or to limit
    #[arg(long)]
    pub refuse_empty: bool,
    /// Also write the findings as one HTML page, which loads nothing from elsewhere
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// Try the rules of this config on the logs, in place of the summary. Of its other settings only the allowlist counts
    #[cfg(feature = "full")]
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["output", "rate_limit", "report"])]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub ports: PortFlags,
    #[command(flatten)]
    pub period: Period,
    #[command(flatten)]
    pub input: InputFlags,
    #[command(flatten)]
    pub detection: DetectorFlags,
    /// How to find botnets
    #[arg(long, value_enum, default_value_t = Method::Default, help_heading = "The published algorithm")]
    pub method: Method,
    /// With --method paper: the threshold's place between one dictionary (0) and none shared (1) [default: 0.2]
    #[arg(long, help_heading = "The published algorithm")]
    epsilon: Option<f64>,
    /// With --method paper: the length of a window [default: 120]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    #[arg(help_heading = "The published algorithm")]
    window: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Method {
    /// The detector that is safe on real sites
    Default,
    /// BotBuster exactly as published. It bans real visitors on sites with shared assets: for study only
    Paper,
}

impl Args {
    pub fn epsilon(&self) -> f64 {
        self.epsilon.unwrap_or(0.2)
    }

    pub fn window(&self) -> i64 {
        self.window.unwrap_or(120).into()
    }

    pub fn check(&self) -> Result<()> {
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
