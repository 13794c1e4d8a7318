//! The one place where findings, verdicts and incidents become words, for the terminal, the report,
//! the dashboard and the webhook.

mod accounts;
mod answer;
mod botnet;
#[cfg(feature = "full")]
pub mod chat;
mod evidence;
mod involvement;
mod opening;
pub mod outcomes;
mod proxy;
mod robots;
mod rule;
mod selector;
mod site_rule;
mod story;
pub mod strain;
mod verdict;

pub use accounts::{TIMED_FORMATS, Takers, is_slowness, trouble, trouble_headline};
pub use answer::{
    NGINX_BANS, NGINX_LIMITS, ban_cost, if_it_succeeds, into_nginx, out_of_nginx, suspects_cost, suspects_limit,
    without_answer,
};
pub use botnet::{botnet_began, botnet_ended, botnet_found, botnet_title, effect_of_bans};
pub use evidence::{Evidence, cohort_kind, indicators, sign};
pub use involvement::involvement;
pub use opening::Opening;
pub use proxy::{carriers_advice, proxy_advice};
pub use rule::{rule_cost, rule_end, rule_patterns, rule_remarks, rule_trial, rule_words};
pub use selector::selector_words;
pub use site_rule::{preview_words, rule_condition, rule_effect, rule_requests, rule_sentence, rule_stands_already};
pub use story::Story;
pub use verdict::{
    BESIDE_TROUBLE, announcement, headline, headline_at, headline_in_the_past, held, kind, meaning, one_line,
    too_early, verdict, without_incident,
};
