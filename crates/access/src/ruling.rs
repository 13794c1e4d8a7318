//! What is done with a request, and why. Pages, metrics, the access log and `explain` all read this.

use std::fmt;

/// The governor ranks an admitted request by this, when the application has no room for everyone.
pub use botbuster_core::governor::Standing as Priority;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ruling {
    pub decision: Decision,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Decision {
    /// Pass it on to the application.
    Admit(Priority),
    /// Ask the browser to solve a puzzle first.
    Challenge,
    /// Refuse it with 403.
    Deny,
    /// Refuse it with 429, since its budget is spent.
    Limit,
    /// Refuse it with 503, since the application has no room. Only the governor decides this.
    Shed,
    /// Let its address in without a solved challenge, and send it back to the page that it came from.
    Waive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// Nothing speaks for or against the request.
    Ordinary,
    Allowlist,
    HealthCheck,
    SearchEngine,
    Pardon,
    OpenPath,
    Ban(Ban),
    Rule(u32),
    Suspect,
    /// It asked to be let in without solving its challenge.
    Waiver,
    /// Nothing spoke against it, but the application had no room.
    Strain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ban {
    /// Seconds since 1970.
    pub until: i64,
    pub cause: BanCause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BanCause {
    Flood,
    IgnoredChallenges,
    Operator,
}

impl Decision {
    pub fn because(self, reason: Reason) -> Ruling {
        Ruling { decision: self, reason }
    }

    /// As metrics and the access log give it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Admit(_) => "admit",
            Self::Challenge => "challenge",
            Self::Deny => "deny",
            Self::Limit => "limit",
            Self::Shed => "shed",
            Self::Waive => "waive",
        }
    }
}

impl Reason {
    /// As metrics give it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ordinary => "ordinary",
            Self::Allowlist => "allowlist",
            Self::HealthCheck => "health_check",
            Self::SearchEngine => "search_engine",
            Self::Pardon => "pardon",
            Self::OpenPath => "open_path",
            Self::Ban(_) => "ban",
            Self::Rule(_) => "rule",
            Self::Suspect => "suspect",
            Self::Waiver => "waiver",
            Self::Strain => "strain",
        }
    }
}

/// As the access log gives it: its name, with the number of a rule.
impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rule(id) => write!(f, "rule_{id}"),
            _ => f.write_str(self.name()),
        }
    }
}

impl Ruling {
    pub fn is_admitted(self) -> bool {
        matches!(self.decision, Decision::Admit(_))
    }

    /// The ruling on an admitted request that the governor then turns away with `decision`. One that was sent to the
    /// back of the queue keeps the reason that sent it there.
    pub fn overruled(self, decision: Decision) -> Self {
        let was_at_the_back = matches!(self.decision, Decision::Admit(Priority::Matched | Priority::Suspect));
        decision.because(if was_at_the_back { self.reason } else { Reason::Strain })
    }
}
