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

impl Role {
    /// Each role, by its name in `--field`.
    pub const WORDS: [(Self, &str); ROLES] = [
        (Self::Time, "time"),
        (Self::Date, "date"),
        (Self::Peer, "client"),
        (Self::ForwardedFor, "forwarded"),
        (Self::Request, "request"),
        (Self::Method, "method"),
        (Self::Target, "target"),
        (Self::Query, "query"),
        (Self::Host, "host"),
        (Self::Agent, "agent"),
        (Self::Status, "status"),
        (Self::Wrapped, "line"),
    ];
    /// These say who sent a request and when, so no client may be able to move them.
    pub const VITAL: [Self; 4] = [Self::Time, Self::Date, Self::Peer, Self::ForwardedFor];

    pub fn word(self) -> &'static str {
        Self::WORDS[self as usize].1
    }
}

/// The values of `--field`: the key, column, variable or capture that the user has named for some roles.
#[derive(Clone, Debug, Default)]
pub struct FieldNames(Vec<(Role, String)>);

impl FieldNames {
    /// Each of `pairs` is like `client=cliIP`. Of two for one role, the first counts.
    pub fn new(pairs: &[String]) -> Result<Self, String> {
        let mut names = Self::default();
        for pair in pairs {
            let (word, name) = pair.split_once('=').unwrap_or_default();
            let Some(&(role, _)) = Role::WORDS.iter().find(|(_, own)| own.eq_ignore_ascii_case(word.trim())) else {
                let roles = Role::WORDS.map(|(_, word)| word).join(", ");
                return Err(format!("{pair} is not like client=NAME. The roles are {roles}"));
            };
            if names.get(role).is_none() {
                names.0.push((role, name.trim().into()));
            }
        }
        Ok(names)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any is of a request's own fields, and not of what wraps it.
    pub(crate) fn has_request_roles(&self) -> bool {
        self.0.iter().any(|(role, _)| *role != Role::Wrapped)
    }

    pub(crate) fn get(&self, role: Role) -> Option<&str> {
        self.0.iter().find(|(own, _)| *own == role).map(|(_, name)| name.as_str())
    }

    /// Puts the user's choices among `names` into `chosen`. A number counts from 1, and an empty name leaves its
    /// role unfilled. Returns a choice that is not there, if any is not.
    pub(crate) fn choose(&self, names: &[impl AsRef<str>], chosen: &mut ByRole<usize>) -> Option<String> {
        let plain = |name: &str| name.trim_start_matches(['$', '%']).to_lowercase();
        let mut missing = None;
        for (role, name) in self.0.iter().filter(|(role, _)| *role != Role::Wrapped) {
            let by_number = || name.parse::<usize>().ok()?.checked_sub(1).filter(|&place| place < names.len());
            let place = names.iter().position(|own| !name.is_empty() && plain(own.as_ref()) == plain(name));
            let place = place.or_else(by_number);
            if place.is_none() && !name.is_empty() {
                missing = Some(format!("--field {}={name}", role.word()));
            }
            chosen.set(*role, place);
        }
        missing
    }
}

/// In lower case, with only letters, digits and dots. Of two names for one role the earlier wins,
/// so what the server itself saw comes before anything that a header might have filled.
const NAMES: [(Role, &str); ROLES] = [
    (
        Role::Time,
        "startutc edgestarttimestamp timeiso8601 timelocal timestamp time ts msec starttime startlocal datetime \
         timestampms timeutc timestamputc datetimeutc timegenerated eventtime logtime localtime requestdate \
         accesstime edgeendtimestamp createdat epoch reqtimesec timegeneratedutc",
    ),
    (Role::Date, "date day"),
    (
        Role::Peer,
        "clientaddr request.clientip request.remoteip request.remoteaddr downstreamremoteaddress remoteaddr \
         remoteip remoteaddress cip clientip httprequest.remoteip httprequest.clientip client.ip source.ip \
         client.address source.address network.client.ip req.remoteaddress clientaddress clientipaddress sourceip \
         sourceipaddress srcip cliip properties.clientip ipaddress ipaddr ip remotehost remote client visitorip userip address addr",
    ),
    (
        Role::ForwardedFor,
        "clienthost httpxforwardedfor xforwardedfor csxforwardedfor request.headers.xforwardedfor \
         req.headers.xforwardedfor proxyaddxforwardedfor xforwardfor forwardedfor xff httpcfconnectingip httpxrealip \
         httptrueclientip httpfastlyclientip httpxclientip httpforwarded",
    ),
    (Role::Request, "requestline request httprequest req"),
    (
        Role::Method,
        "requestmethod method clientrequestmethod csmethod request.method httpmethod httprequest.requestmethod \
         httprequest.httpmethod http.request.method http.method req.method verb reqmethod properties.httpmethod",
    ),
    (
        Role::Target,
        "properties.originalrequesturiwithargs originalrequesturiwithargs \
         requestpath requesturi clientrequesturi request.uri url uri requesturl target csuri csuristem path \
         httprequest.requesturl httprequest.uri url.original url.path http.url req.url request.url request.path \
         clientrequestpath xenvoyoriginpath xenvoyoriginalpath urlpath uripath httppath page resource endpoint \
         reqpath properties.requesturi",
    ),
    (
        Role::Query,
        "csuriquery querystring args query requestquery url.query httprequest.args uriquery clientrequestquery \
         querystr properties.requestquery",
    ),
    (
        Role::Host,
        "requesthost clientrequesthost request.host xhostheader cshost httphost vhost authority servername \
         url.domain domain reqhost properties.originalhost originalhost properties.host host",
    ),
    (
        Role::Agent,
        "httpuseragent useragent request.headers.useragent clientrequestuseragent csuseragent requestuseragent \
         httprequest.useragent useragent.original req.headers.useragent agent ua properties.useragent",
    ),
    (
        Role::Status,
        "downstreamstatus status edgeresponsestatus scstatus statuscode responsecode responsestatus httpstatus \
         httprequest.status http.response.statuscode res.statuscode response code properties.httpstatus",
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
    bytes: [u8; 40],
    length: usize,
}

impl Name {
    pub const EMPTY: Self = Self { bytes: [0; 40], length: 0 };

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
    pub const fn new() -> Self {
        Self { best: [None; ROLES] }
    }

    pub fn offer(&mut self, RankedRole { role, rank }: RankedRole, value: T) {
        let chosen = &mut self.best[role as usize];
        if chosen.is_none_or(|(best, _)| rank < best) {
            *chosen = Some((rank, value));
        }
    }

    /// Overrides whatever was offered. The value loses any other role that it had.
    pub fn set(&mut self, role: Role, value: Option<T>)
    where
        T: PartialEq,
    {
        self.best.iter_mut().for_each(|best| _ = best.take_if(|(_, own)| Some(*own) == value));
        self.best[role as usize] = value.map(|value| (0, value));
    }

    pub fn iter(&self) -> impl Iterator<Item = (Role, T)> {
        Role::WORDS.into_iter().filter_map(|(role, _)| Some((role, self.get(role)?)))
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
