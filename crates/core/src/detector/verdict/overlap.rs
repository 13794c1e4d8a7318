//! Settles between cohorts that share their members.

use ahash::AHashMap;

use super::{Earned, Judged, is_telling};
use crate::Client;
use crate::detector::told::CohortKind;

/// A script's group is part of a wider cohort too. Of the two, the one that says more is kept.
pub fn drop_needless(judged: &mut Vec<Judged<'_>>) {
    let is_widely_judged = judged.iter().any(|one| one.group.is_none());
    // A group was picked for sending much, so its members seem to stay even when they are part of a crowd.
    judged.retain(|one| match one.evidence.script {
        None => true,
        Some(_) if one.judgement.earned == Earned::Bans => true,
        Some(script) if is_telling(script, &one.evidence) => one.has_earned(Earned::Rules),
        Some(_) => one.has_earned(Earned::Rules) && !is_widely_judged,
    });
    let scripted = judged.iter().filter(|one| one.group.is_some()).flat_map(|one| &one.cohort.members);
    // A script's sample may be the smaller one, so a shared member counts for what it stands for there.
    let scripted: AHashMap<&Client, f32> = scripted.map(|member| (member.client, member.rate)).collect();
    for one in judged.iter_mut().filter(|one| one.cohort.kind == CohortKind::Unusual) {
        let shared: f32 = one.cohort.members.iter().filter_map(|member| scripted.get(member.client)).sum();
        if shared > one.cohort.rate() / 2.0 {
            one.told_as = CohortKind::Scripted;
        }
    }
}
