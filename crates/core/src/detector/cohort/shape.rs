//! The shape of what some clients ask for, whatever the site.

use ahash::{AHashMap, AHashSet};

use super::contrast::Senders;
use super::{Calm, Member};
use crate::detector::traffic::Event;
use crate::detector::traffic::record::BEAT_S;
use crate::detector::tuning;

/// The much-asked and the less-asked targets are those at these shares of the requests, from the rarest up.
const MUCH_ASKED: f32 = 0.85;
const LESS_ASKED: f32 = 0.15;
/// The fewest repeated targets that show the shape of a site's traffic, and of an app's.
const SITE_TARGETS: usize = 20;
const APP_TARGETS: usize = 5;
/// Where one folder holds most of a site's files, this many folders with this share each make a list mixed, if the kinds differ too.
const UNEVEN_PLACES: usize = 4;
const PLACE_SHARE: f32 = 0.05;
/// The site's staples are this many of the paths that most calm clients asked for, by at least this many each.
const STAPLES: usize = 30;
const MIN_CLIENTS: u32 = 2;
/// With fewer staples than this, the calm says too little.
const MIN_STAPLES: usize = 5;
/// A long tail is measured on about this many requests, and on no fewer than this many.
const TAIL_REQUESTS: usize = 1500;
const MIN_TAIL_REQUESTS: f32 = 50.0;
/// It thins with this power of the number of requests (Heaps's law). A small site has less of one than this.
const TAIL_DECAY: f32 = 0.4;
const MIN_TAIL: f32 = 0.05;
/// Each step of a loop is taken at least this share as often as the commonest, allowing for the chance in a sample.
const EVEN_SHARE: f32 = 0.7;
/// Fewer members than this show no entrance.
const ENTRANCE_MEMBERS: u32 = 10;

fn counts<'a>(trails: impl Iterator<Item = &'a [Event]>, key: impl Fn(Event) -> u32) -> Vec<u32> {
    let mut counts = AHashMap::<u32, u32>::new();
    trails.flatten().for_each(|&event| *counts.entry(key(event)).or_default() += 1);
    let mut counts: Vec<u32> = counts.into_values().collect();
    counts.sort_unstable();
    counts
}

/// Whether a few targets are far more popular than the many others, as they are among any site's visitors.
pub fn has_favourites<'a>(trails: impl Iterator<Item = &'a [Event]>, tuning: &tuning::Shape) -> bool {
    spread(trails, SITE_TARGETS) >= tuning.favourites_spread
}

/// The same for a handful of targets, such as an app's screens.
pub fn is_uneven<'a>(trails: impl Iterator<Item = &'a [Event]>, tuning: &tuning::Shape) -> bool {
    spread(trails, APP_TARGETS) >= tuning.favourites_spread
}

/// Whether the targets are asked for so evenly that, even with no calm past to go by, they are not a site's visitors'.
pub fn is_flat<'a>(trails: impl Iterator<Item = &'a [Event]>, tuning: &tuning::Shape) -> bool {
    spread(trails, APP_TARGETS) < tuning.flat_spread
}

/// How many times as often the much-asked targets are asked for as the less-asked ones.
fn spread<'a>(trails: impl Iterator<Item = &'a [Event]>, fewest_targets: usize) -> f32 {
    // Targets that come once are left out, or made-up paths would pass for a long tail.
    let counts: Vec<u32> = counts(trails, |event| event.target).into_iter().filter(|&count| count > 1).collect();
    let total: u32 = counts.iter().sum();
    let quantile = |share: f32| {
        let mut below = 0;
        let reaches = |count: &&u32| {
            below += **count;
            below as f32 >= share * total as f32
        };
        counts.iter().find(reaches).copied().unwrap_or(1) as f32
    };
    if counts.len() < fewest_targets { 1.0 } else { quantile(MUCH_ASKED) / quantile(LESS_ASKED) }
}

/// Whether a good part of the requests are for targets that two or more clients ask for. In a maze of links, none are.
pub fn is_shared<'a>(trails: impl Iterator<Item = &'a [Event]> + Clone, tuning: &tuning::Shape) -> bool {
    let senders = Senders::count(trails.clone(), |event| event.target);
    let shared = trails.clone().flatten().filter(|event| senders.of(event.target) > 1).count();
    shared as f32 >= tuning.shared_share * trails.flatten().count().max(1) as f32
}

/// Whether the requests range over several folders and kinds of file, as a list copied from a site does.
pub fn is_mixed<'a>(trails: impl Iterator<Item = &'a [Event]> + Clone, tuning: &tuning::Shape) -> bool {
    let (places, kinds) = (counts(trails.clone(), Event::neighbourhood), counts(trails, |event| event.kind.into()));
    let (total, squares) = places
        .iter()
        .fold((0.0, 0.0), |(total, squares), &count| (total + count as f32, squares + (count as f32).powi(2)));
    let well_used = |counts: &[u32]| counts.iter().filter(|&&count| count as f32 >= PLACE_SHARE * total).count();
    total * total >= tuning.mixed_places * squares || (well_used(&places) >= UNEVEN_PLACES && well_used(&kinds) > 1)
}

/// Whether the site's staples have kept their share among the requests of `members`. `None` if the calm shows too few.
pub fn keeps_popular_paths(members: &[Member<'_>], calm: &Calm, tuning: &tuning::Shape) -> Option<bool> {
    let senders = Senders::count(calm.events(), |event| event.path);
    let mut before = AHashMap::<u32, f32>::new();
    calm.events().flatten().for_each(|event| *before.entry(event.path).or_default() += 1.0);
    let mut staples: Vec<(u32, u32)> =
        before.keys().map(|&path| (senders.of(path), path)).filter(|&(clients, _)| clients >= MIN_CLIENTS).collect();
    staples.sort_unstable_by(|a, b| b.cmp(a));
    staples.truncate(STAPLES);

    let (mut now, mut total) = (AHashMap::from_iter(staples.iter().map(|&(_, path)| (path, 0.0))), 0.0);
    for member in members.iter().filter(|member| !member.events.is_empty()) {
        let each = member.rate / member.events.len() as f32;
        member.events.iter().for_each(|event| _ = now.get_mut(&event.path).map(|rate| *rate += each));
        total += member.rate;
    }
    let calm_total = calm.requests() as f32;
    let kept = |&(_, path): &(u32, u32)| {
        f32::min(1.0, now[&path] / f32::max(total, f32::EPSILON) * calm_total / before[&path])
    };
    (staples.len() >= MIN_STAPLES)
        .then(|| staples.iter().map(kept).sum::<f32>() >= tuning.kept_share * staples.len() as f32)
}

/// Whether the members open one path once, and then keep to others.
pub fn has_entrance(members: &[Member<'_>], tuning: &tuning::Shape) -> bool {
    let (mut entrances, mut repeaters) = (AHashMap::<u32, u32>::new(), 0);
    for record in members.iter().map(|member| member.record) {
        let later = &record.events[usize::from(record.is_whole()).min(record.events.len())..];
        let is_repeat = |place: usize| later[..place].iter().any(|earlier| earlier.path == later[place].path);
        if (1..later.len()).any(is_repeat) {
            repeaters += 1;
            *entrances.entry(record.entrance).or_default() +=
                u32::from(later.iter().all(|event| event.path != record.entrance));
        }
    }
    entrances
        .values()
        .any(|&count| count >= ENTRANCE_MEMBERS && count as f32 >= tuning.entrance_share * repeaters as f32)
}

/// Whether many of the members began with the same path.
pub fn start_alike(members: &[Member<'_>], tuning: &tuning::Shape) -> bool {
    let mut entrances = AHashMap::<u32, u32>::new();
    members.iter().for_each(|member| *entrances.entry(member.record.entrance).or_default() += 1);
    entrances.values().any(|&count| count as f32 >= tuning.same_start_share * members.len() as f32)
}

/// Whether most of the members began by fetching several things at once, as a browser does a page's assets.
pub fn load_pages(members: &[Member<'_>], tuning: &tuning::Shape) -> bool {
    let loads_page = |member: &&Member<'_>| {
        let first = member.events.iter().take_while(|event| event.time <= member.record.first_seen + 2 * BEAT_S);
        first.map(|event| event.target).collect::<AHashSet<_>>().len() >= tuning.page_targets
    };
    2 * members.iter().filter(loads_page).count() > members.len()
}

/// The share of the requests whose target comes only once, as it would be among [`TAIL_REQUESTS`]. `None` for too few.
fn tail<'a>(trails: impl Iterator<Item = &'a [Event]> + Clone) -> Option<f32> {
    let step = trails.clone().map(<[Event]>::len).sum::<usize>().div_ceil(TAIL_REQUESTS).max(1);
    let counts = counts(trails.step_by(step), |event| event.target);
    let (once, all) = (counts.iter().filter(|&&count| count == 1).count() as f32, counts.iter().sum::<u32>() as f32);
    (all >= MIN_TAIL_REQUESTS).then(|| once / all * (all / TAIL_REQUESTS as f32).powf(TAIL_DECAY))
}

/// Whether `trails` keep to a closed list of targets, on a site where `visitors` have a long tail of rare ones.
pub fn lack_rare_targets<'a>(
    trails: impl Iterator<Item = &'a [Event]> + Clone,
    visitors: impl Iterator<Item = &'a [Event]> + Clone,
    tuning: &tuning::Shape,
) -> bool {
    // A quiet site's tail is estimated from few requests, so one that is long in itself is never a closed list's.
    let is_short = |(own, usual): (f32, f32)| usual >= MIN_TAIL && own < MIN_TAIL.min(tuning.tail_share * usual);
    tail(trails).zip(tail(visitors)).is_some_and(is_short)
}

/// Whether they fetch the same assets again and again, which a browser's cache prevents.
pub fn refetch_assets<'a>(trails: impl Iterator<Item = &'a [Event]>, tuning: &tuning::Shape) -> bool {
    let (mut all, mut different) = (0, 0);
    for trail in trails {
        let parts = || trail.iter().filter(|event| event.is_asset()).map(|event| event.target);
        (all, different) = (all + parts().count(), different + parts().collect::<AHashSet<_>>().len());
    }
    (all - different) as f32 > tuning.refetched_share * all as f32
}

/// Whether most of the requests are from clients that take the same few steps round after round, as through a shop's funnel.
pub fn go_in_loops<'a>(trails: impl Iterator<Item = &'a [Event]>, tuning: &tuning::Shape) -> bool {
    let is_loop_of = |trail: &[Event], steps: usize| {
        let pairs = || trail.iter().zip(&trail[steps..]);
        let same = || pairs().filter(|(earlier, later)| earlier.path == later.path).map(|(step, _)| step);
        same().count() as f32 >= tuning.same_step_share * pairs().count() as f32
            && same().filter(|step| !step.is_asset()).map(|step| step.path).collect::<AHashSet<_>>().len()
                >= tuning.fewest_steps
    };
    let (mut looping, mut all) = (0, 0);
    for trail in trails {
        let mut lengths = tuning.fewest_steps..=tuning.most_steps.min(trail.len() / tuning.rounds.max(1));
        looping += if lengths.any(|steps| is_loop_of(trail, steps)) { trail.len() } else { 0 };
        all += trail.len();
    }
    2 * looping > all
}

/// The same for requests that are in no order: a few pages take most of them, and each as many as the next.
pub fn have_even_steps<'a>(trails: impl Iterator<Item = &'a [Event]>, tuning: &tuning::Shape) -> bool {
    let events: Vec<Event> = trails.flatten().copied().collect();
    let pages: Vec<Event> = events.iter().copied().filter(|event| !event.is_asset()).collect();
    let counts = counts(std::iter::once(&pages[..]), |event| event.path);
    let most = counts.last().copied().unwrap_or(0) as f32;
    let steps = || counts.iter().filter(|&&count| count as f32 >= EVEN_SHARE * most);
    (tuning.fewest_steps..=tuning.most_steps).contains(&steps().count())
        && steps().sum::<u32>() as f32 >= tuning.same_step_share * events.len() as f32
}
