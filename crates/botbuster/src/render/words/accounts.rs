//! Who takes the server's time, and how the visitors fared.

use botbuster_core::detector::{Accounts, Behaviour, Sender, Service, Trouble};

use super::robots::Robots;
use super::strain::seconds;
use crate::text::{duration, listed, moment, percent, shortened};

/// Fewer failures than this are those of any site: people close tabs.
const NOTABLE_FAILURES: f64 = 0.01;
/// Trouble is called slowness if fewer requests than this failed, and pages took this many seconds.
const FAILING_SHARE: f64 = 0.2;
const SLOW_S: f64 = 1.0;
pub(super) const MAX_SENDER_CHARACTERS: usize = 300;

/// How to log the response times, for each server. Both lines are Combined, with the times behind.
pub const TIMED_FORMATS: [(&str, &str); 2] = [
    (
        "nginx",
        concat!(
            r#"log_format timed '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "#,
            r#""$http_referer" "$http_user_agent" rt=$request_time urt="$upstream_response_time"';"#
        ),
    ),
    ("Apache", r#"LogFormat "%h %l %u %t \"%r\" %>s %O \"%{Referer}i\" \"%{User-Agent}i\" duration_us=%D" timed"#),
];
const NO_TIMES: &str = "The log has no response times, so these are shares of the requests for pages, and a costly \
    page counts as a cheap one. To log the times, add this format, or its end to your own, and name it in access_log \
    or CustomLog:";

/// The clients' text in it is printable, but not escaped for a page.
pub struct Takers {
    pub senders: Vec<Taker>,
    pub visitors: Option<String>,
    pub robots: Robots,
    /// It leads up to [`TIMED_FORMATS`].
    pub no_times: Option<&'static str>,
}

pub struct Taker {
    pub who: String,
    pub share: f64,
    pub behaviour: &'static str,
    pub is_bots: bool,
}

impl Takers {
    /// `scrapers` may be too small to be among the senders, and still need their lines for robots.txt.
    pub fn new<'a>(accounts: &'a Accounts, scrapers: impl Iterator<Item = &'a Sender>) -> Option<Self> {
        let taker = |sender: &Sender| Taker {
            who: shortened(&sender.words, MAX_SENDER_CHARACTERS),
            share: sender.share,
            behaviour: match sender.behaviour {
                Behaviour::People => "like people",
                Behaviour::Bots => "like bots",
                _ => "unclear",
            },
            is_bots: sender.behaviour == Behaviour::Bots,
        };
        (!accounts.senders.is_empty()).then(|| Self {
            senders: accounts.senders.iter().map(taker).collect(),
            visitors: accounts.visitors.map(visitors),
            robots: Robots::new(accounts.senders.iter().chain(scrapers)),
            no_times: (!accounts.has_times).then_some(NO_TIMES),
        })
    }
}

fn visitors(service: Service) -> String {
    let failures = match service.failed_share {
        0.0 => "none of their requests failed".into(),
        share => format!("{} of their requests failed", percent(share)),
    };
    let speed = service.median_seconds.map(|median| format!("half of their pages came within {}", seconds(median)));
    format!("Your visitors: {}.", listed(&Vec::from_iter(speed.into_iter().chain([failures]))))
}

/// When and how the site failed or was slow.
pub fn trouble(trouble: &Trouble) -> String {
    format!("{} {}", trouble_headline(trouble), trouble_at_worst(trouble))
}

pub fn is_slowness(trouble: &Trouble) -> bool {
    let Service { failed_share, median_seconds, .. } = trouble.worst;
    let is_slow = failed_share < FAILING_SHARE && median_seconds.is_some_and(|median| median >= SLOW_S);
    is_slow || failed_share < NOTABLE_FAILURES
}

pub fn trouble_headline(trouble: &Trouble) -> String {
    let how = if is_slowness(trouble) { "slow" } else { "failing" };
    let since = moment(trouble.since);
    match trouble.is_ongoing {
        true => format!("The site has been {how} since {since}."),
        false => format!("The site was {how} for {} from {since}.", duration((trouble.until - trouble.since).max(1))),
    }
}

pub fn trouble_at_worst(&Trouble { worst, .. }: &Trouble) -> String {
    let failures = (worst.failed_share >= NOTABLE_FAILURES || worst.median_seconds.is_none())
        .then(|| format!("{} of the requests failed or were given up", percent(worst.failed_share)));
    let speed = worst.median_seconds.map(|median| format!("half of the pages took {} or more", seconds(median)));
    format!("At its worst, {}.", listed(&Vec::from_iter(failures.into_iter().chain(speed))))
}
