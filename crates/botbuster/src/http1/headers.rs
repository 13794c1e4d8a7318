//! The headers of one message, in the order in which they came.

use httparse::Header;
use hyper::HeaderMap;

/// A browser sends about 20.
pub const MAX_HEADERS: usize = 160;

/// A message has a dozen or two, so a look at each is quicker than a table.
#[derive(Default)]
pub struct Headers<'a> {
    all: Vec<Header<'a>>,
    /// A bit for each length that some name has. It shows at once that most names are missing.
    lengths: u64,
}

fn length_bit(name: &str) -> u64 {
    1 << (name.len() % u64::BITS as usize)
}

impl<'a> Headers<'a> {
    pub(super) fn new(all: Vec<Header<'a>>) -> Self {
        Self { lengths: all.iter().fold(0, |lengths, header| lengths | length_bit(header.name)), all }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'a str, &'a [u8])> {
        self.all.iter().map(|header| (header.name, header.value))
    }

    #[inline]
    pub fn values(&self, name: &str) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        let candidates = if self.lengths & length_bit(name) == 0 { &[] } else { &self.all[..] };
        candidates.iter().filter(move |header| header.name.eq_ignore_ascii_case(name)).map(|header| header.value)
    }

    /// The last value, since a proxy adds its own after the client's. It is empty if there is none.
    #[inline]
    pub fn last(&self, name: &str) -> &'a [u8] {
        self.values(name).next_back().unwrap_or_default()
    }

    #[inline]
    pub fn has(&self, name: &str) -> bool {
        self.values(name).next().is_some()
    }

    /// The items of a header that is a list with commas.
    pub fn items(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.values(name).flat_map(|value| value.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
    }

    #[inline]
    pub fn has_item(&self, name: &str, wanted: &str) -> bool {
        self.has(name) && self.items(name).any(|item| item.eq_ignore_ascii_case(wanted.as_bytes()))
    }
}

impl<'a> From<&'a HeaderMap> for Headers<'a> {
    fn from(map: &'a HeaderMap) -> Self {
        Self::new(map.iter().map(|(name, value)| Header { name: name.as_str(), value: value.as_bytes() }).collect())
    }
}
