//! One anonymous request's way through the cache.

use std::sync::Arc;
use std::time::Duration;

use botbuster_access::{Priority, target};
use botbuster_core::{Client, governor};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Cache;
use super::copy::{Conditions, Copy, Occasion};
use super::copyable::Obstacle;
use super::fetch::{AFTER_OBSTACLE, Fetch};
use super::key::{Key, Variant};
use super::page::Page;
use crate::admission::{Permit, Pressure};
use crate::http::Response;
use crate::upstream::Route;

/// Under load a copy is served up to this age. A request for one that is older than the second has it fetched anew.
const MAX_AGE: Duration = Duration::from_secs(30);
const REFRESH_AGE: Duration = Duration::from_secs(26);
/// A refresh that the governor does not let in is tried again after this long.
const REFRESH_PAUSE: Duration = Duration::from_secs(1);
/// A request that waits in the governor's queue looks for a copy this often.
const QUEUE_POLL: Duration = Duration::from_millis(100);
/// In a burst it takes one only after this long, which is still before anyone is challenged.
const BURST_WAIT: Duration = Duration::from_millis(300);
/// After this long in the queue, the application counts as unable to make a newer copy.
const QUEUE_PATIENCE: Duration = Duration::from_millis(1200);
/// The application counts as hung when a response has taken this long, and this many times its usual time more.
const HUNG_TIME: Duration = Duration::from_secs(3);
const HUNG_TIMES: u32 = 4;

pub struct Lookup<'a> {
    pub(super) cache: &'a Arc<Cache>,
    pub(super) route: &'a Route,
    pub(super) key: Key,
    pub(super) variant: Variant,
    pub(super) conditions: Conditions,
    pub(super) client: Client,
    pub(super) priority: Priority,
    pub(super) is_public: bool,
    /// `None` while too few clients have asked for the page.
    pub(super) seen: Option<Seen>,
}

/// What a page had for a request when it last looked.
pub(super) struct Seen {
    pub copy: Option<Arc<Copy>>,
    fetch: Option<CancellationToken>,
    pub obstacle: Option<Obstacle>,
    cost: Duration,
    /// The page has been changed since its copy was made.
    pub is_outdated: bool,
}

impl Seen {
    pub fn of(page: &Page, variant: Variant, is_public: bool) -> Self {
        let Some(sighting) = page.sighting else {
            return Self {
                copy: None,
                fetch: None,
                obstacle: Some(Obstacle::Rare),
                cost: Duration::ZERO,
                is_outdated: false,
            };
        };
        let obstacle = sighting.obstacle.filter(|obstacle| !(is_public && obstacle.yields_to_public()));
        let obstacle = obstacle.or(page.has_refused(variant, AFTER_OBSTACLE).then_some(Obstacle::Status));
        let copy = page.copy(variant).filter(|_| obstacle.is_none());
        Self {
            copy: copy.cloned(),
            is_outdated: copy.is_some_and(|copy| page.has_changed_since(copy)),
            fetch: page.fetches.get(&page.own(variant)).filter(|ended| !ended.is_cancelled()).cloned(),
            obstacle,
            cost: sighting.cost,
        }
    }
}

impl Lookup<'_> {
    fn look_again(&mut self) {
        self.seen = self.cache.store.with_page(&self.key, |page| Seen::of(page, self.variant, self.is_public));
    }

    /// Before the governor is asked: a copy, if the application has no room for this request.
    pub async fn under_load(&mut self) -> Option<Response> {
        let lacks_room = match self.route.pressure() {
            Pressure::None | Pressure::Bursts => false,
            Pressure::Tight => self.route.governor.as_ref().is_some_and(|application| !application.has_room()),
            Pressure::Overloaded => true,
        };
        if !lacks_room {
            return None;
        }
        match self.fresh() {
            None if self.seen.as_ref()?.fetch.is_some() => Box::pin(self.after_fetch()).await,
            hit => hit,
        }
    }

    /// Ends with a copy that has come while the request waits in the governor's queue.
    pub async fn while_queued(&mut self) -> Response {
        let began = Instant::now();
        loop {
            sleep(QUEUE_POLL).await;
            let pressure = self.route.pressure();
            if pressure != Pressure::None && (pressure != Pressure::Bursts || began.elapsed() >= BURST_WAIT) {
                self.look_again();
                let is_overdue = began.elapsed() >= QUEUE_PATIENCE;
                if let Some(hit) = self.fresh().or_else(|| is_overdue.then(|| self.stale()).flatten()) {
                    return hit;
                }
            }
        }
    }

    /// Once the request has its `permit`: if the page is due for a copy, the permit goes to a fetch, which then answers
    /// all who wait. So a fetch takes just the place that a request would have, and is no way past the governor.
    pub async fn in_place_of_request(&mut self, permit: &mut Option<Permit>) -> Option<Response> {
        if self.route.pressure() == Pressure::None {
            return None;
        }
        self.look_again();
        let seen = self.seen.as_ref().filter(|seen| seen.obstacle.is_none())?;
        // With a fresh copy at hand, it was let through because there is room.
        if seen.copy.as_ref().is_some_and(|copy| copy.fetched.elapsed() <= MAX_AGE) {
            return None;
        }
        let announce =
            |page: &mut Page| (page.next_try <= Instant::now()).then(|| Fetch::announce(&self.key, page, self.variant));
        let (fetch, permit) = (self.cache.store.with_page(&self.key, announce)??, permit.take());
        match fetch {
            Some(fetch) => drop(tokio::spawn(fetch.run(self.cache.clone(), self.route.pool.clone(), permit))),
            None => drop(permit),
        }
        self.look_again();
        Box::pin(self.after_fetch()).await
    }

    async fn after_fetch(&mut self) -> Option<Response> {
        let (ended, patience) = (self.seen.as_ref()?.fetch.clone(), self.patience().unwrap_or(Duration::MAX));
        if let Some(ended) = ended {
            _ = timeout(patience, ended.cancelled()).await;
        }
        self.look_again();
        self.fresh().or_else(|| self.stale())
    }

    /// How long the application is waited for, if there is a copy to fall back on.
    pub fn patience(&self) -> Option<Duration> {
        let (seen, max_age) = (self.seen.as_ref()?, self.cache.settings.load().outage_max_age);
        seen.copy.as_ref().filter(|copy| copy.fetched.elapsed() <= max_age).map(|_| HUNG_TIME + HUNG_TIMES * seen.cost)
    }

    fn fresh(&self) -> Option<Response> {
        let age = self.seen.as_ref()?.copy.as_ref()?.fetched.elapsed();
        let hit = (age <= MAX_AGE).then(|| self.serve(Occasion::Load))??;
        if age > REFRESH_AGE || self.seen.as_ref()?.is_outdated {
            self.refresh();
        }
        Some(hit)
    }

    /// For a request that the governor has turned away. If its page is about to get a copy, it waits for that.
    pub async fn instead_of_refusal(&mut self) -> Option<Response> {
        self.look_again();
        self.seen.as_ref().filter(|seen| seen.obstacle.is_none())?;
        match self.fresh() {
            None => Box::pin(timeout(QUEUE_PATIENCE, self.while_queued())).await.ok().or_else(|| self.stale()),
            hit => hit,
        }
    }

    /// For a request that the application has failed: any copy that is not too old for an outage.
    pub fn instead_of_failure(&mut self) -> Option<Response> {
        self.look_again();
        self.stale()
    }

    fn stale(&self) -> Option<Response> {
        self.patience().and_then(|_| self.serve(Occasion::Outage))
    }

    fn serve(&self, occasion: Occasion) -> Option<Response> {
        let seen = self.seen.as_ref()?;
        let response =
            seen.copy.as_ref().filter(|copy| copy.suits(&self.conditions))?.respond(&self.conditions, occasion);
        self.cache.store.with_page(&self.key, |page| page.hits += 1);
        self.cache.counts.of_this_thread().add_hit(occasion, seen.cost);
        self.route.governor.iter().for_each(|application| application.note_saved(seen.cost));
        Some(response)
    }

    /// Has the copy fetched anew while it is still served. The fetch waits for its turn as this request would have.
    fn refresh(&self) {
        let now = Instant::now();
        let claim = |page: &mut Page| (page.next_try <= now).then(|| page.next_try = now + REFRESH_PAUSE);
        let claimed = self.cache.store.with_page(&self.key, claim).flatten();
        let Some(((), application)) = claimed.zip(self.route.governor.clone()) else { return };
        let (cache, pool, key, variant) = (self.cache.clone(), self.route.pool.clone(), self.key.clone(), self.variant);
        let (client, priority) = (self.client.clone(), self.priority);
        tokio::spawn(async move {
            let normalized = target::normalized(key.target());
            let mut request = governor::Request::new(client, b"GET", &normalized);
            request.standing = priority;
            let permit = timeout(REFRESH_PAUSE, application.admit(&request)).await.ok()?.ok()?;
            let fetch = cache.store.with_page(&key, |page| Fetch::announce(&key, page, variant))??;
            Some(fetch.run(cache, pool, Some(permit)).await)
        });
    }

    /// Counts a request that no copy has answered, if one was needed.
    pub fn count_miss(&self) {
        if self.route.pressure() == Pressure::None {
            return;
        }
        let obstacle = self.seen.as_ref().map_or(Some(Obstacle::Rare), |seen| seen.obstacle);
        self.cache.counts.of_this_thread().add_miss(obstacle);
        if obstacle.is_some_and(Obstacle::yields_to_public) {
            self.cache.store.with_page(&self.key, |page| page.forbidden += 1);
        }
    }
}
