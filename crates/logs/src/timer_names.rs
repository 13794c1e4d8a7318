//! What keys, columns and labels that hold a response time are called, and the units that go with the names.
//!
//! Names are in lower case, with only letters, digits and dots.

use crate::duration::Unit;

pub struct TimerNames {
    /// One product's names, whose unit is known.
    known: &'static [(&'static str, Unit)],
    /// Names that anyone may use for any unit. One may follow them, as in `duration_ms`.
    stems: &'static str,
}

/// The whole time that the server took.
pub const OWN: TimerNames = TimerNames {
    known: &[
        ("requesttime", Unit::FractionalSeconds),
        ("rt", Unit::FractionalSeconds),
        ("reqtime", Unit::FractionalSeconds),
        // Cloudflare, Azure, and the Elastic Common Schema.
        ("edgetimetofirstbytems", Unit::Millis),
        ("properties.timetaken", Unit::SecondsOrWholeMillis),
        ("event.duration", Unit::Nanos),
    ],
    stems: "duration requesttime responsetime requestduration responseduration timetaken latency httprequest.latency \
        elapsed elapsedtime took rt reqtime resptime totaltime turnaroundtime",
};

/// The time for which the server waited for the one behind it.
pub const UPSTREAM: TimerNames = TimerNames {
    known: &[
        ("upstreamresponsetime", Unit::FractionalSeconds),
        ("urt", Unit::FractionalSeconds),
        ("upstreamtime", Unit::FractionalSeconds),
        ("upstreamresptime", Unit::FractionalSeconds),
        ("upstream.responsetime", Unit::FractionalSeconds),
        // Traefik.
        ("originduration", Unit::Nanos),
        // Cloudflare, now and formerly.
        ("originresponsedurationms", Unit::Millis),
        ("originresponsetime", Unit::Nanos),
        // Envoy.
        ("upstreamservicetime", Unit::Millis),
        ("xenvoyupstreamservicetime", Unit::Millis),
        // Azure, and AWS's two load balancers.
        ("properties.serverresponselatency", Unit::Seconds),
        ("serverresponselatency", Unit::Seconds),
        ("targetprocessingtime", Unit::Seconds),
        ("backendprocessingtime", Unit::Seconds),
    ],
    stems: "upstreamresponsetime upstreamtime upstreamduration upstreamlatency backendtime backendduration urt",
};

impl TimerNames {
    /// The best come first: those that give a unit.
    pub fn all(&self) -> impl Iterator<Item = (String, Unit)> {
        let stems = || self.stems.split_whitespace();
        let suffixes = Unit::SPELLINGS.into_iter().flat_map(|(unit, words)| words.iter().map(move |word| (word, unit)));
        let with_units =
            suffixes.flat_map(move |(word, unit)| stems().map(move |stem| (format!("{stem}{word}"), unit)));
        let known = self.known.iter().map(|&(name, unit)| (name.into(), unit));
        known.chain(with_units).chain(stems().map(|stem| (stem.into(), Unit::Unknown)))
    }
}

/// The unit of a `timer` whose name gives none, if the names of the `time` and the `client` show whose log it is.
pub fn unit_of_product(timer: &[u8], time: &[u8], client: &[u8]) -> Unit {
    match (timer, time, client) {
        // Caddy, Traefik and Envoy.
        (b"duration", b"ts", b"request.clientip" | b"request.remoteip" | b"request.remoteaddr") => {
            Unit::FractionalSeconds
        }
        (b"duration", b"startutc" | b"startlocal", _) => Unit::Nanos,
        (b"duration", _, b"downstreamremoteaddress") => Unit::Millis,
        // W3C's names.
        (b"timetaken", _, b"cip") => Unit::SecondsOrWholeMillis,
        _ => Unit::Unknown,
    }
}
