//! A person's browser solves a challenge by itself, so those who ignore them are no people.
//!
//! A program can solve them too. Those who do are people only if they then behave so.

use super::{Background, Finding, Subject};
use crate::detector::cohort::contrast::Counted;
use crate::detector::cohort::{Cohort, Member, rate};

pub fn find(&Subject { cohort, background, .. }: &Subject<'_>) -> Option<Finding> {
    ignoring(cohort, background).or_else(|| pass_and_browse(background).then_some(Finding::PassAndBrowse))
}

/// Those of `members` that have been challenged, and have had the time to answer.
fn challenged<'a>(members: &[Member<'a>], background: Background<'_>) -> Vec<Member<'a>> {
    let had_time =
        |member: &&Member<'_>| member.record.first_seen + background.tuning.challenges.answer_s <= background.now;
    members.iter().filter(|member| member.record.challenges > 0).filter(had_time).copied().collect()
}

fn addresses(members: &[Member<'_>]) -> f32 {
    members.iter().map(|member| member.stands_for).sum()
}

fn ignoring(cohort: &Cohort<'_>, background: Background<'_>) -> Option<Finding> {
    let (challenged, tuning) = (challenged(&cohort.members, background), &background.tuning.challenges);
    let ignorers: Vec<Member<'_>> = challenged.iter().filter(|member| !member.record.has_passed).copied().collect();
    let ignored: f32 = ignorers.iter().map(|member| member.stands_for * f32::from(member.record.challenges)).sum();
    let is_shown = ignored >= tuning.ignored
        && addresses(&ignorers) >= tuning.ignoring_share * addresses(&challenged)
        && rate(&ignorers) >= tuning.load_share * cohort.rate();
    is_shown.then_some(Finding::IgnoreChallenges)
}

/// It goes by everyone, since those who browse on are sorted among the ordinary.
fn pass_and_browse(background: Background<'_>) -> bool {
    let (challenged, tuning) = (challenged(background.everyone, background), &background.tuning.challenges);
    let goes_on = |member: &&Member<'_>| {
        let weights = background.sorter.contrast.weights(member.events, Counted::InPresent);
        member.events.iter().zip(weights).any(|(event, weight)| {
            let is_other_page = !event.is_asset() && event.path != member.record.entrance;
            is_other_page
                && event.time >= member.record.first_seen + tuning.reading_s
                && weight < background.tuning.people.excess_weight
        })
    };
    let passed: Vec<Member<'_>> = challenged.iter().filter(|member| member.record.has_passed).copied().collect();
    let browsed: Vec<Member<'_>> = passed.iter().filter(goes_on).copied().collect();
    let left: Vec<Member<'_>> =
        browsed.iter().filter(|member| member.record.last_seen + tuning.left_s <= background.now).copied().collect();
    addresses(&passed) >= tuning.passed.max(tuning.passing_share * addresses(&challenged))
        && addresses(&browsed) >= tuning.browsing_share * addresses(&passed)
        && addresses(&left) >= tuning.leaving_share * addresses(&browsed)
}
