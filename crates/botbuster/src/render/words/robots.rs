//! What to do about crawlers that give their names.

use botbuster_access::claims_to_be_search_engine;
use botbuster_core::detector::Sender;

use crate::text::listed;

/// Search engines that DNS cannot vouch for. Shutting one out would cost the site its place there all the same.
const OTHER_SEARCH_ENGINES: [&str; 6] = ["DuckDuckBot", "SeznamBot", "Qwantbot", "MojeekBot", "Yeti", "PetalBot"];

pub struct Robots {
    pub search_engines: Option<String>,
    /// A sentence, and the lines for robots.txt that it leads up to.
    pub others: Option<(String, Vec<String>)>,
}

impl Robots {
    pub fn new<'a>(senders: impl Iterator<Item = &'a Sender>) -> Self {
        // The reader will paste these, so the detector's promise of plain names is checked again.
        let is_plain = |name: &String| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        let mut names: Vec<String> = senders.filter_map(|sender| sender.crawler.clone()).filter(is_plain).collect();
        names.sort_unstable();
        names.dedup();
        let is_search_engine =
            |name: &String| claims_to_be_search_engine(name.as_bytes()) || OTHER_SEARCH_ENGINES.contains(&&name[..]);
        let (engines, others): (Vec<String>, Vec<String>) = names.into_iter().partition(is_search_engine);
        let search_engines = format!("By name, these are search engines, which you may want: {}.", listed(&engines));
        let advice = format!("To ask {} to stay away, add this to robots.txt. Not all crawlers obey.", listed(&others));
        let lines = others.iter().map(|name| format!("User-agent: {name}")).chain(["Disallow: /".into()]);
        Self {
            search_engines: (!engines.is_empty()).then_some(search_engines),
            others: (!others.is_empty()).then(|| (advice, lines.collect())),
        }
    }
}
