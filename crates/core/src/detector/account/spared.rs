//! The heavy cohorts of which nobody was banned, as [`Doubt`] and [`Swarm`] tell of them.

use ahash::AHashMap;

use super::Account;
use crate::detector::cohort::Member;
use crate::detector::evidence::Presence;
use crate::detector::scripts;
use crate::detector::told::{Doubt, Spared, Swarm, Target, Verdict};
use crate::detector::traffic::Names;
use crate::detector::traffic::tally::Commonest;
use crate::detector::verdict::{Earned, Judged};

const MAX_TARGETS: usize = 200;

#[derive(Default)]
pub struct SparedCohorts {
    /// The heaviest that stayed.
    pub doubt: Option<Doubt>,
    /// The latest that came once, and the largest before it.
    pub latest: Option<Swarm>,
    pub largest: Option<Swarm>,
}

impl SparedCohorts {
    pub fn note(&mut self, judged: &[Judged<'_>], account: &Account, names: &Names) {
        for one in judged.iter().filter(|one| one.judgement.verdict == Verdict::Doubt && one.has_earned(Earned::Rules))
        {
            if one.evidence.presence == Presence::ComeOnce {
                self.note_swarm(swarm(&one.cohort.members, account, names));
            } else if self.doubt.as_ref().is_none_or(|doubt| doubt.rate < one.cohort.rate().into()) {
                self.doubt = Some(doubt(one, account));
            }
        }
    }

    fn note_swarm(&mut self, swarm: Swarm) {
        match self.latest.take() {
            // Its earlier addresses may have been forgotten since.
            Some(known) if known.onset == swarm.onset && known.requests > swarm.requests => {
                return self.latest = Some(Swarm { last_seen: swarm.last_seen, ..known });
            }
            Some(over) if over.onset != swarm.onset => {
                self.largest = self.largest.take().into_iter().chain([over]).max_by_key(|swarm| swarm.requests);
            }
            _ => {}
        }
        self.latest = Some(swarm);
    }

    /// The swarm of the `present` incident, or else the largest.
    pub fn swarm(&self, present: Option<&Account>) -> Option<Swarm> {
        let is_present = |swarm: &&Swarm| present.is_some_and(|account| swarm.onset == i64::from(account.surge.onset));
        let largest = self.latest.iter().chain(&self.largest).max_by_key(|swarm| swarm.requests);
        self.latest.as_ref().filter(is_present).or(largest).cloned()
    }
}

/// Describes the `members` of a cohort of `account` that come once.
fn swarm(members: &[Member<'_>], account: &Account, names: &Names) -> Swarm {
    let (mut paths, mut clients, mut requests) = (Commonest::default(), 0.0, 0.0);
    for member in members {
        member.events.iter().for_each(|event| paths.add_times(event.path, member.stands_for.round() as u64));
        (clients, requests) = (clients + member.stands_for, requests + member.stands_for * member.events.len() as f32);
    }
    let mut calm = AHashMap::<u32, f64>::new();
    account.calm.events().flatten().for_each(|event| *calm.entry(event.path).or_default() += 1.0);
    let calm_requests = account.calm.requests().max(1) as f64;
    let target = |(path, requests)| {
        Some(Target { name: names.get(path)?, requests, calm_share: calm.get(&path).unwrap_or(&0.0) / calm_requests })
    };
    Swarm {
        onset: account.surge.onset.into(),
        last_seen: account.last_high.into(),
        clients: clients as u64,
        requests: requests as u64,
        targets: paths.top(MAX_TARGETS).into_iter().filter_map(target).collect(),
    }
}

fn doubt(one: &Judged<'_>, account: &Account) -> Doubt {
    let known = account.cohorts.get(&one.told_as).cloned().unwrap_or_default();
    let is_on_timer = scripts::waits_at_random(one.cohort.members.iter().map(|member| member.events)) == Ok(false);
    Doubt {
        onset: account.surge.onset.into(),
        clients: known.clients,
        rate: one.cohort.rate().into(),
        reason: if is_on_timer { Spared::OnTimer } else { Spared::CouldBeHonest },
        targets: known.targets.into_iter().take(3).map(|(name, _)| name).collect(),
    }
}
