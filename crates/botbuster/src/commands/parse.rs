//! `botbuster parse`: shows what was understood.

use std::borrow::Cow;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::Result;
use jiff::Timestamp;
use tracing::warn;

use crate::input;
use crate::options::InputFlags;
use crate::text::{counted, json};

#[derive(clap::Args)]
pub struct Args {
    /// Access logs, plain or compressed, in any order; - is standard input
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
    #[command(flatten)]
    input: InputFlags,
}

#[derive(serde::Serialize)]
struct Parsed<'a> {
    time: String,
    client: String,
    method: Cow<'a, str>,
    target: Cow<'a, str>,
    host: Option<Cow<'a, str>>,
    status: Option<u16>,
    agent: Option<Cow<'a, str>>,
    /// In seconds.
    response_time: Option<f64>,
    referer: Option<Cow<'a, str>>,
    protocol: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ja4: Option<Cow<'a, str>>,
}

pub fn run(args: &Args) -> Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, std::io::stdout().lock());
    let mut not_utf8 = 0;
    let reading = input::read(&args.logs, &args.input.options()?, |request| {
        not_utf8 += u64::from([request.method, request.target].iter().any(|text| str::from_utf8(text).is_err()));
        let given = |text| Some(String::from_utf8_lossy(text)).filter(|text| !text.is_empty());
        let parsed = Parsed {
            time: Timestamp::from_microsecond(request.micros).unwrap_or(Timestamp::MAX).to_string(),
            client: request.client.to_string(),
            method: String::from_utf8_lossy(request.method),
            target: String::from_utf8_lossy(request.target),
            host: given(request.host),
            status: Some(request.status).filter(|&status| status > 0),
            agent: given(request.agent),
            response_time: request.response_seconds(),
            referer: given(request.referer),
            protocol: given(request.protocol),
            ja4: given(request.ja4),
        };
        Ok(writeln!(out, "{}", json(&parsed))?)
    })?;
    out.flush()?;
    if not_utf8 > 0 {
        warn!("bytes that are not UTF-8 are shown as \u{fffd}, in {}", counted(not_utf8, "request"));
    }
    reading.check()?;
    if reading.requests == 0 {
        warn!("the log has no requests");
    }
    Ok(())
}
