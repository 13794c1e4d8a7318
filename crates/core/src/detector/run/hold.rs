//! Puts a look's bans, suspicions and rules into force, and lets them lapse.

use super::choose::{Holds, RENEW_S, is_free};
use crate::detector::answer::rules::{Choice, Patterns};
use crate::detector::evidence::Sight;
use crate::detector::scripts::Review;
use crate::detector::told::{Decision, Rule, Suspect, Verdict};
use crate::detector::verdict::{Earned, Judgement};
use crate::detector::{Account, Detector};

/// A suspicion or a rule lapses after this many seconds, unless it is renewed.
const HOLD_S: u32 = 3600;

impl Detector {
    /// Takes the caller's word that the present incident, if it has this number, is a crowd. Its
    /// suspicions and rules lapse, and it earns no more answers. Bans that were given stand. Returns
    /// whether that changed anything.
    pub fn call_crowd(&mut self, incident: u32) -> bool {
        let Some(mut account) = self.incident.take_if(|account| account.id == incident && !account.is_overruled) else {
            return false;
        };
        // It must outlast the next sweep, or its load would be taken for a new incident.
        (account.is_overruled, account.has_surged) = (true, true);
        let crowd = Judgement { verdict: Verdict::Crowd, earned: Earned::Nothing };
        account.cohorts.values_mut().for_each(|cohort| cohort.judgement = crowd);
        if std::mem::replace(&mut account.verdict, Verdict::Crowd) != Verdict::Crowd {
            self.announce(&account, self.clock.now().unwrap_or(account.looked).max(account.looked), false);
        }
        self.end_cases(|_| true);
        self.let_go(&mut account);
        self.incident = Some(account);
        true
    }

    fn let_go(&mut self, account: &mut Account) {
        if account.suspects > 0 || !account.rules.is_empty() {
            (account.suspects, account.rules) = (0, Vec::new());
            self.traffic.roster.lift_suspicions();
        }
    }

    pub(super) fn answer(&mut self, account: &mut Account, holds: Holds, review: Option<&Review>, now: u32) {
        if account.verdict == Verdict::Crowd {
            self.let_go(account);
        }
        if let Some(review) = review {
            self.ban_scripted(account, review, &holds.proved, holds.scripted, now);
        }
        self.ban_fast(account, &holds.too_fast, now);
        if !self.settings.ban_suspects {
            holds.suspects.iter().for_each(|&(index, _)| self.suspect(account, index, now));
        } else if account.sight == Sight::Clients {
            self.ban_suspects(account, &holds.suspects, now);
        }
        self.retire_witnesses();

        let (at, until) = (i64::from(now), i64::from(now + HOLD_S));
        for rule in
            account.rules.iter_mut().filter(|rule| rule.until - at <= RENEW_S.into() && holds.needed.contains(&rule.id))
        {
            (rule.at, rule.until) = (at, until);
            self.decisions.push(Decision::Rule(rule.clone()));
        }
        account.rules.retain(|rule| rule.until > at);
        for Choice { patterns: Patterns { method, target, agent }, coverage, calm_share } in holds.rules {
            self.rules_numbered += 1;
            let calm_rate = calm_share * f64::from(self.load.whole.usual().unwrap_or(0.0));
            let (id, incident, calm_requests) = (self.rules_numbered, account.id, holds.calm_requests);
            let rule =
                Rule { id, incident, at, until, method, target, agent, coverage, calm_share, calm_requests, calm_rate };
            self.decisions.push(Decision::Rule(rule.clone()));
            account.rules.push(rule);
        }
    }

    fn suspect(&mut self, account: &mut Account, index: usize, now: u32) {
        self.traffic.roster.hold(index, |client, record| {
            if !is_free(record, now) {
                return;
            }
            account.suspects += u64::from(record.suspect_until == 0);
            record.suspect_until = now + HOLD_S;
            self.decisions.push(Decision::Suspect(Suspect {
                client: client.clone(),
                at: now.into(),
                until: record.suspect_until.into(),
                incident: account.id,
                requests: record.requests,
                first_seen: record.first_seen.into(),
            }));
        });
    }
}
