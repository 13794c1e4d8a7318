//! The outputs that are written as the scan goes: events, or a record for each ban as JSON lines or CSV.

use std::io::{self, Write};

use botbuster_access::Exemptions;
use botbuster_core::Client;
use botbuster_core::detector::{Ban, Decision};

use crate::options::Output;
use crate::render::events;
use crate::text::timestamp;

pub struct Record {
    pub client: Client,
    pub at: i64,
    pub group: u32,
    /// The published algorithm has none.
    pub evidence: Option<Weight>,
    pub requests: u64,
    pub first_seen: i64,
}

/// The evidence against a client, and how much a ban needed.
#[derive(Clone, Copy)]
pub struct Weight {
    pub total: f32,
    pub threshold: f32,
}

impl From<&Ban> for Record {
    fn from(ban: &Ban) -> Self {
        let &Ban { at, botnet: group, evidence, threshold, requests, first_seen, .. } = ban;
        let (client, evidence) = (ban.client.clone(), Some(Weight { total: evidence, threshold }));
        Self { client, at, group, evidence, requests: requests.into(), first_seen }
    }
}

pub struct Writer<W> {
    output: Output,
    exemptions: Exemptions,
    out: W,
}

impl<W: Write> Writer<W> {
    pub fn new(output: Output, exemptions: Exemptions, mut out: W) -> io::Result<Self> {
        if output == Output::Csv {
            writeln!(out, "client,at,group,evidence,threshold,requests,first_seen")?;
        }
        Ok(Self { output, exemptions, out })
    }

    pub fn write_event(&mut self, decision: &Decision) -> io::Result<()> {
        if self.output == Output::Events { events::write(decision, &self.exemptions, &mut self.out) } else { Ok(()) }
    }

    /// No field needs quoting: a client is an address, or a host name that begins with a letter or
    /// digit and holds nothing but those, dots, hyphens and underscores.
    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        let missing = match self.output {
            Output::Jsonl => "null",
            Output::Csv => "",
            Output::Events if record.evidence.is_none() => {
                return events::write_paper_ban(
                    &record.client,
                    record.at,
                    record.group,
                    record.requests,
                    &mut self.out,
                );
            }
            _ => return Ok(()),
        };
        let Record { client, group, requests, .. } = record;
        let (at, first_seen) = (timestamp(record.at), timestamp(record.first_seen));
        let (evidence, threshold) = match record.evidence {
            Some(Weight { total, threshold }) => (format!("{total:.2}"), format!("{threshold:.2}")),
            None => (missing.into(), missing.into()),
        };
        if self.output == Output::Csv {
            return writeln!(self.out, "{client},{at},{group},{evidence},{threshold},{requests},{first_seen}");
        }
        write!(self.out, r#"{{"client":"{client}","at":"{at}","group":{group},"evidence":{evidence},"#)?;
        writeln!(self.out, r#""threshold":{threshold},"requests":{requests},"first_seen":"{first_seen}"}}"#)
    }
}
