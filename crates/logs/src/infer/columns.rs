//! One field's values over a sample, and what they look like.

use crate::addresses::{address, without_port};
use crate::fields::{self, is_protocol, present, request_line, without_origin};
use crate::roles::{Name, RankedRole, Role};

const METHODS: [&str; 13] = [
    "GET", "POST", "HEAD", "PUT", "DELETE", "OPTIONS", "PATCH", "CONNECT", "TRACE", "PROPFIND", "PURGE", "REPORT",
    "MKCOL",
];
const USUAL_STATUSES: [u16; 22] =
    [101, 200, 201, 202, 204, 206, 301, 302, 303, 304, 307, 308, 400, 401, 403, 404, 405, 429, 499, 500, 502, 503];
/// The ends of the names of headers that hold a forwarded address, the most trustworthy first.
const FORWARDING: &str =
    "forwardedfor xff fwd cfconnectingip trueclientip fastlyclientip xrealip xclientip forwarded clienthost";
/// Parts of the names of fields whose address is never a client's.
const SERVERS: &str = "upstream backend server sentto destination dest dst local edge node pod instance listen lb";

#[derive(Clone, Default)]
pub struct Column {
    /// Its key, heading or label. Empty if it has none.
    pub name: String,
    /// One for each line.
    pub values: Vec<Vec<u8>>,
    /// It stands in quotes in a line of text, as a header would.
    pub is_quoted: bool,
}

impl Column {
    /// The share of the lines in which it passes `test`.
    pub fn share(&self, test: impl Fn(&[u8]) -> bool) -> f32 {
        self.values.iter().filter(|value| test(value)).count() as f32 / self.values.len().max(1) as f32
    }

    pub fn distinct(&self) -> usize {
        self.values.iter().collect::<ahash::AHashSet<_>>().len()
    }

    pub fn example(&self) -> String {
        let value = self.values.iter().find(|value| !present(value).is_empty());
        String::from_utf8_lossy(value.map_or(&[][..], |value| &value[..value.len().min(60)])).into()
    }

    fn letters(&self) -> String {
        self.name.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_lowercase()
    }

    /// A client can add a header of any name.
    pub fn is_header(&self) -> bool {
        let name = self.name.to_lowercase();
        name.contains("header")
            || ["request_x-", "request_c", "request_t", "http_x_"].iter().any(|start| name.starts_with(start))
    }

    pub fn is_of_a_server(&self) -> bool {
        let name = self.letters();
        SERVERS.split(' ').any(|part| if part.len() > 4 { name.contains(part) } else { name.starts_with(part) })
    }

    /// Its role by its name, or by the end of its path. A lower rank is surer.
    pub fn role(&self) -> Option<(Role, usize)> {
        let letters = self.letters();
        if let Some(rank) = FORWARDING.split(' ').position(|end| letters.ends_with(end)) {
            return Some((Role::ForwardedFor, rank));
        }
        let starts = [0].into_iter().chain(self.name.match_indices('.').map(|(at, _)| at + 1));
        starts.enumerate().find_map(|(depth, at)| {
            let RankedRole { role, rank, .. } =
                Name::EMPTY.and(&self.name.as_bytes()[at..]).role().filter(|ranked| !ranked.role.is_timer())?;
            let may_be = depth == 0
                || !self.is_of_a_server()
                    && (!self.is_header() || matches!(role, Role::Agent | Role::Host | Role::Referer));
            may_be.then_some((role, depth * 100 + usize::from(rank)))
        })
    }
}

pub fn is_method(text: &[u8]) -> bool {
    METHODS.iter().any(|method| text.eq_ignore_ascii_case(method.as_bytes()))
}

pub fn is_request(text: &[u8]) -> bool {
    is_method(request_line(text).0)
}

pub fn is_path(text: &[u8]) -> bool {
    text.starts_with(b"/")
}

pub fn is_url(text: &[u8]) -> bool {
    !without_origin(text).0.is_empty()
}

pub fn is_status(text: &[u8]) -> bool {
    (100..600).contains(&fields::status(text)) && (text.len() == 3 || text.ends_with(b".0"))
}

pub fn is_usual_status(text: &[u8]) -> bool {
    USUAL_STATUSES.contains(&fields::status(text))
}

pub fn is_host(text: &[u8]) -> bool {
    let name = without_port(text);
    let last = name.rsplit(|&byte| byte == b'.').next().unwrap_or_default();
    let is_name = name.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte));
    is_name
        && (2..name.len()).contains(&last.len())
        && last.iter().all(u8::is_ascii_alphabetic)
        && address(text).is_none()
}

/// Whether it begins with a product and its version.
pub fn is_agent(text: &[u8]) -> bool {
    let name = text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(byte)).count();
    text.first().is_some_and(u8::is_ascii_alphabetic)
        && matches!(&text[name..], [b'/', b'0'..=b'9', ..])
        && !is_protocol(text)
}

/// Whether it could count the seconds, or their thousandths or less, from 1970 to a day in 2008 to 2033.
pub fn is_epoch(text: &[u8]) -> bool {
    let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    matches!(digits, 10 | 13 | 16 | 19)
        && matches!(text, [b'1', b'2'..=b'9', ..])
        && matches!(text.get(digits), None | Some(b'.'))
}
