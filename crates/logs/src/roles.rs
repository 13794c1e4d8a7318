//! What a key, a column or a config variable holds, going by its name.

use std::sync::LazyLock;

use ahash::AHashMap;

use crate::fields::{Fields, Text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Time,
    Date,
    Peer,
    ForwardedFor,
    Request,
    Method,
    Target,
    Query,
    Host,
    Agent,
    Status,
    /// A whole log line inside a wrapper.
    Wrapped,
}

pub const ROLES: usize = Role::Wrapped as usize + 1;

/// In lower case, with only letters, digits and dots. Of two names for one role the earlier wins,
/// so what the server itself saw comes before anything that a header might have filled.
const NAMES: [(Role, &str); ROLES] = [
    (
        Role::Time,
        "startutc edgestarttimestamp timeiso8601 timelocal timestamp time ts msec starttime startlocal datetime \
         timestampms timeutc timestamputc datetimeutc timegenerated eventtime logtime localtime requestdate \
         accesstime edgeendtimestamp createdat epoch",
    ),
    (Role::Date, "date day"),
    (
        Role::Peer,
        "clientaddr request.clientip request.remoteip request.remoteaddr downstreamremoteaddress remoteaddr \
         remoteip remoteaddress cip clientip httprequest.remoteip httprequest.clientip client.ip source.ip \
         client.address source.address network.client.ip req.remoteaddress clientaddress clientipaddress sourceip \
         sourceipaddress srcip ipaddress ipaddr ip remotehost remote client visitorip userip address addr",
    ),
    (
        Role::ForwardedFor,
        "clienthost httpxforwardedfor xforwardedfor csxforwardedfor request.headers.xforwardedfor \
         req.headers.xforwardedfor proxyaddxforwardedfor xforwardfor forwardedfor xff httpcfconnectingip httpxrealip",
    ),
    (Role::Request, "requestline request httprequest req"),
    (
        Role::Method,
        "requestmethod method clientrequestmethod csmethod request.method httpmethod httprequest.requestmethod \
         httprequest.httpmethod http.request.method http.method req.method verb",
    ),
    (
        Role::Target,
        "requestpath requesturi clientrequesturi request.uri url uri requesturl target csuri csuristem path \
         httprequest.requesturl httprequest.uri url.original url.path http.url req.url request.url request.path \
         clientrequestpath xenvoyoriginpath xenvoyoriginalpath urlpath uripath httppath page resource endpoint",
    ),
    (
        Role::Query,
        "csuriquery querystring args query requestquery url.query httprequest.args uriquery clientrequestquery",
    ),
    (
        Role::Host,
        "requesthost clientrequesthost request.host xhostheader cshost httphost vhost authority servername \
         url.domain domain host",
    ),
    (
        Role::Agent,
        "httpuseragent useragent request.headers.useragent clientrequestuseragent csuseragent requestuseragent \
         httprequest.useragent useragent.original req.headers.useragent agent ua",
    ),
    (
        Role::Status,
        "downstreamstatus status edgeresponsestatus scstatus statuscode responsecode responsestatus httpstatus \
         httprequest.status http.response.statuscode res.statuscode response code",
    ),
    (Role::Wrapped, "log message msg textpayload line"),
];

/// A name's role, and its rank among the names for that role. The best is 0.
#[derive(Clone, Copy, Debug)]
pub struct RankedRole {
    pub role: Role,
    pub rank: u8,
}

/// A name in the form of [`NAMES`]. One too long to be there matches nothing.
#[derive(Clone, Copy)]
pub struct Name {
    bytes: [u8; 32],
    length: usize,
}

impl Name {
    pub const EMPTY: Self = Self { bytes: [0; 32], length: 0 };

    pub fn and(mut self, more: &[u8]) -> Self {
        for byte in more.iter().filter(|byte| byte.is_ascii_alphanumeric() || **byte == b'.') {
            if let Some(place) = self.bytes.get_mut(self.length) {
                *place = byte.to_ascii_lowercase();
            }
            self.length += 1;
        }
        self
    }

    pub fn role(&self) -> Option<RankedRole> {
        static TABLE: LazyLock<AHashMap<&[u8], RankedRole>> = LazyLock::new(|| {
            let ranked = |(role, names): (Role, &'static str)| {
                names.split_whitespace().zip(0..).map(move |(name, rank)| (name.as_bytes(), RankedRole { role, rank }))
            };
            NAMES.into_iter().flat_map(ranked).collect()
        });
        TABLE.get(self.bytes.get(..self.length)?).copied()
    }
}

/// For each role, the first value that was offered under its best name.
#[derive(Clone, Debug)]
pub struct ByRole<T> {
    best: [Option<(u8, T)>; ROLES],
}

impl<T: Copy> ByRole<T> {
    pub fn new() -> Self {
        Self { best: [None; ROLES] }
    }

    pub fn offer(&mut self, RankedRole { role, rank }: RankedRole, value: T) {
        let chosen = &mut self.best[role as usize];
        if chosen.is_none_or(|(best, _)| rank < best) {
            *chosen = Some((rank, value));
        }
    }

    pub fn get(&self, role: Role) -> Option<T> {
        self.best[role as usize].map(|(_, value)| value)
    }

    /// What keeps these from describing a request, if anything does.
    pub fn lack(&self) -> Option<&'static str> {
        let none = |roles: [Role; 2]| roles.iter().all(|&role| self.get(role).is_none());
        match () {
            () if none([Role::Peer, Role::ForwardedFor]) => Some("it has no field for the client's address"),
            () if none([Role::Time, Role::Date]) => Some("it has no field for the time"),
            () if none([Role::Request, Role::Target]) => Some("it has no field for the request or its URL"),
            () => None,
        }
    }

    pub fn fields<'a>(&self, text: impl Fn(T) -> Text<'a>) -> Fields<'a> {
        let of = |role| self.get(role).map(&text).unwrap_or_default();
        Fields {
            time: of(Role::Time),
            date: of(Role::Date),
            utc: false,
            peer: self.get(Role::Peer).map(&text),
            forwarded_for: of(Role::ForwardedFor),
            request: of(Role::Request),
            method: of(Role::Method),
            target: of(Role::Target),
            query: of(Role::Query),
            host: of(Role::Host),
            agent: of(Role::Agent),
            status: of(Role::Status),
        }
    }
}
