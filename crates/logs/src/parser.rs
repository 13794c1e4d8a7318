//! Turns the blocks of one file into batches of requests.

use jiff::tz::TimeZone;

use crate::blocks::Block;
use crate::fields::{self, Reason};
use crate::formats::combined::{self, Front};
use crate::time::TimeReader;
use crate::{Batch, Request};

#[derive(Clone, Default)]
pub struct Options {
    pub time_zone: Option<TimeZone>,
}

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub lines: u64,
    pub requests: u64,
    pub skipped: u64,
    /// The line number, and why.
    pub first_skipped: Option<(u64, Reason)>,
}

pub struct Parser {
    time: TimeReader,
    pub tally: Tally,
}

impl Parser {
    pub fn new(options: &Options) -> Self {
        Self { time: TimeReader::new(options.time_zone.clone(), None), tally: Tally::default() }
    }

    pub fn parse(&mut self, block: &Block) -> Vec<Batch> {
        let Block::Lines(bytes) = block else {
            self.tally.lines += 1;
            self.skip("it is longer than 1 MiB");
            return Vec::new();
        };
        let mut batch = Batch::for_bytes(bytes.len());
        for line in bytes.split_inclusive(|&byte| byte == b'\n').map(<[u8]>::trim_ascii) {
            self.tally.lines += 1;
            if let (false, Err(reason)) = (line.is_empty(), self.parse_line(line, &mut batch)) {
                self.skip(reason);
            }
        }
        self.tally.requests += batch.len() as u64;
        vec![batch]
    }

    fn parse_line(&mut self, line: &[u8], batch: &mut Batch) -> Result<(), Reason> {
        let line = combined::parse(line, Front::Client)?;
        let client = line.peer.as_deref().and_then(fields::peer).ok_or("its client is not an address")?;
        let (method, target) = fields::request_line(&line.request);
        let status = str::from_utf8(&line.status).ok().and_then(|status| status.parse().ok()).unwrap_or(0);
        let micros = self.time.read(&line.time, false)?;
        batch.push(&Request { micros, client, method, target, host: b"", agent: fields::present(&line.agent), status });
        Ok(())
    }

    fn skip(&mut self, reason: Reason) {
        self.tally.skipped += 1;
        self.tally.first_skipped.get_or_insert((self.tally.lines, reason));
    }
}
