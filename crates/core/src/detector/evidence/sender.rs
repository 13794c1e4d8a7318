//! What the sampled requests of one sender show. This needs no calm past: they are compared with the present visitors.

use ahash::AHashSet;

use super::Finding;
use crate::detector::rules::{agents, heaviest, share};
use crate::detector::traffic::Sample;
use crate::detector::traffic::samples::ClientContext;
use crate::detector::tuning::{self, Tuning};
use crate::{Outcome, Trait};

/// Fewer clients than this that began at one page show no entrance.
const ENTRANCE_CLIENTS: usize = 10;

/// `others` are all other requests of the same time. `visitors` are requests of clients that fetch assets,
/// and may be none.
pub fn gather(samples: &[&Sample], others: &[&Sample], visitors: &[&Sample], tuning: &Tuning) -> Vec<Finding> {
    let (entrance_share, browse_on_share, challenges, tuning) =
        (tuning.shape.entrance_share, tuning.people.browse_on_share, &tuning.challenges, &tuning.senders);
    let with = |test: fn(ClientContext) -> bool| share(samples, |_, sample| sample.context.is_some_and(test));
    let claims_a_browser = share(samples, |_, sample| agents::is_browser(sample.text.get(Trait::Agent))) > 0.5;
    let loads_pages = with(|context| context.has_assets) >= tuning.parts_share;
    let never_repeats = share(samples, |_, sample| sample.text.is_new) >= tuning.novel_share;

    // A browser's assets may be cached, or served from elsewhere. So their lack counts only where others have them.
    let known: AHashSet<u32> = visitors.iter().map(|sample| sample.event.path).collect();
    let clients: AHashSet<_> = samples.iter().map(|sample| &sample.client).collect();
    let are_busy = samples.len() >= tuning.busy_requests * clients.len();
    let browsing = share(others, |_, sample| sample.is_a_browsers());
    let is_comparable = if are_busy {
        // Among any site's visits, a few are busy and have their assets cached. But they soon end.
        lasting_share(samples) >= tuning.lasting_share
    } else {
        never_repeats || share(samples, |_, sample| known.contains(&sample.event.path)) >= tuning.same_pages_share
    };
    let lacks_assets =
        with(|context| context.has_assets) < tuning.parts_share * browsing && !visitors.is_empty() && is_comparable;

    // In a visit, a request follows another more often than one of minutes ago. For a bot that keeps on, both are as likely.
    let reading = with(|context| context.follows) - with(|context| context.stays);
    let reads_on = reading >= tuning.read_on_share;
    let presence = match () {
        () if with(|context| context.is_resident) > 0.5 => Some(Finding::Stay),
        () if reads_on => None,
        () if samples.len() < tuning.enough_requests => Some(Finding::TooEarly),
        () if with(|context| context.stays) >= tuning.read_on_share => Some(Finding::Stay),
        () => Some(Finding::ComeOnce),
    };
    // Some of those whom a link brings go on to the rest of the site.
    let other_pages = others.iter().filter(|sample| !sample.event.is_asset());
    let going_on: AHashSet<_> =
        other_pages.map(|sample| &sample.client).filter(|client| clients.contains(client)).collect();
    let going_on = going_on.len() as f64 / clients.len().max(1) as f64;
    let strays = loads_pages && with(|context| context.strays) >= tuning.stray_share;
    let is_costly = page_seconds(samples).zip(page_seconds(others));
    let is_costly = is_costly.is_some_and(|(own, usual)| own >= tuning.costly_times * usual);
    let findings = [
        ignore_challenges(samples, challenges).then_some(Finding::IgnoreChallenges),
        strays.then_some(Finding::Stray),
        (strays && is_costly).then_some(Finding::Costly),
        (!are_busy && going_on >= browse_on_share.into()).then_some(Finding::BrowseOn { share: going_on }),
        (entrance(samples) >= entrance_share.into()).then_some(Finding::Entrance),
        (with(|context| context.is_crawler) > 0.5).then_some(Finding::NamesItself),
        loads_pages.then_some(Finding::LoadsPages),
        (lacks_assets && (never_repeats || claims_a_browser)).then_some(Finding::NoParts),
        (never_repeats && !strays).then_some(Finding::NeverRepeats),
        has_few_targets(samples, tuning).then_some(Finding::FewTargets),
        reads_on.then_some(Finding::ReadOn { share: reading }),
        presence,
    ];
    findings.into_iter().flatten().collect()
}

/// What one of the pages takes on average, if the log has times.
fn page_seconds(samples: &[&Sample]) -> Option<f64> {
    let timed = || samples.iter().filter(|sample| !sample.event.is_asset() && sample.text.seconds.is_some());
    let requests: f64 = timed().map(|sample| f64::from(sample.text.weight)).sum();
    (requests > 0.0).then(|| timed().map(|sample| sample.cost()).sum::<f64>() / requests)
}

fn ignore_challenges(samples: &[&Sample], tuning: &tuning::Challenges) -> bool {
    let is_challenged = |sample: &&Sample| sample.text.outcome == Some(Outcome::Challenged);
    let challenged: Vec<&Sample> = samples.iter().copied().filter(is_challenged).collect();
    let ignoring = share(&challenged, |_, sample| sample.context.is_some_and(|context| context.ignores_challenges));
    let challenges: f64 = challenged.iter().map(|sample| f64::from(sample.text.weight)).sum();
    ignoring * challenges >= tuning.ignored.into()
        && ignoring >= tuning.ignoring_share.into()
        && share(samples, |_, sample| is_challenged(&sample)) >= tuning.load_share.into()
}

fn has_few_targets(samples: &[&Sample], tuning: &tuning::Senders) -> bool {
    let commonest = heaviest(samples.iter().map(|sample| (sample.event.target, 1.0)), tuning.few_targets);
    share(samples, |_, sample| commonest.contains(&sample.event.target)) >= tuning.few_targets_share
}

/// The share of the requests whose client was seen in both the first and the last third of their time.
fn lasting_share(samples: &[&Sample]) -> f64 {
    let times = || samples.iter().map(|sample| sample.event.time);
    let (first, last) = (times().min().unwrap_or(0), times().max().unwrap_or(0));
    let seen_near = |end: u32| -> AHashSet<_> {
        samples
            .iter()
            .filter(|sample| sample.event.time.abs_diff(end) <= (last - first) / 3)
            .map(|sample| &sample.client)
            .collect()
    };
    let (early, late) = (seen_near(first), seen_near(last));
    share(samples, |_, sample| early.contains(&sample.client) && late.contains(&sample.client))
}

/// The share of the requests whose clients all began at one other page, as the users of an app do.
fn entrance(samples: &[&Sample]) -> f64 {
    let began =
        |sample: &Sample| sample.context.map(|context| context.entrance).filter(|&path| path != sample.event.path);
    let commonest = heaviest(samples.iter().filter_map(|sample| Some((began(sample)?, 1.0))), 1).pop();
    let has_it = |sample: &Sample| commonest.is_some() && began(sample) == commonest;
    let clients: AHashSet<_> = samples.iter().filter(|sample| has_it(sample)).map(|sample| &sample.client).collect();
    if clients.len() >= ENTRANCE_CLIENTS { share(samples, |_, sample| has_it(sample)) } else { 0.0 }
}
