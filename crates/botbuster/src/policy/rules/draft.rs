//! A rule as the operator writes it: in the config, on the command line or to the API.

use anyhow::{Context, Result, anyhow, bail, ensure};
use botbuster_core::detector::When;
use botbuster_core::{Client, Selector, SelectorSet, Trait};
use botbuster_logs::Networks;
use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use serde::Deserialize;

use super::{Action, Origin, SiteRule};
use crate::policy::target;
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
#[serde(deny_unknown_fields)]
pub struct Draft {
    pub name: Option<String>,
    pub action: Action,
    #[serde(default)]
    pub when: When,
    pub budget: Option<u32>,
    /// Such as `15m`, or else a date or a time. With neither, it stays until it is lifted.
    pub duration: Option<String>,
    pub until: Option<String>,
    pub method: Option<String>,
    /// What the path and query begin with.
    pub path: Option<String>,
    /// What these two contain.
    pub agent: Option<String>,
    pub referer: Option<String>,
    pub host: Option<String>,
    pub protocol: Option<String>,
    /// Addresses and CIDR ranges.
    pub networks: Option<Vec<String>>,
    #[serde(default)]
    pub patterns: Patterns,
}

/// Regular expressions, each in place of a literal text.
#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Patterns {
    pub method: Option<String>,
    pub path: Option<String>,
    pub agent: Option<String>,
    pub referer: Option<String>,
    pub host: Option<String>,
    pub protocol: Option<String>,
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
    pub fn check(&self, origin: Origin, now: i64) -> Result<SiteRule> {
        let Self { action, when, budget, .. } = *self;
        let (name, selector, until) = (self.name.clone(), self.selector()?, self.end(now)?);
        completed(SiteRule { id: 0, name, selector, action, when, budget, since: now, until, origin })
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
        let patterns = &self.patterns;
        let parts = [
            ("method", Trait::Method, &self.method, &patterns.method),
            ("path", Trait::Target, &self.path, &patterns.path),
            ("agent", Trait::Agent, &self.agent, &patterns.agent),
            ("referer", Trait::Referer, &self.referer, &patterns.referer),
            ("host", Trait::Host, &self.host, &patterns.host),
            ("protocol", Trait::Protocol, &self.protocol, &patterns.protocol),
        ];
        let mut selector = Selector::default();
        for (key, part, text, pattern) in parts {
            let pattern = match (text, pattern) {
                (Some(_), Some(_)) => bail!("give {key} or patterns.{key}, not both"),
                (Some(text), None) => pattern_for(part, text, self.action)?,
                (None, Some(pattern)) => checked(part, pattern).with_context(|| format!("patterns.{key}"))?,
                (None, None) => continue,
            };
            selector = selector.with(part, pattern);
        }
        let selector = selector.within(self.networks.as_deref().map(ranges).transpose()?.unwrap_or_default());
        ensure!(selector != Selector::default(), "a rule needs something to match by. For every request, give path /");
        Ok(selector)
    }
}

impl Adoption {
    /// The rule that stays, for one that the detector has `found`.
    pub fn check(&self, found: &SiteRule, now: i64) -> Result<SiteRule> {
        let Self { action, when, .. } = *self;
        let budget = self.budget.or(found.budget.filter(|_| matches!(action, Action::Challenge | Action::Limit)));
        let (name, origin) = (self.name.clone().or(found.name.clone()), Origin::Adopted);
        completed(SiteRule { name, action, when, budget, since: now, until: None, origin, ..found.clone() })
    }
}

/// Checks the name and the budget, and gives it the default budget if it needs one.
fn completed(rule: SiteRule) -> Result<SiteRule> {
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
    Ok(SiteRule { budget, ..rule })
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
    Ok(match part {
        Trait::Target => path_pattern(text, action)?,
        Trait::Method | Trait::Protocol => format!("^{}$", literal(text.to_ascii_uppercase().as_bytes())),
        Trait::Host => {
            ensure!(!text.contains(['/', '*']), "a rule's host is one name, such as example.org: or use patterns.host");
            format!("^{}$", literal(&target::bare_host(text.as_bytes())))
        }
        _ => literal(text.as_bytes()),
    })
}

fn path_pattern(path: &str, action: Action) -> Result<String> {
    ensure!(path.starts_with('/'), "a rule's path begins with /");
    if action == Action::Challenge {
        return Ok(format!("^{}", literal(path.as_bytes())));
    }
    // Every spelling of a request is brought to this one, so the rule must have it too.
    let path = target::escaped(&target::decoded(path.as_bytes())).into_owned();
    let is_roundabout = ["//", "/./", "/../"].iter().any(|step| path.split('?').take(1).any(|it| it.contains(step)));
    ensure!(!is_roundabout, "write a rule's path without //, /./ and /../: it matches those spellings by itself");
    // An allowance for /feed is none for /feedback.
    let end = if action == Action::Allow && !path.ends_with('/') && !path.contains('?') { r"(/|\?|$)" } else { "" };
    Ok(format!("^{}{end}", literal(path.as_bytes())))
}

/// A pattern for just `text`, in characters that mean nothing to a server's config file.
fn literal(text: &[u8]) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/_-=&:".contains(&byte);
    text.iter().map(|&byte| if is_plain(byte) { char::from(byte).into() } else { format!("\\x{byte:02x}") }).collect()
}
