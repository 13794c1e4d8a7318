//! What a user agent says of itself. All of it is free to forge.

use std::sync::LazyLock;

use ahash::AHashMap;
use regex::bytes::Regex;

/// A crawler's name has one of these in it.
static CRAWLER_WORDS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new("(?i-u)bot|spider|crawl|slurp|scrap|externalagent|googleother").expect("a valid pattern")
});
/// A make of phone.
const NO_CRAWLER: &str = "cubot";
const SEARCH_ENGINES: [&str; 6] = ["google", "bingbot", "applebot", "yandex", "baidu", "slurp"];
const MAX_NAME: usize = 40;
/// Browsers whose first number goes up every month or so. Most others name one of them too.
pub const DATED_BROWSERS: [&str; 2] = ["Chrome", "Firefox"];

fn is_of_a_name(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_".contains(byte)
}

fn has_word(text: &[u8], word: &str) -> bool {
    text.windows(word.len()).any(|part| part.eq_ignore_ascii_case(word.as_bytes()))
}

/// The name under which it calls itself a crawler, as `robots.txt` would have it.
pub fn crawler(agent: &[u8]) -> Option<&str> {
    if !CRAWLER_WORDS.is_match(agent) {
        return None;
    }
    // Many give the address of a page about them, which may have such a word too.
    let words =
        agent.split(|byte| b" ;(),".contains(byte)).filter(|word| !word.contains(&b':') && !word.contains(&b'@'));
    let mut names = words.filter_map(|word| word.split(|byte| !is_of_a_name(byte)).next());
    let is_crawler =
        |name: &&[u8]| name.len() <= MAX_NAME && CRAWLER_WORDS.is_match(name) && !has_word(name, NO_CRAWLER);
    str::from_utf8(names.find(is_crawler)?).ok()
}

/// What is known of recent agents, by their hashes. Few agents send most of a site's requests.
#[derive(Default)]
pub struct Seen(AHashMap<u64, bool>);

impl Seen {
    const MOST: usize = 4096;

    pub fn is_crawler(&mut self, agent: &[u8]) -> bool {
        if self.0.len() >= Self::MOST {
            self.0.clear();
        }
        let hash = self.0.hasher().hash_one(agent);
        *self.0.entry(hash).or_insert_with(|| crawler(agent).is_some())
    }
}

pub fn is_search_engine(crawler: &str) -> bool {
    SEARCH_ENGINES.iter().any(|name| has_word(crawler.as_bytes(), name))
}

pub fn is_browser(agent: &[u8]) -> bool {
    agent.starts_with(b"Mozilla/")
}

/// The name of a tool or an app, such as `curl`.
pub fn program(agent: &[u8]) -> Option<&str> {
    let name = agent.split(|byte| !is_of_a_name(byte)).next().filter(|name| (2..=MAX_NAME).contains(&name.len()))?;
    str::from_utf8(name).ok().filter(|_| !is_browser(agent))
}

/// The first number of its version of `browser`, if that is under 1,000.
pub fn version(agent: &[u8], browser: &str) -> Option<u32> {
    let rest = agent[memchr::memmem::find(agent, browser.as_bytes())? + browser.len()..].strip_prefix(b"/")?;
    let digits = rest.split(|&byte| byte == b'.').next()?;
    str::from_utf8(digits).ok()?.parse().ok().filter(|&version| version < 1000)
}

/// A pattern for the agents of `browser` with a version under `limit`, which is a multiple of 10 from 10 to 990.
pub fn older_than(browser: &str, limit: u32) -> String {
    let (hundreds, tens) = (limit / 100, limit / 10 % 10);
    let parts = [
        Some("[0-9]".to_string()),
        (hundreds > 0).then(|| "[1-9][0-9]".into()),
        (hundreds > 1).then(|| format!("[1-{}][0-9][0-9]", hundreds - 1)),
        (hundreds > 0 && tens > 0).then(|| format!("{hundreds}[0-{}][0-9]", tens - 1)),
        (hundreds == 0 && tens > 1).then(|| format!("[1-{}][0-9]", tens - 1)),
    ];
    format!(r"{browser}/(?:{})\.", parts.into_iter().flatten().collect::<Vec<_>>().join("|"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crawler_is_known_by_its_name_and_not_by_its_address_or_a_phones_make() {
        for (agent, name) in [
            ("Mozilla/5.0 (compatible; AhrefsBot/6.1; +http://ahrefs.com/robot/)", Some("AhrefsBot")),
            ("meta-externalagent/1.1 (+https://example.com/crawler)", Some("meta-externalagent")),
            ("Reader/2 (+https://example.com/bot; bots@example.com)", None),
            ("Mozilla/5.0 (Linux; Android 9; CUBOT_X19) Chrome/140.0.0.0", None),
        ] {
            assert_eq!(crawler(agent.as_bytes()), name);
        }
    }

    #[test]
    fn the_pattern_for_old_browsers_matches_just_those() {
        for limit in [10, 60, 100, 130, 250] {
            let pattern = regex::Regex::new(&older_than("Chrome", limit)).unwrap();
            for number in 0..400 {
                let agent = format!("Mozilla/5.0 Chrome/{number}.0");
                assert_eq!(
                    (pattern.is_match(&agent), version(agent.as_bytes(), "Chrome")),
                    (number < limit, Some(number))
                );
            }
        }
    }
}
