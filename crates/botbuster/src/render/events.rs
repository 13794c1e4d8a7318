//! The detector's decisions as JSON lines, the same for `scan` and `watch`.

use std::io::{self, Write};

use botbuster_access::Exemptions;
use botbuster_core::detector::{Decision, Rule, Verdict, When};
use botbuster_core::{Client, Selector, Trait};
use jiff::Timestamp;
use serde::{Serialize, Serializer};

use crate::text::timestamp;

/// Scripts depend on these names: add fields, and change none.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
enum Event<'a> {
    Incident {
        at: Timestamp,
        id: u32,
        verdict: Verdict,
        ended: bool,
    },
    Ban {
        at: Timestamp,
        #[serde(serialize_with = "as_text")]
        client: &'a Client,
        #[serde(skip_serializing_if = "Option::is_none")]
        incident: Option<u32>,
        group: u32,
        requests: u64,
    },
    Suspect {
        at: Timestamp,
        #[serde(serialize_with = "as_text")]
        client: &'a Client,
        incident: u32,
        until: Timestamp,
        requests: u32,
    },
    Rule {
        at: Timestamp,
        #[serde(flatten)]
        rule: PublicRule<'a>,
    },
    /// A script that knows only `rule` would hold too much by this.
    #[serde(rename = "rule/2")]
    TraitRule {
        at: Timestamp,
        #[serde(flatten)]
        rule: PublicRule<'a>,
    },
    /// The same for a script that knows only the parts of `rule/2`.
    #[serde(rename = "rule/3")]
    Ja4Rule {
        at: Timestamp,
        #[serde(flatten)]
        rule: PublicRule<'a>,
    },
}

/// Whether `rule` is of the kind `rule/3`, and so must be kept from every list that promises an earlier kind.
pub fn names_ja4(rule: &Rule) -> bool {
    rule.more.pattern(Trait::Ja4).is_some()
}

/// A rule as events and the API give it.
#[derive(Serialize)]
pub struct PublicRule<'a> {
    id: u32,
    incident: u32,
    until: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    method: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    agent: Option<&'a str>,
    #[serde(flatten)]
    more: &'a Selector,
    #[serde(skip_serializing_if = "Option::is_none")]
    when: Option<When>,
    coverage: f64,
    calm_share: f64,
    calm_rate: f64,
    #[serde(skip_serializing_if = "str::is_empty")]
    words: &'a str,
}

impl<'a> From<&'a Rule> for PublicRule<'a> {
    fn from(rule: &'a Rule) -> Self {
        let rounded = |value: f64| (value.abs() * 1e6).round() / 1e6;
        Self {
            id: rule.id,
            incident: rule.incident,
            until: timestamp(rule.until),
            method: rule.method.as_deref(),
            target: rule.target.as_deref(),
            agent: rule.agent.as_deref(),
            more: &rule.more,
            when: Some(rule.when).filter(|&when| when != When::Always),
            words: &rule.words,
            coverage: rounded(rule.coverage),
            calm_share: rounded(rule.calm_share),
            calm_rate: rounded(rule.calm_rate),
        }
    }
}

fn as_text<S: Serializer>(client: &&Client, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(client)
}

/// Writes `decision`, unless it bans or suspects a client that is exempt.
pub fn write(decision: &Decision, exemptions: &Exemptions, out: &mut impl Write) -> io::Result<()> {
    let event = match decision {
        Decision::Incident(news) => {
            Event::Incident { at: timestamp(news.at), id: news.id, verdict: news.verdict, ended: news.ended }
        }
        Decision::Ban(ban) if exemptions.exemption(&ban.client).is_none() => Event::Ban {
            at: timestamp(ban.at),
            client: &ban.client,
            incident: Some(ban.incident),
            group: ban.botnet,
            requests: ban.requests.into(),
        },
        Decision::Suspect(suspect) if exemptions.exemption(&suspect.client).is_none() => Event::Suspect {
            at: timestamp(suspect.at),
            client: &suspect.client,
            incident: suspect.incident,
            until: timestamp(suspect.until),
            requests: suspect.requests,
        },
        Decision::Rule(rule) => Event::Rule { at: timestamp(rule.at), rule: rule.into() },
        Decision::TraitRule(rule) if names_ja4(rule) => Event::Ja4Rule { at: timestamp(rule.at), rule: rule.into() },
        Decision::TraitRule(rule) => Event::TraitRule { at: timestamp(rule.at), rule: rule.into() },
        _ => return Ok(()),
    };
    event.write(out)
}

/// A ban by the published algorithm, which knows no incidents.
pub fn write_paper_ban(client: &Client, at: i64, group: u32, requests: u64, out: &mut impl Write) -> io::Result<()> {
    Event::Ban { at: timestamp(at), client, incident: None, group, requests }.write(out)
}

impl Event<'_> {
    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        serde_json::to_writer(&mut *out, self)?;
        out.write_all(b"\n")
    }
}
