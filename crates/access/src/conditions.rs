//! What a rule can ask of a live request, and no log shows.

use serde::{Deserialize, Serialize};

/// A request must meet each that is given. A text that begins with `!` asks for the opposite.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Conditions {
    /// The name of a cookie that it has. With `*` at its end or its start, how that name begins or ends.
    pub cookie: Option<String>,
    /// The name of a header that it has, or `Name: text` for one that contains the text.
    pub header: Option<String>,
    pub logged_in: Option<bool>,
}

impl Conditions {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether a request must have what `condition` names, and what that is.
    pub fn read(condition: &str) -> (bool, &str) {
        condition.strip_prefix('!').map_or((true, condition), |what| (false, what))
    }

    pub fn is_named(cookie: &[u8], name: &str) -> bool {
        match (name.strip_suffix('*'), name.strip_prefix('*')) {
            (Some(start), _) => cookie.starts_with(start.as_bytes()),
            (_, Some(end)) => cookie.ends_with(end.as_bytes()),
            _ => cookie == name.as_bytes(),
        }
    }

    pub fn is_among(cookie: &[u8], names: &[String]) -> bool {
        names.iter().any(|name| Self::is_named(cookie, name))
    }

    /// The name, and the text, which may be empty.
    pub fn split_header(header: &str) -> (&str, &str) {
        header.split_once(':').map_or((header, ""), |(name, text)| (name, text.trim()))
    }
}
