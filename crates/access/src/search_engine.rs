use std::sync::LazyLock;

use regex::bytes::Regex;

/// Whether a user agent names a search engine. Anyone can write that, so it spares nobody.
pub fn claims_to_be_search_engine(agent: &[u8]) -> bool {
    const NAMES: &str = "Googlebot|-Google|Google-|GoogleOther|bingbot|Applebot|Yandex|Baiduspider|Slurp";
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| Regex::new(NAMES).expect("a valid pattern"));
    PATTERN.is_match(agent)
}
