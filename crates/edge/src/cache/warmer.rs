//! Keeps copies of the most wanted pages ready for an outage, with a small share of the application's time.

use std::sync::{Arc, Weak};
use std::time::Duration;

use botbuster_access::target;
use botbuster_core::{Client, governor};
use tokio::time::{Instant, sleep, timeout};

use super::Cache;
use super::fetch::{Fetch, NOBODY};
use super::key::Key;
use super::lookup::Seen;
use crate::admission::Pressure;
use crate::upstream::Routing;

const TICK: Duration = Duration::from_secs(1);
/// The share of one worker's time that it takes, which no application has less of than one.
const TIME_SHARE: f64 = 0.01;
/// Under load the visitors' own requests fetch the pages, and this is for the assets that those name.
const TIME_SHARE_UNDER_LOAD: f64 = 0.1;
/// Time that was not used is saved up for this many seconds.
const SAVED_UP_S: f64 = 60.0;
/// A copy that is older than this is renewed, if its page has been asked for since.
const RENEWAL_AGE: Duration = Duration::from_secs(300);
const FETCHES_A_TICK: usize = 8;

pub async fn run(cache: Weak<Cache>, routing: Weak<Routing>) {
    let (mut balance_s, mut last) = (0.0_f64, Instant::now());
    loop {
        sleep(TICK).await;
        let Some((cache, routing)) = cache.upgrade().zip(routing.upgrade()) else { return };
        cache.store.make_room(cache.settings.load().max_bytes, 0);
        let is_loaded = routing.governors_for(b"").iter().any(|application| application.pressure() != Pressure::None);
        let share = if is_loaded { TIME_SHARE_UNDER_LOAD } else { TIME_SHARE };
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed();
        balance_s = (balance_s + share * elapsed.as_secs_f64()).min(share * SAVED_UP_S);
        // A fetch's time is known only afterwards, so it may leave a debt, which is paid off before the next.
        for key in if balance_s > 0.0 { most_needed(&cache) } else { Vec::new() } {
            if balance_s > 0.0 {
                balance_s -= fetch(&cache, &routing, &key).await.unwrap_or_default().as_secs_f64();
            }
        }
    }
}

/// Pages with no copy come first, and the most wanted first among both kinds.
fn most_needed(cache: &Cache) -> Vec<Key> {
    let (settings, now, mut due) = (cache.settings.load(), Instant::now(), Vec::new());
    let renewal_age = RENEWAL_AGE.min(settings.outage_max_age / 2);
    cache.store.each_page(|key, page| {
        let Seen { copy, obstacle, is_outdated, .. } = Seen::of(page, page.last_variant, settings.is_public(key));
        let is_due =
            copy.as_ref().is_none_or(|copy| now - copy.fetched > renewal_age && page.last_asked > copy.fetched);
        if (is_due || is_outdated) && obstacle.is_none() && page.askers.are_enough(false) && page.next_try <= now {
            due.push((copy.is_none(), page.popularity(now), key.clone()));
        }
    });
    due.sort_unstable_by(|a, b| b.0.cmp(&a.0).then(b.1.total_cmp(&a.1)));
    due.into_iter().take(FETCHES_A_TICK).map(|(.., key)| key).collect()
}

async fn fetch(cache: &Arc<Cache>, routing: &Routing, key: &Key) -> Option<Duration> {
    let (route, normalized) = (routing.route(&target::bare_host(key.host()))?, target::normalized(key.target()));
    let request = governor::Request::new(Client::address(NOBODY, 128), b"GET", &normalized);
    let permit = match &route.governor {
        Some(application) if application.has_room() => {
            Some(timeout(TICK, application.admit(&request)).await.ok()?.ok()?)
        }
        Some(_) => return None,
        None => None,
    };
    let fetch = cache.store.with_page(key, |page| Fetch::announce(key, page, page.last_variant))??;
    Some(fetch.run(cache.clone(), route.pool.clone(), permit).await)
}
