//! Chooses the answers that a look has earned. It reads the detector's state, and changes only the incident's account.

use ahash::{AHashMap, AHashSet};
use rayon::prelude::*;

use crate::detector::account::{Account, Case};
use crate::detector::answer::clients::{SuspectTest, is_too_fast};
use crate::detector::answer::rules::{self, Choice, Matcher, Material, Patterns};
use crate::detector::cohort::Sorter;
use crate::detector::cohort::contrast::Counted;
use crate::detector::evidence::{Presence, Sight};
use crate::detector::scripts::{Review, Score};
use crate::detector::told::{CohortKind, Rule, Sign};
use crate::detector::traffic::{Record, SLOT_S, Sample, Traffic};
use crate::detector::verdict::{Earned, Judged};

/// A suspicion or a rule is renewed in its last this many seconds, if it is still needed.
pub const RENEW_S: u32 = 600;
/// A client that was no suspect is tested again if it sent anything up to this many seconds before the last look.
const RETEST_S: u32 = 30;
/// The first bans of a botnet are given this many seconds before the rest of its cohort are suspected.
const BANNING_S: u32 = 90;
/// Rules are sought at most once in this many seconds, since that is costly.
const SEEK_S: u32 = 30;
/// A rule is wider than a name, so where there is somebody to name, that is given this many seconds to work.
const NAMING_S: u32 = 40;
/// A surge that is over gets rules only if it had this many requests.
const WORTH_A_RULE: u64 = 2000;
/// A rule is for requests from at least this many addresses. Fewer can be named.
const MIN_ADDRESSES: usize = 30;
/// The cohorts' shares of the load are worked out again for this many seconds, in which a client may change cohort.
const RESHARE_S: u32 = 120;
/// Suspicions wait in memory until they are taken. Beyond this many, the rest are left to later looks.
const MAX_SUSPECTS_AT_ONCE: usize = 250_000;

/// Whom and what to hold. Clients are given by their place in the roster, in order.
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

/// What one look has found.
pub struct Look<'a> {
    pub traffic: &'a Traffic,
    pub cases: &'a [Case],
    pub review: Option<&'a Review>,
    pub judged: &'a [Judged<'a>],
    pub sorter: &'a Sorter,
    pub now: u32,
}

/// A sampled request, with its client's cohort and whether that client is held.
struct Sorted<'a> {
    sample: &'a Sample,
    kind: Option<CohortKind>,
    is_held: bool,
}

/// Whether a client is not banned, and any suspicion of it is about to lapse.
pub fn is_free(record: &Record, now: u32) -> bool {
    record.botnet.is_none() && record.suspect_until <= now + RENEW_S
}

impl Look<'_> {
    pub fn choose(&self, account: &mut Account) -> Holds {
        let mut holds = Holds { too_fast: self.too_fast(account), ..self.scripted() };
        // Bans name a botnet's members more surely, and would leave only the visitors among its suspects.
        let is_banning =
            !holds.proved.is_empty() && self.cases.iter().all(|case| self.now < case.first_ban + BANNING_S);
        let open: Vec<&Judged<'_>> =
            self.judged.iter().filter(|one| !(is_banning && one.told_as == CohortKind::Scripted)).collect();
        for one in open.iter().filter(|one| one.has_earned(Earned::Suspects) && one.group.is_none()) {
            holds.suspects.extend(self.suspects(one, account));
        }
        holds.suspects.sort_by_key(|&(index, _)| index);
        holds.suspects.dedup_by_key(|&mut (index, _)| index);

        let samples = self.sort_samples(account, &holds);
        let is_new =
            |&(index, _): &(usize, f32)| self.traffic.roster.at(index).is_some_and(|(_, one)| is_free(&one, self.now));
        holds.suspects = holds.suspects.iter().copied().filter(is_new).take(MAX_SUSPECTS_AT_ONCE).collect();
        if self.are_rules_due(&open, account) {
            account.seek_rules_at = self.now + SEEK_S;
            self.seek_rules(account, &samples, &mut holds);
        }
        // The oldest slot may have lost some of its samples.
        let oldest = samples.first().map_or(0, |one| one.sample.event.time);
        let since = if oldest < account.surge.onset + SLOT_S { oldest } else { (oldest + 1).next_multiple_of(SLOT_S) };
        let whole = samples.iter().filter(|one| one.sample.event.time >= since).map(|one| (one.sample, one.kind));
        account.share_load(&whole.collect::<Vec<_>>(), &self.traffic.timeline);
        holds
    }

    /// The bans and suspects among the clients that follow a script.
    fn scripted(&self) -> Holds {
        let groups =
            |least| self.judged.iter().filter(|one| one.has_earned(least)).filter_map(|one| one.group).collect();
        let (proved, named): (Vec<usize>, Vec<usize>) = (groups(Earned::Bans), groups(Earned::Suspects));
        let convicted = self
            .review
            .filter(|_| !named.is_empty())
            .map_or(Vec::new(), |review| review.convict(&self.traffic.roster, &named));
        let (scripted, suspects): (Vec<_>, Vec<_>) =
            convicted.into_iter().partition(|(_, score)| proved.contains(&score.dictionary));
        let suspects = suspects.into_iter().map(|(index, score)| (index, score.evidence)).collect();
        Holds { proved, scripted, suspects, ..Holds::default() }
    }

    /// Once a pace is proved, the few who come late need not be half of the load.
    fn too_fast(&self, account: &Account) -> Vec<usize> {
        let is_proved =
            account.cohorts.get(&CohortKind::Fast).is_some_and(|fast| fast.judgement.earned == Earned::Bans);
        if !is_proved || account.sight != Sight::Clients {
            return Vec::new();
        }
        let period = account.period();
        let unbanned =
            self.traffic.roster.records.iter().enumerate().filter(|(_, (_, record))| record.botnet.is_none());
        let fast =
            unbanned.filter(|(_, (client, record))| is_too_fast(client, record, self.sorter, &account.calm, &period));
        fast.map(|(index, _)| index).collect()
    }

    fn suspects(&self, one: &Judged<'_>, account: &mut Account) -> Vec<(usize, f32)> {
        let (roster, period, now) = (&self.traffic.roster, account.period(), self.now);
        let test = SuspectTest::new(one.cohort, self.sorter, &period);
        if one.cohort.kind == CohortKind::Unusual {
            account.calm_suspected = test.try_on(&account.calm);
        }
        let since = if account.suspects == 0 { period.seconds.start } else { account.looked.saturating_sub(RETEST_S) };
        let suspect = |index: usize| {
            let (_, record) =
                roster.at(index).filter(|(_, record)| record.last_seen >= since && is_free(record, now))?;
            Some((index, test.likeness(&record)?))
        };
        (0..roster.places()).into_par_iter().with_min_len(4096).filter_map(suspect).collect()
    }

    fn sort_samples(&self, account: &Account, holds: &Holds) -> Vec<Sorted<'_>> {
        let period = account.period();
        let has = |kind| account.cohorts.contains_key(&kind);
        let sort = |index: usize, record: &Record| {
            let is_scripted = holds.scripted.binary_search_by_key(&index, |&(index, _)| index).is_ok();
            let is_suspect = holds.suspects.binary_search_by_key(&index, |&(index, _)| index).is_ok();
            let is_new = is_scripted || is_suspect || holds.too_fast.binary_search(&index).is_ok();
            let is_held = is_new || record.botnet.is_some() || record.suspect_until > self.now;
            let kind = match self.cases.iter().find(|case| Some(case.id) == record.botnet).map(|case| case.sign) {
                Some(Sign::Pace) => CohortKind::Fast,
                Some(Sign::Suspected) if record.is_fast() => CohortKind::Fast,
                Some(Sign::Suspected) => CohortKind::Unusual,
                Some(_) => CohortKind::Scripted,
                None if is_scripted => CohortKind::Scripted,
                None => {
                    let events = record.events_since(period.calm_until);
                    self.sorter.kind(record, events.len(), self.sorter.contrast.likeness(events, Counted::InPresent))
                }
            };
            // A script's unbanned members are known only as unusual clients, or as suspects.
            let is_of_script = (is_held || kind == CohortKind::Unusual) && !has(kind) && has(CohortKind::Scripted);
            (if is_of_script { CohortKind::Scripted } else { kind }, is_held)
        };
        let since = period.seconds.start.min(account.looked.saturating_sub(RESHARE_S)).max(account.surge.onset);
        let samples =
            self.traffic.samples.recent.iter().filter(|sample| (since..self.now).contains(&sample.event.time));
        let mut known = AHashMap::new();
        let sorted = samples.map(|sample| {
            let found = self.traffic.roster.find(&sample.client).filter(|_| period.scope.contains(sample.event.host));
            let (kind, is_held) =
                found.map(|(index, record)| *known.entry(index).or_insert_with(|| sort(index, &record))).unzip();
            Sorted { sample, kind, is_held: is_held.unwrap_or(false) }
        });
        sorted.collect()
    }

    fn are_rules_due(&self, open: &[&Judged<'_>], account: &mut Account) -> bool {
        let earning = || open.iter().filter(|one| one.has_earned(Earned::Rules));
        if account.suspects + account.bans == 0 && account.rules.is_empty() {
            let has_nobody_to_name =
                earning().any(|one| !one.has_earned(Earned::Suspects) || one.evidence.presence == Presence::ComeOnce);
            account.seek_rules_at = self.now + if has_nobody_to_name { 0 } else { NAMING_S };
        }
        let matters = account.last_high == self.now || account.requests >= WORTH_A_RULE;
        self.now >= account.seek_rules_at && matters && earning().next().is_some()
    }

    fn seek_rules(&self, account: &Account, samples: &[Sorted<'_>], holds: &mut Holds) {
        let (period, is_proxied) = (account.period(), account.sight == Sight::Proxies);
        let latest =
            || samples.iter().filter(|one| one.kind.is_some() && period.seconds.contains(&one.sample.event.time));
        // Behind proxies, an address's cohort says nothing of one request.
        let has_earned = |one: &&Sorted<'_>| {
            let cohort = one.kind.and_then(|kind| account.cohorts.get(&kind));
            is_proxied || cohort.is_some_and(|cohort| cohort.judgement.earned >= Earned::Rules)
        };
        let free = || latest().filter(|one| !one.is_held).filter(has_earned).map(|one| one.sample);
        let unheld: Vec<_> = free().map(|sample| &sample.text).collect();
        let all: Vec<_> = latest().map(|one| &one.sample.text).collect();
        let calm = self.traffic.samples.all().filter(|sample| sample.event.time < period.calm_until);
        let calm: Vec<_> = calm.filter(|_| !account.calm.is_empty()).map(|sample| &sample.text).collect();

        let matcher = |Rule { method, target, agent, .. }| Matcher::new(&Patterns { method, target, agent });
        let (ids, in_force): (Vec<u32>, Vec<Matcher>) =
            account.rules.iter().filter_map(|rule| Some((rule.id, matcher(rule.clone())?))).unzip();
        holds.needed =
            ids.iter().zip(&in_force).filter(|(_, rule)| rule.weigh(&unheld) > 0.0).map(|(&id, _)| id).collect();
        holds.calm_requests = calm.len() as u32;
        if is_proxied || free().map(|sample| &sample.client).collect::<AHashSet<_>>().len() >= MIN_ADDRESSES {
            let excess = rules::weight(&all) * f64::from(period.excess() / period.rate.max(f32::EPSILON));
            holds.rules = rules::choose(Material { unheld, excess, calm }, &in_force);
        }
    }
}
