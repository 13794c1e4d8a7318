//! Counts of the lines that were read and skipped.

use std::sync::Arc;

use crate::fields::Reason;

/// A tally of many files keeps no more warnings.
const MAX_WARNINGS: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub lines: u64,
    pub requests: u64,
    pub skipped: u64,
    /// The line number, and why.
    pub first_skipped: Option<(u64, Reason)>,
    /// Why no format was found, with the line and the flag to try. It holds a client's text.
    pub refusal: Option<Arc<str>>,
    /// What was inferred of the format, or is in doubt about it.
    pub understood: Option<Arc<str>>,
    /// What may have been misread, though no line was skipped for it.
    pub warnings: Vec<String>,
    /// Requests whose address is masked.
    pub masked: u64,
    /// Requests whose client came from X-Forwarded-For, since the format has no peer.
    pub without_peer: u64,
    /// Requests whose X-Forwarded-For was ignored, since their peer is not trusted.
    pub untrusted_forwards: u64,
    /// Syslog datagrams that the kernel dropped, and that so never became lines.
    pub dropped_datagrams: u64,
    /// Requests whose client was named by a trusted proxy.
    pub trusted_forwards: u64,
}

impl Tally {
    /// Adds the tally of the lines that follow.
    pub fn extend(&mut self, next: &Self) {
        self.first_skipped = self.first_skipped.or(next.first_skipped.map(|(line, why)| (self.lines + line, why)));
        self.refusal = self.refusal.take().or_else(|| next.refusal.clone());
        self.understood = self.understood.take().or_else(|| next.understood.clone());
        self.warnings.extend(next.warnings.iter().take(MAX_WARNINGS.saturating_sub(self.warnings.len())).cloned());
        self.masked += next.masked;
        self.lines += next.lines;
        self.requests += next.requests;
        self.skipped += next.skipped;
        self.trusted_forwards += next.trusted_forwards;
        self.without_peer += next.without_peer;
        self.untrusted_forwards += next.untrusted_forwards;
        self.dropped_datagrams += next.dropped_datagrams;
    }

    pub(crate) fn count(&mut self, outcome: Result<(), Reason>) {
        self.lines += 1;
        if let Err(reason) = outcome {
            self.skipped += 1;
            self.first_skipped.get_or_insert((self.lines, reason));
        }
    }
}
