//! Whether banned clients are still being served.

use std::time::{Duration, Instant};

use ahash::AHashMap;
use anyhow::Result;
use botbuster_core::Client;

use super::Enforcement;

/// Requests that were under way at a ban are logged later, but together, and a browser has few. So a client counts
/// only once it is served again after this many seconds, or more often than this.
const TOGETHER_S: i64 = 10;
const UNDER_WAY: u32 = 8;
/// This many such requests are no accident.
const ENOUGH: u32 = 3;
/// All is forgotten when no banned client has been served for this long.
const CALM: Duration = Duration::from_secs(25);
const MAX_CLIENTS: usize = 10_000;
const REFUSALS_A_CHECK: usize = 100;

pub struct ServedBans {
    delay_s: i64,
    cure: String,
    began: Instant,
    /// The times at which each client was served since the last check.
    unchecked: AHashMap<Client, Vec<i64>>,
    /// For each banned client that was served: when first, and how often.
    banned: AHashMap<Client, (i64, u32)>,
    last_served: Instant,
    /// Requests that cannot have been under way, and who sent the first.
    proofs: u32,
    example: Option<Client>,
    /// A few clients that were refused since the last check, and how often a banned one was among them.
    unchecked_refusals: Vec<Client>,
    pub refused: u64,
}

/// Whether the site did the work of the request. Refusals do not count, nor redirects, which a server may give
/// before it looks at its list.
fn is_served(status: u16) -> bool {
    matches!(status, 200..300 | 304 | 404 | 500 | 502 | 504)
}

impl ServedBans {
    /// `None` if nothing applies bans.
    pub fn new(enforcements: &[Enforcement], now: Instant) -> Option<Self> {
        let cures: Vec<&str> = enforcements.iter().map(|one| one.cure.as_str()).collect();
        Some(Self {
            delay_s: enforcements.iter().map(|one| one.delay_s).max()?,
            cure: cures.join(". "),
            began: now,
            unchecked: AHashMap::new(),
            banned: AHashMap::new(),
            last_served: now,
            proofs: 0,
            example: None,
            unchecked_refusals: Vec::new(),
            refused: 0,
        })
    }

    pub fn note(&mut self, client: &Client, time: i64, status: u16) {
        // A host name is in no list.
        if is_served(status) && client.network().is_some() {
            self.unchecked.entry(client.clone()).or_default().push(time);
        } else if matches!(status, 403 | 444) && self.unchecked_refusals.len() < REFUSALS_A_CHECK {
            self.unchecked_refusals.push(client.clone());
        }
    }

    /// `banned_since` says when the ban in force of a client began.
    pub fn problem(
        &mut self,
        banned_since: impl Fn(&Client) -> Result<Option<i64>>,
        now: Instant,
    ) -> Result<Option<String>> {
        for client in std::mem::take(&mut self.unchecked_refusals) {
            self.refused += u64::from(banned_since(&client)?.is_some());
        }
        let unchecked = std::mem::take(&mut self.unchecked);
        // The enforcers are first brought in line with the state.
        if (now - self.began).as_secs() as i64 >= self.delay_s {
            for (client, times) in unchecked {
                let Some(in_effect) = banned_since(&client)?.map(|since| since + self.delay_s) else { continue };
                times.into_iter().filter(|&time| time > in_effect).for_each(|time| self.count(&client, time, now));
            }
        }
        if now - self.last_served >= CALM {
            (self.banned, self.proofs, self.example) = Default::default();
        }
        let example = self.example.as_ref().filter(|_| self.proofs >= ENOUGH);
        Ok(example.map(|client| format!("banned clients, such as {client}, are still being served. {}", self.cure)))
    }

    fn count(&mut self, client: &Client, time: i64, now: Instant) {
        self.last_served = now;
        if self.banned.len() < MAX_CLIENTS || self.banned.contains_key(client) {
            let (first, requests) = self.banned.entry(client.clone()).or_insert((time, 0));
            *requests = requests.saturating_add(1);
            if time - *first >= TOGETHER_S || *requests > UNDER_WAY {
                self.proofs = self.proofs.saturating_add(1);
                self.example.get_or_insert_with(|| client.clone());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 100 clients are banned at second 30, and `status` says what each gets at a second. Gives the seconds in trouble.
    fn alarms(status: impl Fn(i64) -> Option<u16>) -> Vec<i64> {
        let start = Instant::now();
        let mut served = ServedBans::new(&[Enforcement { delay_s: 15, cure: String::new() }], start).unwrap();
        let is_alarm = |&second: &i64| {
            for (host, status) in (0..100).filter_map(|host| Some((host, status(second)?))) {
                served.note(&Client::address([192, 0, 2, host].into(), 64), second, status);
            }
            served.problem(|_| Ok(Some(30)), start + Duration::from_secs(second as u64)).unwrap().is_some()
        };
        (0..3600).filter(is_alarm).collect()
    }

    #[test]
    fn served_bans_are_a_problem_until_they_are_refused() {
        let seconds = alarms(|second| Some(if second < 200 { 200 } else { 403 }));
        assert_eq!((seconds[0], seconds[seconds.len() - 1]), (54, 223));
    }

    #[test]
    fn a_slow_reload_stalled_downloads_refusals_and_silence_are_none() {
        assert_eq!(alarms(|second| (second < 45 || (90..95).contains(&second)).then_some(200)), [0; 0]);
        assert_eq!(alarms(|second| Some([403, 429, 444, 301, 499][second as usize % 5])), [0; 0]);
        assert_eq!(alarms(|_| None), [0; 0]);
    }
}
