//! Names the suspects and makes the rules that a look has earned.

use rayon::prelude::*;

use super::look::Judged;
use crate::Client;
use crate::detector::answer::clients::{SuspectTest, is_too_fast};
use crate::detector::answer::rules::{self, Choice, Matcher, Material, Patterns};
use crate::detector::cohort::Sorter;
use crate::detector::cohort::contrast::Counted;
use crate::detector::evidence::{Presence, Sight};
use crate::detector::scripts::{Review, Score};
use crate::detector::told::{CohortKind, Decision, Rule, Sign, Suspect, Verdict};
use crate::detector::traffic::{Record, SLOT_S, Sample};
use crate::detector::verdict::Earned;
use crate::detector::{Account, Detector};

/// A suspicion or a rule lapses after this many seconds, unless it is renewed.
const HOLD_S: u32 = 3600;
/// It is renewed in its last this many seconds, if it is still needed.
const RENEW_S: u32 = 600;
/// Rules are sought at most once in this many seconds, since that is costly.
const SEEK_S: u32 = 30;
/// A rule is wider than a name, so where there is somebody to name, that is given this many seconds to work.
const NAMING_S: u32 = 40;
/// The first bans of a botnet are given this many seconds before the rest of its cohort are suspected.
const BANNING_S: u32 = 90;
/// A surge that is over gets rules only if it had this many requests.
const WORTH_A_RULE: u64 = 2000;
/// A rule is for requests from at least this many addresses. Fewer can be named.
const MIN_ADDRESSES: usize = 30;
/// The cohorts' shares of the load are worked out again for this many seconds, in which a client may change cohort.
const RESHARE_S: u32 = 120;

/// Whom and what to hold. Clients are given by their place in the roster.
#[derive(Default)]
pub struct Holds {
    /// Groups of the review that have earned bans, and their members that have.
    pub proved: Vec<usize>,
    pub scripted: Vec<(usize, Score)>,
    pub too_fast: Vec<usize>,
    /// With their likeness.
    pub suspects: Vec<(usize, f32)>,
    pub rules: Vec<Choice>,
    pub calm_requests: u32,
    /// Rules in force that the excess still matches.
    pub needed: Vec<u32>,
}

impl Detector {
    pub(super) fn choose_holds(
        &self,
        account: &mut Account,
        judged: &[Judged<'_>],
        sorter: &Sorter,
        review: Option<&Review>,
        now: u32,
    ) -> Holds {
        let (records, period) = (&self.traffic.roster.records, account.period());
        let earning = |least: Earned| judged.iter().filter(move |one| one.judgement.earned >= least);
        let mut holds =
            Holds { proved: earning(Earned::Bans).filter_map(|one| one.group).collect(), ..Holds::default() };
        let named: Vec<usize> = earning(Earned::Suspects).filter_map(|one| one.group).collect();
        if let Some(review) = review.filter(|_| !named.is_empty()) {
            let convicted = review.convict(&self.traffic.roster, &named);
            let (banned, suspected): (Vec<_>, Vec<_>) =
                convicted.into_iter().partition(|(_, score)| holds.proved.contains(&score.dictionary));
            holds.scripted = banned;
            holds.suspects = suspected.into_iter().map(|(index, score)| (index, score.evidence)).collect();
        }
        // Once a pace is proved, the few who come late need not be half of the load.
        if account.cohorts.get(&CohortKind::Fast).is_some_and(|fast| fast.judgement.earned == Earned::Bans) {
            let is_banned = |(_, (client, record)): &(usize, (&Client, &Record))| {
                record.botnet.is_none() && is_too_fast(client, record, sorter, &account.calm, &period)
            };
            holds.too_fast = records.iter().enumerate().filter(is_banned).map(|(index, _)| index).collect();
        }
        // Bans name a botnet's members more surely, and would leave only the visitors among its suspects.
        let is_being_banned =
            !holds.proved.is_empty() && self.cases.iter().all(|case| now < case.first_ban + BANNING_S);
        let is_left_to_bans = |one: &Judged<'_>| is_being_banned && one.told_as == CohortKind::Scripted;
        for one in earning(Earned::Suspects).filter(|one| one.group.is_none() && !is_left_to_bans(one)) {
            let test = SuspectTest::new(one.cohort, sorter, &period);
            let since =
                if account.suspects == 0 { period.seconds.start } else { account.looked.saturating_sub(RESHARE_S / 4) };
            let suspect = |index: usize| {
                let record =
                    Some(&records[index]).filter(|record| record.last_seen >= since && is_free(record, now))?;
                Some((index, test.likeness(record)?))
            };
            holds.suspects.par_extend((0..records.len()).into_par_iter().with_min_len(4096).filter_map(suspect));
            if one.cohort.kind == CohortKind::Unusual {
                account.calm_suspected = test.try_on(&account.calm);
            }
        }
        holds.suspects.sort_by_key(|&(index, _)| index);
        holds.suspects.dedup_by_key(|&mut (index, _)| index);

        let samples = self.sort_samples(account, &holds, sorter, now);
        let has_nobody_to_name =
            |one: &Judged<'_>| one.judgement.earned == Earned::Rules || one.evidence.presence == Presence::ComeOnce;
        let is_unanswered = account.suspects + account.bans == 0 && account.rules.is_empty();
        if is_unanswered {
            account.seek_rules_at = if earning(Earned::Rules).any(has_nobody_to_name) { now } else { now + NAMING_S };
        }
        let matters = account.last_high == now || account.requests >= WORTH_A_RULE;
        if now >= account.seek_rules_at && matters && earning(Earned::Rules).any(|one| !is_left_to_bans(one)) {
            account.seek_rules_at = now + SEEK_S;
            self.seek_rules(account, &samples, &mut holds);
        }
        let oldest = samples.first().map_or(0, |(sample, _, _)| sample.event.time);
        let whole_slots = samples.iter().filter(|(sample, ..)| {
            sample.event.time >= (oldest + 1).next_multiple_of(SLOT_S).min(account.surge.onset.max(oldest))
        });
        account.share_load(
            &whole_slots.map(|&(sample, kind, _)| (sample, kind)).collect::<Vec<_>>(),
            &self.traffic.timeline,
        );
        holds
    }

    /// The latest samples, each with its client's cohort and whether that client is held.
    fn sort_samples(
        &self,
        account: &Account,
        holds: &Holds,
        sorter: &Sorter,
        now: u32,
    ) -> Vec<(&Sample, Option<CohortKind>, bool)> {
        let period = account.period();
        let since = period.seconds.start.min(account.looked.saturating_sub(RESHARE_S)).max(account.surge.onset);
        let is_listed = |list: &[usize], index| list.binary_search(&index).is_ok();
        let mut scripted: Vec<usize> = holds.scripted.iter().map(|&(index, _)| index).collect();
        scripted.sort_unstable();
        let suspects: Vec<usize> = holds.suspects.iter().map(|&(index, _)| index).collect();
        let mut known = ahash::AHashMap::new();
        let mut sort = |index: usize, record: &Record| {
            let sign = self.cases.iter().find(|case| Some(case.id) == record.botnet).map(|case| case.sign);
            let kind = match sign {
                Some(Sign::Pace) => CohortKind::Fast,
                Some(Sign::Suspected) if record.is_fast() => CohortKind::Fast,
                Some(Sign::Suspected) => CohortKind::Unusual,
                Some(_) => CohortKind::Scripted,
                None if is_listed(&scripted, index) => CohortKind::Scripted,
                None => *known.entry(index).or_insert_with(|| {
                    let events = record.events_since(period.calm_until);
                    sorter.kind(record, events.len(), sorter.contrast.likeness(events, Counted::InPresent))
                }),
            };
            let is_new = [&scripted, &suspects, &holds.too_fast].iter().any(|list| is_listed(list, index));
            let is_held = is_new || record.botnet.is_some() || record.suspect_until > now;
            // A script's unbanned members are known only as unusual clients, or as suspects.
            let has = |kind| account.cohorts.contains_key(&kind);
            let is_scripted = (is_held || kind == CohortKind::Unusual) && !has(kind) && has(CohortKind::Scripted);
            (if is_scripted { CohortKind::Scripted } else { kind }, is_held)
        };
        let samples = self.traffic.samples.recent.iter().filter(|sample| (since..now).contains(&sample.event.time));
        let sorted = samples.map(|sample| {
            let found = self
                .traffic
                .roster
                .records
                .get_full(&sample.client)
                .filter(|_| period.scope.contains(sample.event.host));
            let (kind, is_held) = found.map(|(index, _, record)| sort(index, record)).unzip();
            (sample, kind, is_held.unwrap_or(false))
        });
        sorted.collect()
    }

    fn seek_rules(&self, account: &Account, samples: &[(&Sample, Option<CohortKind>, bool)], holds: &mut Holds) {
        let period = account.period();
        let latest =
            || samples.iter().filter(|(sample, kind, _)| kind.is_some() && period.seconds.contains(&sample.event.time));
        // Behind proxies, an address's cohort says nothing of one request.
        let has_earned = |kind: &Option<CohortKind>| {
            account.sight == Sight::Proxies
                || kind
                    .and_then(|kind| account.cohorts.get(&kind))
                    .is_some_and(|known| known.judgement.earned >= Earned::Rules)
        };
        let free = || latest().filter(|(_, kind, is_held)| !is_held && has_earned(kind)).map(|(sample, ..)| sample);
        let unheld: Vec<_> = free().map(|sample| &sample.text).collect();
        let all: Vec<_> = latest().map(|(sample, ..)| &sample.text).collect();
        let calm = self
            .traffic
            .samples
            .all()
            .filter(|sample| sample.event.time < period.calm_until && !account.calm.is_empty());
        let calm: Vec<_> = calm.map(|sample| &sample.text).collect();

        let matcher = |rule: &Rule| {
            Matcher::new(&Patterns {
                method: rule.method.clone(),
                target: rule.target.clone(),
                agent: rule.agent.clone(),
            })
        };
        let (ids, in_force): (Vec<u32>, Vec<Matcher>) =
            account.rules.iter().filter_map(|rule| Some((rule.id, matcher(rule)?))).unzip();
        holds.needed =
            ids.iter().zip(&in_force).filter(|(_, rule)| rule.weigh(&unheld) > 0.0).map(|(&id, _)| id).collect();
        holds.calm_requests = calm.len() as u32;
        let excess = rules::weight(&all) * f64::from(period.excess() / period.rate.max(f32::EPSILON));
        if account.sight == Sight::Proxies
            || free().map(|sample| &sample.client).collect::<ahash::AHashSet<_>>().len() >= MIN_ADDRESSES
        {
            holds.rules = rules::choose(Material { unheld, excess, calm }, &in_force);
        }
    }

    pub(super) fn answer(&mut self, account: &mut Account, holds: Holds, review: Option<&Review>, now: u32) {
        if account.verdict == Verdict::Crowd && (account.suspects > 0 || !account.rules.is_empty()) {
            (account.suspects, account.rules) = (0, Vec::new());
            self.traffic.roster.records.values_mut().for_each(|record| record.suspect_until = 0);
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
        let Some((client, record)) =
            self.traffic.roster.records.get_index_mut(index).filter(|(_, record)| is_free(record, now))
        else {
            return;
        };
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
    }
}

/// Whether a client is not banned, and any suspicion of it is about to lapse.
fn is_free(record: &Record, now: u32) -> bool {
    record.botnet.is_none() && record.suspect_until <= now + RENEW_S
}
