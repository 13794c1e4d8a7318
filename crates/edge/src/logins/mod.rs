//! Who has logged in. The application decides that, and the proxy only watches what it answers.
//!
//! A cookie counts if the application gave it in answer to a login, and it is no cookie that guests get too. A token
//! counts if the application took it where it refuses those without one. Only keyed hashes of either are kept.

mod members;
mod signs;

use ahash::RandomState;
use arc_swap::ArcSwap;
use botbuster_access::{Rate, TokenBucket};
use botbuster_core::Client;
use botbuster_core::governor::Credential;
use hyper::header::{AUTHORIZATION, COOKIE, SET_COOKIE};
use hyper::{HeaderMap, StatusCode};
use lru::LruCache;
use parking_lot::Mutex;

use crate::clock::seconds;
use crate::http::{cookies, given_cookies, split_cookie};
use crate::ordinary::is_ordinary_header;
use crate::shown::{Cookie, Shown};
use crate::table::table;
use crate::visit::Visit;
use crate::visitors::Signer;
pub use members::{Login, Members};
pub(crate) use signs::{has_password, is_login_cookie};

/// A request's cookies past so many that could be a session are not looked at.
const MAX_COOKIES: usize = 16;
/// One address can gain logins at this pace. The burst is a school's first lesson.
const GRANTS: Rate = Rate { per_second: 0.1, burst: 300.0 };
/// A guest's cookie that is renewed on so many pages in a row is renewed on all. Once, it had only expired.
const RENEWALS: u8 = 3;
const GUEST_COOKIES_CAP: usize = 200_000;
/// Of each of the other tables.
const CAP: usize = 20_000;

/// What the application does with the cookies of a name that is not only for those who log in.
#[derive(Clone, Copy, PartialEq)]
enum Habit {
    GivenToGuests,
    /// It gives a guest a new one on an ordinary page, or gives everyone the same. So a new one is no sign of a login.
    Meaningless,
}

struct Observed {
    /// With how often each has been renewed on an ordinary page.
    guest_cookies: LruCache<u64, u8, RandomState>,
    habits: LruCache<u64, Habit, RandomState>,
    /// Requests that were refused for having no credentials.
    guarded: LruCache<u64, (), RandomState>,
    /// Tokens that were not refused, which may only mean that nothing looked at them.
    tokens: LruCache<u64, (), RandomState>,
    grants: LruCache<Client, TokenBucket, RandomState>,
}

pub struct Logins {
    pub members: Members,
    /// The cookies that the application is known to give only to those who have logged in.
    pub(crate) cookie_names: ArcSwap<Vec<String>>,
    observed: Mutex<Observed>,
}

impl Default for Logins {
    fn default() -> Self {
        let (guest_cookies, habits) = (table(GUEST_COOKIES_CAP), table(CAP));
        let observed = Observed { guest_cookies, habits, guarded: table(CAP), tokens: table(CAP), grants: table(CAP) };
        Self { members: Members::default(), cookie_names: ArcSwap::default(), observed: Mutex::new(observed) }
    }
}

impl Cookie {
    /// `None` if it cannot be a session.
    fn of(pair: &[u8], scope: &[u8], signer: &Signer) -> Option<Self> {
        let (name, value) = split_cookie(pair);
        signs::may_be_session(name, value)
            .then(|| Self { name: name_hash(name, scope), pair: signer.secret(scope, pair) })
    }
}

/// A name is no secret.
fn name_hash(name: &[u8], scope: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(name, xxhash_rust::xxh3::xxh3_64(scope))
}

impl Logins {
    pub(crate) fn recognize(&self, headers: &HeaderMap, scope: &[u8], signer: &Signer) -> Shown {
        let cookies =
            Vec::from_iter(cookies(headers).filter_map(|pair| Cookie::of(pair, scope, signer)).take(MAX_COOKIES));
        let token = headers.get(AUTHORIZATION).map(|token| signer.secret(scope, token.as_bytes()));
        let member = cookies.iter().map(|cookie| cookie.pair).chain(token).find_map(|hash| self.members.get(hash));
        let known_token = || token.filter(|token| self.observed.lock().tokens.get(token).is_some());
        Shown {
            scope: scope.into(),
            is_bare: !headers.contains_key(COOKIE) && headers.keys().all(|name| is_ordinary_header(name.as_str())),
            has_password: false,
            credential: member.map(Credential::Login).or_else(|| known_token().map(Credential::Token)),
            cookies,
            token,
        }
    }

    /// Learns from the application's response to a request that has `shown` so much.
    pub(crate) fn learn(&self, shown: &Shown, visit: &Visit, status: StatusCode, headers: &HeaderMap, signer: &Signer) {
        if shown.token.is_some() || status == StatusCode::UNAUTHORIZED {
            self.learn_of_token(shown, visit, status, signer);
        }
        if let Some(Credential::Login(member)) = shown.credential
            && signs::is_logout(visit, status, headers)
        {
            let own = shown.cookies.iter().filter(|cookie| self.members.get(cookie.pair) == Some(member));
            return own.for_each(|cookie| self.members.remove(cookie.pair));
        }
        if headers.contains_key(SET_COOKIE) {
            self.learn_of_cookies(shown, visit, status, headers, signer);
        }
    }

    fn learn_of_token(&self, shown: &Shown, visit: &Visit, status: StatusCode, signer: &Signer) {
        let request = signer.secret(&shown.scope, &[visit.method(), b" ", visit.target()].concat());
        let observed = &mut *self.observed.lock();
        match shown.token {
            None if shown.is_bare => _ = observed.guarded.put(request, ()),
            Some(token) if status == StatusCode::UNAUTHORIZED => {
                observed.tokens.pop(&token);
                self.members.remove(token);
            }
            // Beside a session, it may have been the cookie that the application took.
            Some(token) if status.is_success() && shown.cookies.is_empty() && self.members.get(token).is_none() => {
                observed.tokens.put(token, ());
                if observed.guarded.get(&request).is_some() && observed.may_grant(&visit.client) {
                    self.members.add(token, token);
                }
            }
            _ => {}
        }
    }

    fn learn_of_cookies(&self, shown: &Shown, visit: &Visit, status: StatusCode, headers: &HeaderMap, signer: &Signer) {
        let is_attempt = signs::is_login_attempt(visit, shown.has_password);
        let cookie_names = self.cookie_names.load();
        let is_named = |pair| is_login_cookie(pair, &cookie_names);
        let is_login =
            (is_attempt && signs::is_welcome(visit, status, headers)) || given_cookies(headers).any(is_named);
        let (observed, mut new_member) = (&mut *self.observed.lock(), None);
        for pair in given_cookies(headers).take(MAX_COOKIES) {
            let name = name_hash(split_cookie(pair).0, &shown.scope);
            let old = shown.cookies.iter().find(|cookie| cookie.name == name).map(|cookie| cookie.pair);
            let new = Cookie::of(pair, &shown.scope, signer).map(|cookie| cookie.pair);
            match (old.and_then(|old| Some((old, self.members.get(old)?))), new) {
                _ if old == new => {}
                (Some((_, member)), Some(new)) => self.members.add(new, member),
                (Some((old, _)), None) => self.members.remove(old),
                (None, Some(new)) if is_named(pair) || (is_login && observed.is_sign_of_login(name, old)) => {
                    if self.members.get(new).is_some() {
                        // Two people have been given the same, so it is no secret.
                        self.members.remove(new);
                        observed.habits.put(name, Habit::Meaningless);
                    } else if new_member.is_some() || observed.may_grant(&visit.client) {
                        self.members.add(new, *new_member.get_or_insert(new));
                    }
                }
                (None, Some(new)) if shown.credential.is_none() => {
                    observed.note_guest(name, old, new, !is_attempt && !visit.has_form() && status == StatusCode::OK)
                }
                (None, _) => {}
            }
        }
    }
}

impl Observed {
    fn may_grant(&mut self, client: &Client) -> bool {
        self.grants.get_or_insert_mut_ref(client, TokenBucket::default).try_take(1.0, GRANTS, seconds())
    }

    /// Applications replace a guest's session at a login. But they also replace one that was made up.
    fn is_sign_of_login(&mut self, name: u64, old: Option<u64>) -> bool {
        match self.habits.get(&name) {
            None => true,
            Some(Habit::GivenToGuests) => old.is_some_and(|old| self.guest_cookies.contains(&old)),
            Some(Habit::Meaningless) => false,
        }
    }

    fn note_guest(&mut self, name: u64, old: Option<u64>, new: u64, is_ordinary_page: bool) {
        let renewals = old
            .and_then(|old| self.guest_cookies.pop(&old))
            .filter(|_| is_ordinary_page)
            .map_or(0, |before| before.saturating_add(1));
        if renewals >= RENEWALS {
            self.habits.put(name, Habit::Meaningless);
        } else if old.is_none() {
            self.habits.get_or_insert(name, || Habit::GivenToGuests);
        }
        self.guest_cookies.put(new, renewals);
    }
}
