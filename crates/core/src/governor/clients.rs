//! Who came before the strain, and what each client has asked for of late.

use std::collections::VecDeque;

use super::Tuning;
use super::fading::Fading;
use super::request::{Credential, Request};
use super::table::{Recent, Segmented, recent};
use crate::Client;

/// Clients that came in calm times: so many that came once, and so many that stayed or came back.
const VISITORS_CAP: usize = 100_000;
/// Clients whose recent use is remembered.
const ACTIVE_CAP: usize = 100_000;
/// A page's assets follow it within this many seconds.
const ASSETS_S: f64 = 10.0;

/// What one client has done of late.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    /// The application's seconds that it has asked for, served or not.
    pub usage: Fading,
    /// When a request of its was last served, by a worker or from a copy.
    pub served: Option<f64>,
    /// When the first was sent to a worker.
    pub first_admitted: Option<f64>,
    pub was_challenged: bool,
    /// When it was first refused a page, if it has had none since.
    pub refused_since: Option<f64>,
    /// From this time on, its next page is the busy page's own retry.
    pub retry_is_free: Option<f64>,
}

impl Activity {
    pub fn is_loading_a_page(&self, now: f64) -> bool {
        self.served.is_some_and(|served| now - served < ASSETS_S)
    }
}

pub struct Clients {
    /// When each was first seen.
    visitors: Segmented<Client, f64>,
    active: Recent<Client, Activity>,
    /// The address that each token stands for.
    homes: Recent<u64, Client>,
    /// Once somebody asks for them: visitors that it has not been told of, each with the time when it was first seen.
    untold: Option<VecDeque<(Client, f64)>>,
}

impl Clients {
    pub fn new() -> Self {
        Self {
            visitors: Segmented::new(VISITORS_CAP),
            active: recent(ACTIVE_CAP),
            homes: recent(ACTIVE_CAP),
            untold: None,
        }
    }

    /// Whom `request` is charged to, and whether its sender came before.
    pub fn identify(&mut self, request: &Request<'_>, is_calm: bool, now: f64, tuning: &Tuning) -> (Client, bool) {
        let address_came_before = self.meet(&request.client, is_calm, now, tuning);
        let account = match request.credential {
            None => return (request.client.clone(), address_came_before),
            Some(Credential::Login(hash)) => Client::name(&format!("login-{hash:016x}")),
            Some(Credential::Token(hash)) => {
                let home = self.homes.get_or_insert_mut(hash, || request.client.clone());
                if address_came_before {
                    home.clone_from(&request.client);
                }
                home.clone()
            }
        };
        if address_came_before && self.visitors.get(&account).is_none() {
            self.add(&account, f64::NEG_INFINITY);
        }
        let came_before = self.meet(&account, is_calm, now, tuning) || address_came_before;
        (account, came_before)
    }

    fn add(&mut self, client: &Client, first_seen: f64) {
        self.visitors.insert(client.clone(), first_seen);
        if let Some(untold) = self.untold.as_mut().filter(|untold| untold.len() < VISITORS_CAP) {
            untold.push_back((client.clone(), first_seen));
        }
    }

    /// The visitors who were first seen before `time`, and have not been taken yet.
    pub fn take_unshared(&mut self, time: f64) -> Vec<Client> {
        let all = || {
            let mut all =
                Vec::from_iter(self.visitors.iter().map(|(client, &first_seen, _)| (client.clone(), first_seen)));
            all.sort_by(|(_, first_seen), (_, other)| first_seen.total_cmp(other));
            all.into()
        };
        let mut untold = self.untold.take().unwrap_or_else(all);
        let ripe = Vec::from_iter(std::iter::from_fn(|| untold.pop_front_if(|(_, first_seen)| *first_seen < time)));
        self.untold = Some(untold);
        // Those who came just before a strain have been forgotten since.
        ripe.into_iter().map(|(client, _)| client).filter(|client| self.visitors.get(client).is_some()).collect()
    }

    /// Takes a visitor whom another governor knows.
    pub fn adopt(&mut self, client: &Client) {
        match self.visitors.get(client) {
            Some(first_seen) => *first_seen = f64::NEG_INFINITY,
            None => self.visitors.insert(client.clone(), f64::NEG_INFINITY),
        }
    }

    /// Whether `client` came before. Only in calm times does a newcomer begin to earn that.
    fn meet(&mut self, client: &Client, is_calm: bool, now: f64, tuning: &Tuning) -> bool {
        match self.visitors.get(client).copied() {
            Some(first_seen) if now - first_seen >= tuning.margin_s => {
                self.visitors.keep(client);
                return true;
            }
            None if is_calm => self.add(client, now),
            _ => {}
        }
        false
    }

    /// Takes a visitor from a log or a snapshot. One that `has_returned` is not pushed out by those that come once.
    pub fn recall(&mut self, client: &Client, has_returned: bool) {
        let is_known = self.visitors.get(client).is_some();
        if !is_known {
            self.add(client, f64::NEG_INFINITY);
        }
        if is_known || has_returned {
            self.visitors.keep(client);
        }
    }

    pub fn forget_those_since(&mut self, time: f64) {
        self.visitors.retain(|&first_seen| first_seen < time);
    }

    /// Those first seen before `time`, and whether each has returned.
    pub fn visitors_before(&self, time: f64) -> impl Iterator<Item = (&Client, bool)> {
        let early = self.visitors.iter().filter(move |&(_, &first_seen, _)| first_seen < time);
        early.map(|(client, _, has_returned)| (client, has_returned))
    }

    pub fn activity(&mut self, client: &Client) -> &mut Activity {
        self.active.get_or_insert_mut_ref(client, Activity::default)
    }
}
