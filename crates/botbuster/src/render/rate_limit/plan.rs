//! The limits in the order in which a server tries them, whichever server it is.

use botbuster_access::{Action, Rule};
use botbuster_core::{Client, Selector};

use super::{RateLimits, budget};
use crate::render::words;

/// A path that some application may take for a way out of its folder. No allowance by path covers it.
pub const ROUNDABOUT_PATH: &str = r"^[^?]*(?:\.\.|//|/\./|[\x23\x3b\x5c]|%(?:2[5eEfF]|3[bB]|5[cC]))";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    Refuse,
    /// Requests a second, for all together.
    Budget(u64),
    Exempt,
}

/// How a rule's pattern for the target is tried.
#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    AsSent,
    /// Also on the target with its escapes undone, so that `/%61dmin` does not slip past a rule for `/admin`.
    Any,
    /// As it was sent, unless it has a [`ROUNDABOUT_PATH`].
    Plain,
}

pub struct Limit {
    /// Counts from 1, over the rules that hold and then the allowances.
    pub number: usize,
    /// It holds none of the clients' text.
    pub comment: String,
    pub selector: Selector,
    pub spelling: Spelling,
    pub effect: Effect,
}

/// A request falls under the strictest limit that it matches. Only if there is one do the allowances count, so an
/// allowance's budget never limits what would have been let by without it.
pub struct Plan<'a> {
    /// The rules that hold, the strictest first.
    pub holds: Vec<Limit>,
    pub suspects: &'a [Client],
    pub suspect_rate: u64,
    /// Those that anyone can claim, which lift no denial, and those for networks. Each has the most generous first.
    pub forgeable_allowances: Vec<Limit>,
    pub sure_allowances: Vec<Limit>,
    pub allowlist: &'a [Client],
}

impl<'a> Plan<'a> {
    pub fn new(limits: &'a RateLimits) -> Self {
        let found = limits.rules.iter().map(|rule| Limit {
            number: 0,
            comment: format!("Rule {}. {}", rule.id, words::rule_cost(rule, budget(rule))),
            selector: rule.selector(),
            spelling: Spelling::AsSent,
            effect: Effect::Budget(budget(rule)),
        });
        let (allowances, holds): (Vec<_>, Vec<_>) = limits.own.iter().partition(|rule| rule.action == Action::Allow);
        let mut holds: Vec<Limit> = holds.into_iter().map(own).chain(found).collect();
        holds.sort_by_key(|limit| limit.effect);
        let [mut forgeable_allowances, mut sure_allowances] = [true, false].map(|are_forgeable| {
            let some = allowances.iter().filter(|rule| rule.is_forgeable() == are_forgeable);
            let mut some: Vec<Limit> = some.copied().map(own).collect();
            some.sort_by_key(|limit| std::cmp::Reverse(limit.effect));
            some
        });
        let all = holds.iter_mut().chain(&mut forgeable_allowances).chain(&mut sure_allowances);
        all.zip(1..).for_each(|(limit, number)| limit.number = number);
        let RateLimits { suspects, suspect_rate, allowlist, .. } = limits;
        Self { holds, suspects, suspect_rate: *suspect_rate, forgeable_allowances, sure_allowances, allowlist }
    }

    /// The rules that are tried before the suspects, and those after them.
    pub fn around_suspects(&self) -> (&[Limit], &[Limit]) {
        self.holds.split_at(self.holds.partition_point(|limit| limit.effect < Effect::Budget(self.suspect_rate)))
    }

    pub fn rules(&self) -> impl Iterator<Item = &Limit> {
        self.holds.iter().chain(&self.forgeable_allowances).chain(&self.sure_allowances)
    }
}

fn own(rule: &Rule) -> Limit {
    let per_second = u64::from(rule.budget.unwrap_or(0)).max(super::MIN_RULE_RATE);
    let (effect, spelling, does) = match (rule.action, rule.budget) {
        (Action::Deny, _) => (Effect::Refuse, Spelling::Any, "denies".into()),
        (Action::Allow, None) => (Effect::Exempt, Spelling::Plain, "exempts".into()),
        (Action::Allow, _) => {
            (Effect::Budget(per_second), Spelling::Plain, format!("lets {per_second} a second past the other limits"))
        }
        _ => (Effect::Budget(per_second), Spelling::Any, format!("limits to {per_second} a second in all")),
    };
    Limit {
        number: 0,
        comment: format!("Your rule {} {does}.", rule.id),
        selector: rule.selector.clone(),
        spelling,
        effect,
    }
}
