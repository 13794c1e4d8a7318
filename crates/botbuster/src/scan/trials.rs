//! `scan --config`: what each of a config's rules would have matched in the logs.

use std::io::Write;
use std::path::Path;

use ahash::{AHashMap, AHashSet};
use anyhow::{Context, Result, ensure};
use botbuster_access::{Action, ExemptRanges, Exemptions, LogMatcher, Rule, TokenBucket, WHOLE_ADDRESS};
use botbuster_core::Client;
use botbuster_core::detector::{Verdict, When};
use botbuster_logs::Request;

use super::findings::Findings;
use crate::config::Config;
use crate::incident::IncidentExt;
use crate::policy::rules::{Sender, Traffic, Trial};
use crate::render::words;
use crate::text::{counted, grouped, now};

/// The first time is kept of so many clients. A later one counts as new.
const MAX_FIRST_TIMES: usize = 1_000_000;

pub struct Trials {
    rules: Vec<Tried>,
    matcher: LogMatcher,
    exemptions: Exemptions,
    ipv6_prefix: u8,
    traffic: Traffic,
    first_seen: AHashMap<Client, i64>,
}

struct Tried {
    rule: Rule,
    trial: Trial,
    budget: TokenBucket,
    past_budget: u64,
}

impl Trials {
    /// The config's allowlist counts beside `exempt`, since its rules leave those addresses alone.
    pub fn new(path: &Path, mut exempt: ExemptRanges, ipv6_prefix: u8) -> Result<Self> {
        let config = Config::read(path)?;
        let rules = config.rules().with_context(|| path.display().to_string())?;
        ensure!(!rules.is_empty(), "{} has no [[rule]] to try", path.display());
        exempt.allowed.extend(config.detection.exempt(&config.input.options()?)?.allowed);
        let tried = |rule| Tried { rule, trial: Trial::default(), budget: TokenBucket::default(), past_budget: 0 };
        Ok(Self {
            matcher: LogMatcher::new(&rules)?,
            rules: rules.into_iter().map(tried).collect(),
            exemptions: Exemptions::new(&exempt),
            ipv6_prefix,
            traffic: Traffic::default(),
            first_seen: AHashMap::new(),
        })
    }

    pub fn note(&mut self, request: &Request<'_>) {
        let client = botbuster_access::client(request.client, self.ipv6_prefix);
        let request = botbuster_access::for_detector(request, WHOLE_ADDRESS);
        self.traffic.requests += 1;
        self.traffic.note(&request);
        if self.first_seen.len() < MAX_FIRST_TIMES {
            self.first_seen.entry(client.clone()).or_insert(request.time);
        }
        for place in self.matcher.matches(&request) {
            let Tried { rule, trial, budget, past_budget } = &mut self.rules[place];
            if !self.exemptions.exemption(&client).is_some_and(|exemption| rule.spares(exemption)) {
                trial.note(&client, &request, 1.0);
                *past_budget += u64::from(rule.rate().is_some_and(|it| !budget.try_take(1.0, it, request.time as f64)));
            }
        }
    }

    pub fn write(mut self, findings: &Findings, out: &mut impl Write) -> Result<()> {
        let floods = findings.incidents.iter().filter(|one| one.verdict > Verdict::Crowd && !one.is_no_emergency());
        self.traffic.onset = floods.map(|flood| flood.onset).min();
        let suspects: AHashSet<&Client> = findings.limits.suspects.iter().collect();
        let sender = |client: &Client| {
            let is_held = findings.ban_list.is_banned(client) || suspects.contains(client);
            Ok(Sender { is_held, first_seen: self.first_seen.get(client).copied().unwrap_or(i64::MAX) })
        };
        for (place, Tried { rule, trial, past_budget, .. }) in self.rules.into_iter().enumerate() {
            let preview = trial.finish(rule, self.traffic.clone(), sender)?;
            let (rule, gap) = (&preview.rule, if place == 0 { "" } else { "\n" });
            writeln!(
                out,
                "{gap}The rule {}, {}.",
                rule.name.as_deref().unwrap_or_default(),
                words::rule_sentence(rule)
            )?;
            let remarks = if preview.matched > 0 { remarks(rule, past_budget) } else { Vec::new() };
            words::preview_words(&preview).iter().chain(&remarks).try_for_each(|line| writeln!(out, "  {line}"))?;
            preview.examples.iter().try_for_each(|example| writeln!(out, "    {example}"))?;
        }
        Ok(())
    }
}

/// What its budget would have done, and what the figures leave out.
fn remarks(rule: &Rule, past_budget: u64) -> Vec<String> {
    let budget = rule.budget.map(|_| match rule.action {
        Action::Allow => {
            format!("Its budget would have left {} to be treated as any other.", counted(past_budget, "request"))
        }
        // A log does not show who could have taken a challenge.
        Action::Challenge if past_budget > 0 => {
            format!("Its budget would have turned away {}, if none were a browser's.", grouped(past_budget))
        }
        _ => format!("Its budget would have turned away {}.", counted(past_budget, "request")),
    });
    let strain =
        (rule.when != When::Always).then(|| "These figures are as if the site were strained throughout.".into());
    let ended = (!rule.is_in_force(now())).then(|| "Its end has passed, so it is not in force.".into());
    [budget, strain, ended].into_iter().flatten().collect()
}
