//! What a key, a column or a config variable holds, going by its name.

use std::sync::LazyLock;

use ahash::AHashMap;

use crate::duration::{self, Unit};
use crate::fields::{Fields, Text};
use crate::timer_names;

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
    Referer,
    Protocol,
    Ja4,
    /// The whole time that the server took.
    Duration,
    /// The time for which it waited for the server behind it.
    UpstreamDuration,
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
        (Self::Referer, "referer"),
        (Self::Protocol, "protocol"),
        (Self::Ja4, "ja4"),
        (Self::Duration, "duration"),
        (Self::UpstreamDuration, "upstream-duration"),
        (Self::Wrapped, "line"),
    ];
    /// These say who sent a request and when, so no client may be able to move them.
    pub const VITAL: [Self; 4] = [Self::Time, Self::Date, Self::Peer, Self::ForwardedFor];
    /// These give the response time, and the first is preferred.
    pub const TIMERS: [Self; 2] = [Self::UpstreamDuration, Self::Duration];

    pub fn is_timer(self) -> bool {
        Self::TIMERS.contains(&self)
    }

    pub fn word(self) -> &'static str {
        Self::WORDS[self as usize].1
    }
}

/// The values of `--field`: the key, column, variable or capture that the user has named for some roles.
#[derive(Clone, Debug, Default)]
pub struct FieldNames(Vec<(Role, String)>);

impl FieldNames {
    /// Each of `pairs` is like `client=cliIP` or `duration=took:ms`. Of two for one role, the first counts.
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

    pub(crate) fn only_timers(&self) -> Self {
        Self(self.0.iter().filter(|(role, _)| role.is_timer()).cloned().collect())
    }

    pub(crate) fn get(&self, role: Role) -> Option<&str> {
        self.0.iter().find(|(own, _)| *own == role).map(|(_, name)| name.as_str())
    }

    /// Puts the user's choices among `names` into `chosen`. A number counts from 1, and an empty name leaves its
    /// role unfilled. Returns a choice that is not there, if any is not.
    pub(crate) fn choose(&self, names: &[impl AsRef<str>], chosen: &mut ByRole<usize>) -> Option<String> {
        let plain = |name: &str| name.trim_start_matches(['$', '%']).to_lowercase();
        let mut missing = None;
        let offered = chosen.clone();
        // The duration that the user names must not lose to one that was only found.
        if self.get(Role::Duration).is_some() {
            chosen.set(Role::UpstreamDuration, None);
        }
        for (role, name) in self.0.iter().filter(|(role, _)| *role != Role::Wrapped) {
            let (name, stated) = if role.is_timer() { without_unit(name) } else { (name.as_str(), Unit::Unknown) };
            let by_number = || name.parse::<usize>().ok()?.checked_sub(1).filter(|&place| place < names.len());
            let place = names.iter().position(|own| !name.is_empty() && plain(own.as_ref()) == plain(name));
            let place = place.or_else(by_number);
            if place.is_none() && !name.is_empty() {
                missing = Some(format!("--field {}={name}", role.word()));
            }
            match place {
                Some(place) if role.is_timer() => {
                    let known = Role::TIMERS.into_iter().find(|&timer| offered.get(timer) == Some(place));
                    let unit = stated.or(|| known.map_or(Unit::Unknown, |timer| offered.unit(timer)));
                    chosen.set_timer(*role, place, unit.or(|| unit_in_name(names[place].as_ref())));
                }
                _ => chosen.set(*role, place),
            }
        }
        missing
    }
}

/// Splits `took:ms`.
fn without_unit(name: &str) -> (&str, Unit) {
    let split = name.rsplit_once(':').and_then(|(name, word)| Some((name, Unit::spelled(word.as_bytes())?)));
    split.unwrap_or((name, Unit::Unknown))
}

/// The unit of a usual name, or the one that any other ends with, as `spent_ms` does.
fn unit_in_name(name: &str) -> Unit {
    let usual = Name::EMPTY.and(name.as_bytes()).role().map_or(Unit::Unknown, |ranked| ranked.unit);
    usual
        .or(|| name.rsplit_once(['_', '-', '.']).and_then(|(_, end)| Unit::spelled(end.as_bytes())).unwrap_or_default())
}

/// In lower case, with only letters, digits and dots. Of two names for one role the earlier wins,
/// so what the server itself saw comes before anything that a header might have filled. The timers' are in [`timer_names`].
const NAMES: [(Role, &str); ROLES - Role::TIMERS.len()] = [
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
         remoteip remoteaddress cip csip clientip httprequest.remoteip httprequest.clientip client.ip source.ip \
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
    (
        Role::Referer,
        "httpreferer referer referrer httpreferrer request.headers.referer clientrequestreferer csreferer csreferrer \
         requestreferer httprequest.referer http.request.referrer req.headers.referer",
    ),
    (
        Role::Protocol,
        "serverprotocol request.proto requestprotocol clientrequestprotocol csprotocolversion csversion \
         httprequest.protocol httprequest.httpversion properties.httpversion httpversion httpprotocol protocol proto",
    ),
    (Role::Ja4, "ja4 sslja4 tlsja4 tls.client.ja4 ja4fingerprint"),
    (Role::Wrapped, "log message msg textpayload line"),
];

/// A name's role, and its rank among the names for that role. The best is 0.
#[derive(Clone, Copy, Debug)]
pub struct RankedRole {
    pub role: Role,
    pub rank: u16,
    /// Known only for some timers.
    pub unit: Unit,
}

impl RankedRole {
    pub fn best(role: Role) -> Self {
        Self { role, rank: 0, unit: Unit::Unknown }
    }
}

/// Each usual name, with the best for a role first.
static USUAL: LazyLock<[Vec<(String, Unit)>; ROLES]> = LazyLock::new(|| {
    Role::WORDS.map(|(role, _)| match role {
        Role::Duration => timer_names::OWN.all().collect(),
        Role::UpstreamDuration => timer_names::UPSTREAM.all().collect(),
        _ => {
            let names = NAMES.iter().filter(|(own, _)| *own == role).flat_map(|(_, names)| names.split_whitespace());
            names.map(|name| (name.into(), Unit::Unknown)).collect()
        }
    })
});

/// A name in the form of [`NAMES`]. One too long to be there matches nothing.
#[derive(Clone, Copy)]
pub struct Name {
    bytes: [u8; 40],
    length: usize,
    /// Traefik logs a client's header `Time` as `request_Time`, which is not nginx's `request_time`.
    is_header: bool,
}

impl Name {
    pub const EMPTY: Self = Self { bytes: [0; 40], length: 0, is_header: false };

    pub fn and(mut self, more: &[u8]) -> Self {
        self.is_header |=
            more.strip_prefix(b"request_").is_some_and(|rest| !rest.first().is_some_and(u8::is_ascii_lowercase));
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
            let mut table = AHashMap::new();
            for ((role, _), names) in Role::WORDS.into_iter().zip(&*USUAL) {
                for ((name, unit), rank) in names.iter().zip(0..) {
                    // The earlier role keeps a name: Akamai's `reqTimeSec` is no timer.
                    table.entry(name.as_bytes()).or_insert(RankedRole { role, rank, unit: *unit });
                }
            }
            table
        });
        TABLE.get(self.text()).copied().filter(|ranked| !(self.is_header && ranked.role.is_timer()))
    }

    /// The usual name that has `rank` for `role`.
    pub fn ranked(role: Role, rank: u16) -> Option<Self> {
        USUAL[role as usize].get(usize::from(rank)).map(|(name, _)| Self::EMPTY.and(name.as_bytes()))
    }

    fn text(&self) -> &[u8] {
        self.bytes.get(..self.length).unwrap_or_default()
    }
}

/// For each role, the first value that was offered under its best name.
#[derive(Clone, Debug)]
pub struct ByRole<T> {
    best: [Option<(u16, T)>; ROLES],
    units: [Unit; ROLES],
}

impl<T: Copy> ByRole<T> {
    pub const fn new() -> Self {
        Self { best: [None; ROLES], units: [Unit::Unknown; ROLES] }
    }

    pub fn offer(&mut self, RankedRole { role, rank, unit }: RankedRole, value: T) {
        let chosen = &mut self.best[role as usize];
        if chosen.is_none_or(|(best, _)| rank < best) {
            *chosen = Some((rank, value));
            self.units[role as usize] = unit;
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

    pub fn set_timer(&mut self, role: Role, value: T, unit: Unit)
    where
        T: PartialEq,
    {
        self.set(role, Some(value));
        self.units[role as usize] = unit;
    }

    /// Gives a duration with no unit that of the product whose log this is. `name` says what a role's field is called.
    pub fn settle_unit(&mut self, name: impl Fn(Role, &Self) -> Option<Name>) {
        if self.get(Role::Duration).is_some() && self.unit(Role::Duration) == Unit::Unknown {
            let [timer, time, client] =
                [Role::Duration, Role::Time, Role::Peer].map(|role| name(role, self).unwrap_or(Name::EMPTY));
            self.units[Role::Duration as usize] =
                timer_names::unit_of_product(timer.text(), time.text(), client.text());
        }
    }

    pub fn unit(&self, role: Role) -> Unit {
        self.units[role as usize]
    }

    pub fn rank(&self, role: Role) -> Option<u16> {
        self.best[role as usize].map(|(rank, _)| rank)
    }

    pub fn has_timer(&self) -> bool {
        Role::TIMERS.iter().any(|&role| self.get(role).is_some())
    }

    pub fn response_micros<'a>(&self, text: impl Fn(T) -> Text<'a>) -> Option<u32> {
        Role::TIMERS.into_iter().find_map(|role| duration::micros(&text(self.get(role)?), self.unit(role)))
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
            referer: of(Role::Referer),
            protocol: of(Role::Protocol),
            ja4: of(Role::Ja4),
            status: of(Role::Status),
            response_micros: self.response_micros(&text),
            handling: None,
        }
    }
}
