//! What a field of a template can hold.

use crate::addresses::{address, is_private, peer};
use crate::duration::list_length;
use crate::time_shape::time_length;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Anything that a client may have sent.
    Free,
    Time,
    Address,
    /// An address on a private network, or loopback.
    Private,
    /// An address, or the name that the server looked up.
    Peer,
    Number,
    /// Letters and digits: what identd said.
    Name,
    Host,
    /// What else the server writes, with no space or quote.
    Word,
    /// A word of the server's, or one for each upstream that nginx tried.
    List,
}

impl Shape {
    pub fn allows(self, byte: u8) -> bool {
        let is_plain = |others: &[u8]| byte.is_ascii_alphanumeric() || others.contains(&byte);
        match self {
            Self::Free | Self::Time | Self::List => byte != b'"',
            Self::Address | Self::Private | Self::Peer => is_plain(b".:_%-"),
            Self::Number => byte.is_ascii_digit() || b"+-.,".contains(&byte),
            Self::Name => is_plain(b"_-"),
            Self::Host => is_plain(b"._:[]-"),
            Self::Word => byte != b'"' && !byte.is_ascii_whitespace(),
        }
    }

    /// The most of `text` that a field of this shape can take.
    pub fn longest(self, text: &[u8]) -> usize {
        match self {
            Self::Time => time_length(text).unwrap_or(0),
            Self::List => list_length(text, b' '),
            Self::Address if let [b'[', inner @ ..] = text => {
                let end = 1 + self.run(inner);
                if text.get(end) == Some(&b']') { end + 1 + self.run(&text[end + 1..]) } else { 0 }
            }
            _ => self.run(text),
        }
    }

    fn run(self, text: &[u8]) -> usize {
        text.iter().take_while(|&&byte| self.allows(byte)).count()
    }

    /// Whether `text`, which is no longer than the longest, is a whole value.
    pub fn is_value(self, text: &[u8]) -> bool {
        let is_local = || text.is_empty() || text == b"-" || text.starts_with(b"unix");
        match self {
            Self::Time => time_length(text) == Some(text.len()),
            Self::Address => address(text).is_some() || is_local(),
            Self::Private => address(text).is_some_and(is_private),
            Self::Peer => peer(text).is_some() || is_local(),
            _ => true,
        }
    }
}
