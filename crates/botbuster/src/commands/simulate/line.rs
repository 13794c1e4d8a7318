//! Simulated log lines.

use std::fmt::Display;
use std::io::{self, Write};

use botbuster_core::Client;

use crate::text::timestamp;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Message {
    pub method: Vec<u8>,
    pub target: Vec<u8>,
    pub status: u16,
}

impl Message {
    pub fn get(target: String) -> Self {
        Self { method: b"GET".into(), target: target.into(), status: 200 }
    }

    pub fn bust_cache(&mut self, nonce: u64) {
        let mark = if self.target.contains(&b'?') { '&' } else { '?' };
        self.target.extend(format!("{mark}r={nonce:x}").bytes());
    }
}

pub struct Line {
    pub time: i64,
    pub client: Client,
    pub message: Message,
    pub agent: Box<[u8]>,
}

pub struct Writer<W> {
    out: W,
    json: bool,
    /// The time of the last line, and its text.
    time: i64,
    stamp: String,
    lines: u64,
}

impl<W: Write> Writer<W> {
    pub fn new(out: W, json: bool) -> Self {
        Self { out, json, time: i64::MIN, stamp: String::new(), lines: 0 }
    }

    pub fn write(&mut self, time: i64, client: &impl Display, message: &Message, agent: &[u8]) -> io::Result<()> {
        if self.time != time {
            let format = if self.json { "%FT%T+00:00" } else { "%d/%b/%Y:%T +0000" };
            (self.time, self.stamp) = (time, timestamp(time).strftime(format).to_string());
        }
        self.lines += 1;
        let (stamp, status) = (&self.stamp, message.status);
        if self.json {
            write!(self.out, r#"{{"time":"{stamp}","remote_addr":"{client}","request":""#)?;
        } else {
            write!(self.out, "{client} - - [{stamp}] \"")?;
        }
        [&message.method[..], b" ", &message.target].iter().try_for_each(|part| self.escaped(part))?;
        if self.json {
            write!(
                self.out,
                r#" HTTP/1.1","status":{status},"body_bytes_sent":4096,"http_referer":"","http_user_agent":""#
            )?;
        } else {
            write!(self.out, r#" HTTP/1.1" {status} 4096 "-" ""#)?;
        }
        self.escaped(agent)?;
        self.out.write_all(if self.json { b"\"}\n" } else { b"\"\n" })
    }

    /// Returns how many lines were written.
    pub fn finish(mut self) -> io::Result<u64> {
        self.out.flush().map(|()| self.lines)
    }

    fn escaped(&mut self, text: &[u8]) -> io::Result<()> {
        let special = |byte: &u8| !(b' '..=b'~').contains(byte) || matches!(byte, b'"' | b'\\');
        for run in text.split_inclusive(special) {
            match run.split_last() {
                Some((byte, plain)) if special(byte) => {
                    self.out.write_all(plain)?;
                    write!(self.out, "{}{byte:02X}", if self.json { "\\u00" } else { "\\x" })?;
                }
                _ => self.out.write_all(run)?,
            }
        }
        Ok(())
    }
}
