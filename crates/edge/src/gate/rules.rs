//! The rules in force, ready to be matched.

use std::sync::Once;

use botbuster_access::{Conditions, Matcher, Rule, WHOLE_ADDRESS};
use botbuster_core::governor::Credential;
use botbuster_core::{Client, PatternError, Request, Trait};
use hyper::HeaderMap;
use tracing::warn;

use crate::http::{cookies, split_cookie};
use crate::logins::is_login_cookie;
use crate::visit::Visit;

#[derive(Default)]
pub struct Rules {
    pub all: Vec<Rule>,
    matcher: Matcher,
}

impl Rules {
    pub fn new(all: Vec<Rule>) -> Result<Self, PatternError> {
        Ok(Self { matcher: Matcher::new(&all)?, all })
    }

    /// A rule that needs a trait which the web server has not told is left out.
    pub fn matching(&self, visit: &Visit, headers: &HeaderMap, login_cookies: &[String]) -> Vec<&Rule> {
        if self.all.is_empty() {
            return Vec::new();
        }
        let mut request = Request::new(0, Client::address(visit.address, WHOLE_ADDRESS), b"", b"");
        Trait::ALL.iter().for_each(|&part| request.set_text(part, visit.text(part)));
        let mut rules = Vec::from_iter(self.matcher.matches(&request).into_iter().map(|place| &self.all[place]));
        for &part in Trait::ALL.iter().filter(|&&part| !visit.is_told(part) && self.matcher.needs(part)) {
            warn_of_untold(part);
            rules.retain(|rule| rule.selector.pattern(part).is_none());
        }
        rules.retain(|rule| meets(&rule.conditions, visit, headers, login_cookies));
        rules
    }
}

fn meets(conditions: &Conditions, visit: &Visit, headers: &HeaderMap, login_cookies: &[String]) -> bool {
    let Conditions { cookie, header, logged_in } = conditions;
    static WARNING: Once = Once::new();
    if logged_in.is_some() && visit.shown.is_none() && login_cookies.is_empty() {
        WARNING.call_once(|| {
            warn!("only the proxy can see who logs in, so rules with logged_in are left out: set gate.login_cookies")
        });
        return false;
    }
    let has_cookie = |name: &str| cookies(headers).any(|pair| Conditions::is_named(split_cookie(pair).0, name));
    let has_header = |header: &str| {
        let (name, text) = Conditions::split_header(header);
        headers.get_all(name).iter().any(|value| String::from_utf8_lossy(value.as_bytes()).contains(text))
    };
    let holds = |condition: &Option<String>, has: &dyn Fn(&str) -> bool| {
        condition.as_deref().map(Conditions::read).is_none_or(|(is_wanted, what)| has(what) == is_wanted)
    };
    // The gate sees no response, so it can only go by a cookie's name.
    let is_logged_in = || match visit.shown {
        Some(_) => matches!(visit.credential(), Some(Credential::Login(_))),
        None => cookies(headers).any(|pair| is_login_cookie(pair, login_cookies)),
    };
    holds(cookie, &has_cookie)
        && holds(header, &has_header)
        && logged_in.is_none_or(|is_wanted| is_logged_in() == is_wanted)
}

fn warn_of_untold(part: Trait) {
    static WARNINGS: [Once; Trait::ALL.len()] = [const { Once::new() }; _];
    WARNINGS[part as usize].call_once(|| {
        let cure =
            if part == Trait::Ja4 { "set gate.ja4_header" } else { "compare its config with the present recipe" };
        warn!(
            "the web server does not tell the gate a request's {}, so rules that name one are left out: {cure}",
            part.name()
        );
    });
}
