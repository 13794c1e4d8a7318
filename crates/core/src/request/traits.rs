//! The one table of a request's traits. Rules, flags, forms and samples are all made from it.

/// A text of a request that a [`Selector`] can match. Snapshots hold these by their order, so add only to the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Trait {
    /// The HTTP method.
    Method,
    /// The path and query, as they were sent.
    Target,
    /// The user agent.
    Agent,
    /// The virtual host.
    Host,
    /// The `Referer` header.
    Referer,
    /// Such as `HTTP/1.1`.
    Protocol,
    /// The JA4 fingerprint of the client's TLS handshake.
    Ja4,
}

/// How the plain text that an operator gives for a trait is compared with a request's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Comparison {
    /// The request's is just that, in upper case.
    Keyword,
    /// The request's begins with it, in any spelling.
    Path,
    /// The request's is just that, in lower case and with no port.
    HostName,
    /// The request's contains it.
    Substring,
}

struct Row {
    part: Trait,
    name: &'static str,
    rule_key: &'static str,
    comparison: Comparison,
    /// How much of it the detector's samples keep.
    kept_bytes: usize,
}

/// In the order of [`Trait`].
#[rustfmt::skip]
const TABLE: &[Row] = &[
    Row { part: Trait::Method,   name: "method",   rule_key: "method",   comparison: Comparison::Keyword,   kept_bytes: 16 },
    Row { part: Trait::Target,   name: "target",   rule_key: "path",     comparison: Comparison::Path,      kept_bytes: 512 },
    Row { part: Trait::Agent,    name: "agent",    rule_key: "agent",    comparison: Comparison::Substring, kept_bytes: 240 },
    Row { part: Trait::Host,     name: "host",     rule_key: "host",     comparison: Comparison::HostName,  kept_bytes: 96 },
    Row { part: Trait::Referer,  name: "referer",  rule_key: "referer",  comparison: Comparison::Substring, kept_bytes: 96 },
    Row { part: Trait::Protocol, name: "protocol", rule_key: "protocol", comparison: Comparison::Keyword,   kept_bytes: 16 },
    Row { part: Trait::Ja4,      name: "ja4",      rule_key: "ja4",      comparison: Comparison::Substring, kept_bytes: 36 },
];

impl Trait {
    /// Every trait, each at the place that `as usize` gives it. Later releases may add to the end.
    pub const ALL: &[Self] = &Self::ARRAY;

    pub(crate) const ARRAY: [Self; TABLE.len()] = {
        let (mut all, mut place) = ([Self::Method; TABLE.len()], 0);
        while place < all.len() {
            all[place] = TABLE[place].part;
            assert!(all[place] as usize == place, "the table is not in the order of the enum");
            place += 1;
        }
        all
    };

    /// Its name as a field of a rule in events and in the state.
    pub fn name(self) -> &'static str {
        TABLE[self as usize].name
    }

    /// Its key in a rule that the operator writes.
    pub fn rule_key(self) -> &'static str {
        TABLE[self as usize].rule_key
    }

    /// How the operator's text for it is compared.
    pub fn comparison(self) -> Comparison {
        TABLE[self as usize].comparison
    }

    pub(crate) fn kept_bytes(self) -> usize {
        TABLE[self as usize].kept_bytes
    }
}
