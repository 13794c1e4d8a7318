//! Why a rule cannot be a rate limit.

use std::sync::LazyLock;

use botbuster_access::{Action, Exemption, Exemptions, Origin, Rule};
use botbuster_core::detector::When;
use botbuster_core::{Selector, SelectorSet, Trait};
use regex::Regex;

use super::{haproxy, nginx};

const MAX_PATTERN_BYTES: usize = 400;
/// All of a rule's patterns go into one word of nginx's config, which has at most 4,096 bytes with its escapes.
const MAX_RULE_BYTES: usize = 800;
/// A pattern may have these besides letters and digits. None of them ends a quoted word in either server's config.
const MARKS: &[u8] = br"^$[]()|?*+\/._-=&:{},;%~@ ";

/// What PCRE reads otherwise than botbuster does: most escapes by a letter, most flags, and a repeated repetition.
static FOREIGN: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"\\[[:alnum:]--xdwb]|\\[xb]\{|\(\?(?:[^i:]|i[^:)])|(?:^|[^\\])[*+^][*+{]").expect("a valid pattern")
});

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Obstacle {
    OnlyUnderStrain,
    UnfitPart,
    Overlaps(Exemption),
    NeedsChallenge,
    NoRoom,
}

impl Obstacle {
    pub fn of(rule: &Rule, exemptions: &Exemptions) -> Option<Self> {
        // The files spare the allowlist, and nobody else: a server behind a proxy may see no other address than that.
        let overlap = rule.selector.networks().iter().find_map(|network| exemptions.besides_allowlist(network));
        // A flood is better slowed than let by. But a lasting challenge is meant to let every browser by.
        let is_for_a_flood = match rule.origin {
            Origin::Detector | Origin::Adopted => true,
            Origin::Hand => rule.until.is_some(),
            Origin::Config => false,
        };
        match overlap.filter(|&exemption| rule.action != Action::Allow && rule.spares(exemption)) {
            _ if !can_be_written(&rule.selector) || !rule.conditions.is_empty() => Some(Self::UnfitPart),
            Some(exemption) => Some(Self::Overlaps(exemption)),
            None if rule.action == Action::Challenge && !is_for_a_flood => Some(Self::NeedsChallenge),
            None => (rule.when != When::Always).then_some(Self::OnlyUnderStrain),
        }
    }

    /// It holds none of the clients' text, so it can be a comment in a server's config.
    pub fn sentence(self, rule: u32) -> String {
        format!("Rate limits leave out rule {rule}: {}.", self.why())
    }

    pub fn why(self) -> String {
        match self {
            Self::OnlyUnderStrain => "it holds only while the site is strained, which the server cannot know".into(),
            Self::UnfitPart => "it has a part that the server cannot apply".into(),
            Self::Overlaps(exemption) => format!("its networks hold an address that is {}", exemption.reason()),
            Self::NeedsChallenge => "only the proxy and the gate can challenge. The action limit works here".into(),
            Self::NoRoom => "there are too many rules before it".into(),
        }
    }
}

/// A pattern may be the attacker's text, and goes into a file that root loads.
fn can_be_written(selector: &Selector) -> bool {
    let is_fit = |(part, pattern): (Trait, &str)| {
        (1..=MAX_PATTERN_BYTES).contains(&pattern.len())
            && pattern.bytes().all(|byte| byte.is_ascii_alphanumeric() || MARKS.contains(&byte))
            && !FOREIGN.is_match(&pattern.replace(r"\\", "_"))
            // nginx has the traits as lines of one text, and such a class could run on into the next.
            && (part == Trait::Target || !pattern.contains("[^"))
            && nginx::source(part).and(haproxy::source(part)).is_some()
    };
    *selector != Selector::default()
        && selector.patterns().all(is_fit)
        && selector.patterns().map(|(_, pattern)| pattern.len()).sum::<usize>() <= MAX_RULE_BYTES
        && SelectorSet::new(std::slice::from_ref(selector)).is_ok()
}

#[test]
fn only_a_pattern_that_both_servers_read_as_we_do_is_written() {
    let is_written = |pattern: &str| can_be_written(&Selector::default().with(Trait::Target, pattern.into()));
    for pattern in [r"^/a\.b(?:\?|$)", r"^/[^/?]*/\x22", r"(?i)a b\d{2,3}", r"\\t"] {
        assert!(is_written(pattern), "{pattern}");
    }
    for pattern in ["", "a\" 1; }", "a'b", "a\nb", "a#b", "a)|(b", "a\\", r"\Aa", r"\x{41}", "(?R)a", "(?s).", "a**"] {
        assert!(!is_written(pattern), "{pattern}");
    }
}
