//! The cache's part of the dashboard.

use askama::Template;
use botbuster_edge::cache::Obstacle;

use crate::render::pages::Facts;
use crate::state::CacheStatus;
use crate::text::{duration, grouped, now, shortened, size};

const SHOWN_PAGES: usize = 10;
const SHOWN_MISSES: usize = 6;
const TARGET_CHARACTERS: usize = 80;

#[derive(Template)]
#[template(path = "cache.html")]
pub struct CachePart {
    facts: Facts,
    /// Why requests had no copy, and how many they were.
    misses: Vec<(String, String)>,
    /// Each with whether it can be taken back here.
    public: Vec<(String, bool)>,
    /// The host and the target, the age, the size and the hits.
    pages: Vec<[String; 4]>,
}

impl From<&CacheStatus> for CachePart {
    fn from(CacheStatus { view, counts, made_public, .. }: &CacheStatus) -> Self {
        let tiles = vec![
            ("Served under load", grouped(counts.hits_under_load)),
            ("Served in an outage", grouped(counts.hits_in_outage)),
            ("Application’s time saved", duration(counts.saved.as_secs() as i64)),
            ("Pages with a copy", grouped(view.pages as u64)),
            ("Memory", size(view.bytes)),
        ];
        let commonest = |obstacle| {
            let names = counts.names.iter().filter(|((kind, _), _)| Some(*kind) == obstacle);
            names
                .max_by_key(|(_, count)| **count)
                .map(|((_, name), _)| format!(", most often {name}"))
                .unwrap_or_default()
        };
        let mut misses = Vec::from_iter(counts.misses.iter());
        misses.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        let misses = misses.into_iter().take(SHOWN_MISSES);
        let row = |page: &botbuster_edge::cache::Listed| {
            let address = shortened(&format!("{}{}", page.host, page.target), TARGET_CHARACTERS);
            [address, duration(now() - page.fetched), size(page.bytes), grouped(page.hits)]
        };
        Self {
            facts: Facts { tiles },
            misses: misses
                .map(|(&obstacle, &count)| (format!("{}{}", why(obstacle), commonest(obstacle)), grouped(count)))
                .collect(),
            public: view.public.iter().map(|prefix| (prefix.clone(), made_public.contains(prefix))).collect(),
            pages: view.listed.iter().take(SHOWN_PAGES).map(row).collect(),
        }
    }
}

fn why(obstacle: Option<Obstacle>) -> &'static str {
    match obstacle {
        None => "The copy had yet to be fetched",
        Some(Obstacle::Header) => "The request had credentials or a header that is not known",
        Some(Obstacle::Cookie) => "The request had a cookie that may be a session",
        Some(Obstacle::Author) => "Its sender had just changed something",
        Some(Obstacle::Rare) => "Too few clients had been given the page",
        Some(Obstacle::Private) => "The page says private, no-store or no-cache",
        Some(Obstacle::SetCookie) => "The page sets a cookie",
        Some(Obstacle::Vary) => "The page varies by a header that copies are not sorted by",
        Some(Obstacle::Status) => "The page is not given to an anonymous stranger",
        Some(Obstacle::TooLarge) => "The page is too large",
        Some(Obstacle::Stream) => "It is a stream or a long poll",
    }
}
