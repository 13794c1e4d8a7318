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
use botbuster_core::detector::{Detector, Doubt};
use botbuster_logs::Request;

use crate::incident::{Incident, Series};
use crate::input::{self, Reading};
use crate::lists::Output;
use crate::shield::Shield;
use crate::text::warn;
pub use args::Args;
use args::Method;
use census::Census;
use ledger::Ledger;
pub use period::Period;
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
    match args.output {
        Output::Summary => summary::write(&findings, args, &mut out)?,
        output => {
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
    let (mut census, mut ledger) = (Census::new(shield.clone()), Ledger::new(shield));
    let mut records = records::Writer::new(args.output, out)?;
    let mut detector = Detector::new(args.detection.settings());
    let mut windows = (args.method == Method::Paper).then(|| paper::Windows::new(args.epsilon(), args.window()));

    let mut step = |request: Option<Request<'_>>| -> Result<()> {
        let request = request.map(|request| input::for_detector(&request, args.detection.ipv6_prefix()));
        if let Some(request) = &request {
            census.count(request);
            notebook.iter_mut().for_each(|notebook| notebook.note_request(request));
        }
        match (&mut windows, request) {
            (Some(windows), request) => {
                for record in windows.step(request)?.iter().filter(|ban| ledger.admit(&ban.client, ban.group)) {
                    records.write(record)?;
                }
                return Ok(());
            }
            (None, Some(request)) => detector.observe(request),
            (None, None) => detector.finish(),
        }
        for ban in detector.take_bans().iter().filter(|ban| ledger.admit(&ban.client, ban.botnet)) {
            let record = ban.into();
            records.write(&record)?;
            notebook.iter_mut().for_each(|notebook| notebook.note_ban(&record));
        }
        Ok(())
    };
    let within = |request: &Request<'_>| period.contains(&request.seconds());
    let reading =
        input::read(&args.logs, &options, |request| if within(&request) { step(Some(request)) } else { Ok(()) })?;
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
        shed: detector.shed(),
        largest_set: windows.and_then(|windows| windows.largest),
    })
}
