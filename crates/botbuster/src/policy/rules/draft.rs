//! A rule as the operator writes it: in the config, on the command line or to the API.

use anyhow::{Context, Result, anyhow, bail, ensure};
use botbuster_access::{Action, Conditions, Origin, Rule, target};
use botbuster_core::detector::When;
use botbuster_core::{Client, Comparison, Selector, SelectorSet, Trait};
use botbuster_logs::Networks;
use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use serde::Deserialize;

use super::TraitTexts;
use crate::text::{printable, seconds_in, shortened};

const MAX_NAME_CHARACTERS: usize = 60;
const MAX_TEXT_BYTES: usize = 200;
const MAX_PATTERN_BYTES: usize = 400;
/// A rule must fit in one of a fleet's values.
const MAX_NETWORKS: usize = 10_000;
/// Requests a second, unless the operator says otherwise.
const CHALLENGE_BUDGET: u32 = 20;
const FORGEABLE_BUDGET: u32 = 10;

/// Its texts are literal. A request must match every part that is given.
#[derive(Clone, Default, Deserialize)]
pub struct Draft {
    pub name: Option<String>,
    pub action: Action,
    #[serde(default)]
    pub when: When,
    pub budget: Option<u32>,
    /// Such as `15m`, or else a date or a time. With neither, it stays until it is lifted.
    pub duration: Option<String>,
    pub until: Option<String>,
    /// Addresses and CIDR ranges.
    pub networks: Option<Vec<String>>,
    /// See [`Conditions`].
    pub cookie: Option<String>,
    pub header: Option<String>,
    pub logged_in: Option<bool>,
    /// Regular expressions, each in place of a literal text.
    #[serde(default)]
    pub patterns: TraitTexts,
    /// These also refuse any key that is not known.
    #[serde(flatten)]
    pub texts: TraitTexts,
}

/// What the operator may say when adopting a rule. By default it challenges, always, with the budget that it had.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Adoption {
    pub name: Option<String>,
    pub action: Action,
    pub when: When,
    pub budget: Option<u32>,
}

impl Draft {
    /// How long `holds everyone` lasts by default, and a rule that was added with no action.
    pub const BRIEFLY: &str = "15m";

    /// The rule that it describes, with no number yet.
    pub fn check(&self, origin: Origin, now: i64) -> Result<Rule> {
        let Self { action, when, budget, .. } = *self;
        let (name, selector, until) = (self.name.clone(), self.selector()?, self.end(now)?);
        let conditions = self.conditions()?;
        completed(Rule { id: 0, name, selector, conditions, action, when, budget, since: now, until, origin })
    }

    fn conditions(&self) -> Result<Conditions> {
        let is_name = |name: &str| {
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.*".contains(&byte))
        };
        let is_fit = |text: &String| text.len() <= MAX_TEXT_BYTES && printable(text) == *text;
        let is_cookie = |cookie: &String| is_fit(cookie) && is_name(Conditions::read(cookie).1);
        let is_header =
            |header: &String| is_fit(header) && is_name(Conditions::split_header(Conditions::read(header).1).0);
        ensure!(
            self.cookie.as_ref().is_none_or(is_cookie),
            "cookie: give a cookie's name alone, such as session or wordpress_*"
        );
        ensure!(
            self.header.as_ref().is_none_or(is_header),
            "header: give a header's name, or a name and a text as in X-Api-Version: 2"
        );
        Ok(Conditions { cookie: self.cookie.clone(), header: self.header.clone(), logged_in: self.logged_in })
    }

    fn end(&self, now: i64) -> Result<Option<i64>> {
        match (&self.duration, &self.until) {
            (Some(_), Some(_)) => bail!("give a duration or an until, not both"),
            (Some(duration), None) => Ok(Some(now + seconds_in(duration).map_err(|why| anyhow!("duration: {why}"))?)),
            (None, Some(until)) => {
                let day = || until.parse::<Date>().ok().filter(|day| day.to_string() == *until);
                let time = until.parse().ok().or_else(|| Some(day()?.to_zoned(TimeZone::UTC).ok()?.timestamp()));
                let time: Timestamp = time.context("until: expected a time such as 2030-01-31 or 2030-01-31T18:00Z")?;
                Ok(Some(time.as_second()))
            }
            (None, None) => Ok(None),
        }
    }

    fn selector(&self) -> Result<Selector> {
        let mut selector = Selector::default();
        for &part in Trait::ALL {
            let key = part.rule_key();
            let pattern = match (self.texts.get(part), self.patterns.get(part)) {
                (Some(_), Some(_)) => bail!("give {key} or patterns.{key}, not both"),
                (Some(text), None) => pattern_for(part, text, self.action)?,
                (None, Some(pattern)) => checked(part, pattern).with_context(|| format!("patterns.{key}"))?,
                (None, None) => continue,
            };
            selector = selector.with(part, pattern);
        }
        let selector = selector.within(self.networks.as_deref().map(ranges).transpose()?.unwrap_or_default());
        if selector != Selector::default() {
            return Ok(selector);
        }
        ensure!(!self.conditions()?.is_empty(), "a rule needs something to match by. For every request, give path /");
        Ok(selector.with(Trait::Target, "^/".into()))
    }
}

impl Adoption {
    /// The rule that stays, for one that the detector has `found`.
    pub fn check(&self, found: &Rule, now: i64) -> Result<Rule> {
        let Self { action, when, .. } = *self;
        let budget = self.budget.or(found.budget.filter(|_| matches!(action, Action::Challenge | Action::Limit)));
        let (name, origin) = (self.name.clone().or(found.name.clone()), Origin::Adopted);
        completed(Rule { name, action, when, budget, since: now, until: None, origin, ..found.clone() })
    }
}

/// Checks the name and the budget, and gives it the default budget if it needs one.
fn completed(rule: Rule) -> Result<Rule> {
    let is_fit = |name: &String| (1..=MAX_NAME_CHARACTERS).contains(&name.chars().count()) && printable(name) == *name;
    ensure!(rule.name.as_ref().is_none_or(is_fit), "a rule's name has 1 to {MAX_NAME_CHARACTERS} printable characters");
    let budget = match (rule.action, rule.budget) {
        (Action::Deny, Some(_)) => bail!("a denial has no budget: to let some requests by, use the action limit"),
        (Action::Limit, None) => bail!("a limit needs a budget, in requests a second"),
        (Action::Allow | Action::Limit, Some(0)) => bail!("the budget is at least 1 request a second"),
        (Action::Allow, None) if rule.is_forgeable() => Some(FORGEABLE_BUDGET),
        (Action::Challenge, None) => Some(CHALLENGE_BUDGET),
        (_, given) => given,
    };
    Ok(Rule { budget, ..rule })
}

fn ranges(texts: &[String]) -> Result<Vec<Client>> {
    // With none, the rule would be for everyone.
    ensure!((1..=MAX_NETWORKS).contains(&texts.len()), "networks needs 1 to {MAX_NETWORKS} addresses or ranges");
    let range = |text: &String| {
        let why = || format!("networks: {} is no address or CIDR range", shortened(text, MAX_NAME_CHARACTERS));
        Networks::parse_one(text.trim()).map(|range| Client::range(range.addr(), range.prefix_len())).with_context(why)
    };
    let mut ranges = texts.iter().map(range).collect::<Result<Vec<_>>>()?;
    ranges.sort_unstable();
    ranges.dedup();
    Ok(ranges)
}

fn checked(part: Trait, pattern: &str) -> Result<String> {
    ensure!((1..=MAX_PATTERN_BYTES).contains(&pattern.len()), "a pattern has 1 to {MAX_PATTERN_BYTES} bytes");
    ensure!(printable(pattern) == pattern, r"write a character that cannot be printed as \xNN");
    SelectorSet::new(&[Selector::default().with(part, pattern.into())])?;
    Ok(pattern.into())
}

fn pattern_for(part: Trait, text: &str, action: Action) -> Result<String> {
    ensure!((1..=MAX_TEXT_BYTES).contains(&text.len()), "each part of a rule has 1 to {MAX_TEXT_BYTES} bytes");
    Ok(match part.comparison() {
        Comparison::Path => path_pattern(text, action)?,
        Comparison::Keyword => format!("^{}$", literal(text.to_ascii_uppercase().as_bytes())),
        Comparison::HostName => {
            ensure!(!text.contains(['/', '*']), "a rule's host is one name, such as example.org: or use patterns.host");
            format!("^{}$", literal(&target::bare_host(text.as_bytes())))
        }
        _ => literal(text.as_bytes()),
    })
}

fn path_pattern(path: &str, action: Action) -> Result<String> {
    ensure!(path.starts_with('/'), "a rule's path begins with /");
    // Every spelling of a request is brought to this one, so the rule must have it too.
    let normal = target::as_in_rules(&target::decoded(&target::with_plus_as_space(path.as_bytes()))).into_owned();
    let is_roundabout = ["//", "/./", "/../"].iter().any(|step| normal.split('?').take(1).any(|it| it.contains(step)));
    // A challenge may be meant for just the odd spelling that a flood uses.
    ensure!(
        !is_roundabout || action == Action::Challenge,
        "write a rule's path without //, /./ and /../: it matches those spellings by itself"
    );
    // An allowance for /feed is none for /feedback.
    let end = if action == Action::Allow && !normal.ends_with('/') && !normal.contains('?') { r"(/|\?|$)" } else { "" };
    // Allowances and rate-limit files look at a target as it was sent, so the operator's own spelling is kept too.
    Ok(match path != normal && path.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => format!("^(?:{}|{}){end}", literal(normal.as_bytes()), literal(path.as_bytes())),
        false => format!("^{}{end}", literal(normal.as_bytes())),
    })
}

/// A pattern for just `text`, in characters that mean nothing to a server's config file.
fn literal(text: &[u8]) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/_-=&:".contains(&byte);
    text.iter().map(|&byte| if is_plain(byte) { char::from(byte).into() } else { format!("\\x{byte:02x}") }).collect()
}

#[cfg(test)]
mod tests {
    use botbuster_access::Matcher;
    use botbuster_core::Request;
    use serde_json::json;

    use super::*;

    fn matches(draft: serde_json::Value, target: &str) -> bool {
        let rule = serde_json::from_value::<Draft>(draft).unwrap().check(Origin::Hand, 0).unwrap();
        Matcher::new(&[rule]).unwrap().matches(&Request::new(0, "192.0.2.1".into(), b"GET", target.as_bytes())) == [0]
    }

    #[test]
    fn an_allowance_opens_only_what_it_names() {
        let allows = |target| matches(json!({ "action": "allow", "path": "/feed" }), target);
        for target in ["/feed", "/feed/", "/feed/atom.xml", "/feed?from=../a%20b", "/feed/caf%c3%a9", "http://a/feed"] {
            assert!(allows(target), "{target}");
        }
        let ways_out = ["/feed/../search", "/feed/%2e%2e/search", "/feed/..;/search", "/feed/%252e%252e/search"];
        let others = ["/feedback", r"/feed/..\search", "/feed%2fx", "//feed/search", "/search/../feed", "/a?/feed"];
        ways_out.into_iter().chain(others).for_each(|target| assert!(!allows(target), "{target}"));
        let by_ending = |target| matches(json!({ "action": "allow", "patterns": { "path": r"^[^?]*\.rss$" } }), target);
        assert_eq!(["/a.rss", "/search#.rss", "/search;.rss"].map(by_ending), [true, false, false]);
    }

    #[test]
    fn no_spelling_slips_past_a_denial() {
        let denies = |target| matches(json!({ "action": "deny", "path": "/admin" }), target);
        let routed = ["/admin", "/%61dmin", "//admin", "/feed/../admin", "/feed/%2e%2e/admin", "http://a/admin"];
        let loose = ["/;a/admin", "/x/..;/admin", r"/x\..\admin", "/%2561dmin", "/%61dmin#/../x", "/%61dmin/../x"];
        routed.into_iter().chain(loose).for_each(|target| assert!(denies(target), "{target}"));
        ["/", "/a/admin", "/a?/../admin"].into_iter().for_each(|target| assert!(!denies(target), "{target}"));
        ["//x/admin", r"/\x/admin", r"/\/x\admin"].into_iter().for_each(|target| assert!(denies(target), "{target}"));
        for path in ["/café", "/caf%c3%a9", "/%63af%C3%A9"] {
            assert!(matches(json!({ "action": "deny", "path": path }), "/c%61f%c3%A9"), "{path}");
        }
    }

    #[test]
    fn every_action_normalizes_its_path_alike() {
        for action in ["challenge", "limit", "deny"] {
            let budget = (action == "limit").then_some(1);
            let holds = |path, target| matches(json!({ "action": action, "path": path, "budget": budget }), target);
            let colons = ["/wiki/Special%3AExport", "/wiki/Special%3aExport", "/wiki/Special:Export"];
            let spaces = ["/?title=a+b", "/?title=a%20b", "/?title=%61+b"];
            for spellings in [colons, spaces] {
                for (path, target) in spellings.iter().flat_map(|&path| spellings.map(|target| (path, target))) {
                    assert!(holds(path, target), "{action} {path} {target}");
                }
            }
            assert!(holds("/?title=a b", "/?title=a+b") && !holds("/a b", "/a+b"), "{action}");
        }
        let allows = |path, target| matches(json!({ "action": "allow", "path": path }), target);
        assert!(allows("/a%3Ab", "/a%3Ab") && allows("/a%3Ab", "/a:b") && allows("/?q=a+b", "/?q=a+b"));
        assert!(!allows("/", "//x/admin"));
    }
}
