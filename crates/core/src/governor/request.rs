//! What goes into the governor, and what comes out.

use crate::Client;

/// A request that has just come, and that the application has not seen.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request<'a> {
    /// Who sent it.
    pub client: Client,
    /// Such as `GET`.
    pub method: &'a [u8],
    /// The path and the query.
    pub target: &'a [u8],
    /// A person is opening a page, and so can be shown a challenge.
    pub is_page: bool,
    /// Its sender has passed a challenge.
    pub has_pass: bool,
    /// Its body is still coming, so the application's time for it may be the client's. Ask again before the last of it
    /// is sent, with this set to `false`.
    pub is_upload: bool,
    /// It claims to be a browser, and something speaks against that. It goes last, unless its sender came before, has a
    /// pass or has logged in.
    pub is_disguised: bool,
    /// What shows who its sender is, at any address.
    pub credential: Option<Credential>,
    /// What is known of it from elsewhere.
    pub standing: Standing,
    /// The seconds after which it must have its decision.
    pub longest_wait: f64,
}

impl<'a> Request<'a> {
    /// An ordinary request that is no page, has no pass, and can wait.
    pub fn new(client: Client, method: &'a [u8], target: &'a [u8]) -> Self {
        let (standing, longest_wait) = (Standing::Ordinary, f64::INFINITY);
        Self {
            client,
            method,
            target,
            is_page: false,
            has_pass: false,
            is_upload: false,
            is_disguised: false,
            credential: None,
            standing,
            longest_wait,
        }
    }

    /// Whether it carries something that its sender would lose.
    pub(super) fn is_form(&self) -> bool {
        !matches!(self.method, b"GET" | b"HEAD" | b"OPTIONS")
    }
}

/// A keyed hash of a secret that only one visitor has, and that is known not to be made up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Credential {
    /// The session or token of someone who has logged in. It goes before anonymous newcomers, and has a share of its own.
    Login(u64),
    /// A pass or another token. It has the standing and the share of the address that first showed it.
    Token(u64),
}

/// What the caller knows of a request. The governor knows nothing of detectors or allowlists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Standing {
    /// Nothing.
    Ordinary,
    /// It never waits: an allowed address, or a health check.
    Exempt,
    /// It comes from a verified search engine. These keep a share.
    SearchEngine,
    /// It is for a path that must stay open, such as `/robots.txt`. These keep a share.
    OpenPath,
    /// A rule matches it, which may match visitors too.
    Matched,
    /// Its sender is a suspect.
    Suspect,
}

/// Names a request from its arrival to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub(super) u64);

/// What is to be done with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Send it to the application, and call [`Governor::finish`](super::Governor::finish) when that is done with it.
    Admit,
    /// Hold it. One of the others will come from [`Governor::take_decisions`](super::Governor::take_decisions).
    Wait,
    /// There is no room, but with a pass it would go further ahead.
    Challenge,
    /// There is no room.
    Shed,
}

/// No response takes a day, so a longer time is a fault of whoever measured it.
pub(super) const LONGEST_S: f64 = 86_400.0;

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Outcome {
    /// The application answered, and took so many seconds.
    Answered(f64),
    /// It gave up or gave no response, as with a status of 502 to 504, after so many seconds.
    Failed(f64),
    /// It answered with an error of its own, such as a status of 500, which says nothing of its load.
    Error,
    /// Its client left or is slow, and the application may well work on. It keeps its place for its usual time.
    Abandoned,
    /// The application no longer has it, and its time says nothing: it was never sent, or became a stream.
    Unknown,
}
