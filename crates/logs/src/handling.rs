//! What botbuster's proxy or gate did with a request. The proxy's access log says so at the end of each line.

use std::fmt;

/// Each request ends in exactly one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Served,
    Cached,
    Challenged,
    Refused,
    Failed,
}

impl Outcome {
    pub const ALL: [Self; 5] = [Self::Served, Self::Cached, Self::Challenged, Self::Refused, Self::Failed];

    /// As the access log, the metrics and the API give it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Served => "served",
            Self::Cached => "cached",
            Self::Challenged => "challenged",
            Self::Refused => "refused",
            Self::Failed => "failed",
        }
    }

    /// That of a request which the application was given, and which ended after so many `seconds`.
    pub fn of_application(status: u16, seconds: Option<f64>) -> Self {
        /// A client that hangs up sooner than this was not kept waiting.
        const IMPATIENT_S: f64 = 1.0;
        match status {
            // nginx logs 499 for a client that left before its response.
            499 if seconds.is_some_and(|seconds| seconds < IMPATIENT_S) => Self::Served,
            499.. => Self::Failed,
            _ => Self::Served,
        }
    }

    /// The best guess from a web server's line alone. `None` if it has no status.
    pub fn of_status(status: u16, seconds: Option<f64>) -> Option<Self> {
        match status {
            0 => None,
            403 | 429 | 444 => Some(Self::Refused),
            // A rate limit refuses with this status too, and then the application has spent no time.
            503 if seconds.is_none_or(|seconds| seconds == 0.0) => Some(Self::Refused),
            _ => Some(Self::of_application(status, seconds)),
        }
    }
}

/// Whose request it was taken for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Group {
    EarlierVisitors,
    #[default]
    Newcomers,
    /// A rule of the operator's that denies or limits everyone refused it. That hits visitors as much as bots.
    RuledOut,
    /// Any other of the operator's rules held it, as it was meant to.
    UnderOwnRules,
    /// Its client was banned or a suspect, a rule of the detector held it, or it was malformed.
    Unwanted,
}

impl Group {
    pub const ALL: [Self; 5] =
        [Self::EarlierVisitors, Self::Newcomers, Self::RuledOut, Self::UnderOwnRules, Self::Unwanted];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handling {
    pub outcome: Outcome,
    /// It showed a solved challenge.
    pub has_pass: bool,
    /// It repeats a request that we have refused, so it says nothing against its client.
    pub is_retry: bool,
    /// The application had more requests at the time than it could work on.
    pub met_strain: bool,
    /// These two are known only to the process that handled it, and are in no log.
    pub group: Group,
    /// The number of the application whose governor it came to, and whether that knew its sender.
    pub governed: Option<(u16, bool)>,
}

/// The names of the notes in a log, in the order of [`Handling::notes`].
const NOTES: [&str; 3] = ["pass", "retry", "strain"];
/// What follows the agent on a line of the proxy's log.
const LABELS: [&str; 7] = ["rt=", "urt=", "decision=", "reason=", "cache=", "outcome=", "notes="];

impl Handling {
    pub fn new(outcome: Outcome) -> Self {
        let (has_pass, is_retry, met_strain, group, governed) = Default::default();
        Self { outcome, has_pass, is_retry, met_strain, group, governed }
    }

    fn notes(self) -> [bool; NOTES.len()] {
        [self.has_pass, self.is_retry, self.met_strain]
    }

    /// Reads what follows the agent. It must be the proxy's from end to end, so that no header in another server's
    /// log can pass for it. Also gives whether the line has the application's time.
    pub(crate) fn in_tail(tail: &[u8]) -> Option<(Self, bool)> {
        let tail = tail.strip_prefix(b" ").filter(|tail| tail.starts_with(LABELS[0].as_bytes()))?;
        let mut words = tail.trim_ascii_end().split(|&byte| byte == b' ');
        let values = LABELS.map(|label| words.next()?.strip_prefix(label.as_bytes()));
        let [Some(_), Some(time), Some(_), Some(_), Some(_), Some(outcome), Some(notes)] = values else { return None };
        let outcome = Outcome::ALL.into_iter().find(|one| one.name().as_bytes() == outcome)?;
        let [has_pass, is_retry, met_strain] =
            NOTES.map(|note| notes.split(|&byte| byte == b',').any(|word| word == note.as_bytes()));
        Some((Self { has_pass, is_retry, met_strain, ..Self::new(outcome) }, time != b"\"-\""))
    }
}

/// As it ends a line of the access log.
impl fmt::Display for Handling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut notes = NOTES.iter().zip(self.notes()).filter(|&(_, holds)| holds).map(|(name, _)| name);
        write!(f, "outcome={} notes={}", self.outcome.name(), notes.next().unwrap_or(&"-"))?;
        notes.try_for_each(|note| write!(f, ",{note}"))
    }
}

#[test]
fn what_is_written_is_read_back_and_a_header_in_another_log_is_not() {
    for (outcome, notes) in Outcome::ALL.into_iter().flat_map(|outcome| (0..8).map(move |notes| (outcome, notes))) {
        let [has_pass, is_retry, met_strain] = [1, 2, 4].map(|bit| notes & bit > 0);
        let handling = Handling { has_pass, is_retry, met_strain, ..Handling::new(outcome) };
        let tail = format!(r#" rt=0.5 urt="-" decision=shed reason=strain cache=- {handling}"#);
        assert_eq!(Handling::in_tail(tail.as_bytes()), Some((handling, false)));
        assert_eq!(Handling::in_tail(format!(r#" rt=0.5 urt="0.5" "{tail}""#).as_bytes()), None);
    }
}
