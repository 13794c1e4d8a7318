//! `botbuster scan`.

mod args;
mod census;
mod ledger;
mod paper;
mod period;
mod records;
mod report;
mod summary;

use std::io::{BufWriter, Write};

use anyhow::{Context, Result};
use botbuster_core::detector::{self, Decision, Detector, Doubt, Swarm};

use crate::incident::{Incident, Series};
use crate::input::{self, Reading};
use crate::limits::Limit;
use crate::lists::Output;
use crate::shield::Shield;
use crate::text::warn;
pub use args::Args;
use args::{Method, Server};
use census::Census;
use ledger::Ledger;
pub use period::Period;
use records::Record;
use report::Notebook;

/// Everything that a scan learned.
pub struct Findings {
    reading: Reading,
    census: Census,
    ledger: Ledger,
    /// Largest first.
    incidents: Vec<Incident>,
    traffic: Series,
    doubt: Option<Doubt>,
    swarm: Option<Swarm>,
    /// The first and last second of the log.
    span: Option<(i64, i64)>,
    shed: u64,
    /// The largest set that the published algorithm found in one window.
    largest_set: Option<paper::Set>,
}

pub fn run(args: &Args) -> Result<()> {
    args.check()?;
    let mut out = BufWriter::with_capacity(1 << 16, std::io::stdout().lock());
    let mut notebook = args.report.as_ref().map(|_| Notebook::default());
    let findings = find(args, &mut notebook, &mut out)?;
    // Before the summary, whose reader may close the pipe; but its failure must not cost the summary.
    let reported = args.report.as_ref().zip(notebook).map_or(Ok(()), |(path, notebook)| {
        std::fs::write(path, report::render(&findings, &notebook, args)?)
            .with_context(|| format!("cannot write {}", path.display()))
    });
    let limit = findings.swarm.as_ref().map(|swarm| Limit::new(swarm, &findings.traffic));
    match (args.rate_limit.map(|server| (server, limit)), args.output) {
        (Some((Server::Nginx, Some(limit))), _) => limit.write_nginx(&mut out)?,
        (Some((Server::Haproxy, Some(limit))), _) => limit.write_haproxy(&mut out)?,
        (Some((_, None)), _) => warn("no swarm of throwaway addresses was found, so there is nothing to limit"),
        (None, Output::Summary) => summary::write(&findings, args, &mut out)?,
        (None, output) => {
            if let Some(format) = output.list_format() {
                format.write(findings.ledger.clients(), &mut out)?;
            }
            if findings.census.requests == 0 {
                warn("there were no requests to judge");
            }
            summary::notes(&findings, args).iter().for_each(warn);
        }
    }
    out.flush()?;
    reported.and(findings.reading.check())
}

/// Runs the chosen method over the logs. Outputs with a record for each ban are written as it goes.
fn find(args: &Args, notebook: &mut Option<Notebook>, out: &mut impl Write) -> Result<Findings> {
    let options = args.input.options()?;
    let period = args.period.seconds(&options)?;
    let shield = Shield::new(&args.detection.exempt(&options)?);
    let (mut census, mut ledger) = (Census::new(shield.clone()), Ledger::new(shield.clone()));
    let mut records = records::Writer::new(args.output, shield, out)?;
    let mut detector = Detector::new(args.detection.settings());
    let mut windows = (args.method == Method::Paper).then(|| paper::Windows::new(args.epsilon(), args.window()));

    // `None` means that the log has ended.
    let mut step = |requests: Option<Vec<detector::Request<'_>>>| -> Result<()> {
        for request in requests.iter().flatten() {
            census.count(request);
            notebook.iter_mut().for_each(|notebook| notebook.note_request(request));
        }
        let mut bans: Vec<Record> = Vec::new();
        match (&mut windows, requests) {
            (Some(windows), Some(requests)) => requests
                .into_iter()
                .try_for_each(|request| windows.step(Some(request)).map(|some| bans.extend(some)))?,
            (Some(windows), None) => bans = windows.step(None)?,
            (None, Some(requests)) => detector.observe_all(requests),
            (None, None) => detector.finish(),
        }
        for decision in detector.take_decisions() {
            records.write_event(&decision)?;
            if let Decision::Ban(ban) = &decision {
                bans.push(ban.into());
            }
        }
        for ban in bans {
            if ledger.admit(&ban.client, ban.group) {
                records.write(&ban)?;
                notebook.iter_mut().for_each(|notebook| notebook.note_ban(&ban));
            }
        }
        Ok(())
    };
    let reading = input::read_handfuls(&args.logs, &options, |requests| {
        let mut within = Vec::with_capacity(requests.len());
        let prefix = args.detection.ipv6_prefix();
        within.extend(
            requests
                .iter()
                .filter(|request| period.contains(&request.seconds()))
                .map(|request| input::for_detector(request, prefix)),
        );
        step(Some(within))
    })?;
    reading.check_any()?;
    step(None)?;

    let mut incidents: Vec<Incident> = detector.botnets().iter().map(Incident::from).collect();
    incidents.sort_by_key(|incident| std::cmp::Reverse(incident.clients));
    Ok(Findings {
        reading,
        span: census.span(),
        census,
        ledger,
        incidents,
        traffic: Series::new(detector.traffic(), 0, usize::MAX),
        doubt: detector.doubt().cloned(),
        swarm: detector.swarm(),
        shed: detector.shed(),
        largest_set: windows.and_then(|windows| windows.largest),
    })
}
