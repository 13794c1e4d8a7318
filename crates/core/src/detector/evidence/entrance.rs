//! People come in by a door. A browser or an app opens a page, and only then begins to repeat
//! itself, while a bot's first request is like any other.

use ahash::{AHashMap, AHashSet};

use crate::detector::cohort::Member;
use crate::detector::traffic::record::BEAT_S;

/// An entrance is opened once by this many members, and by this share of those that repeat anything.
const MIN_MEMBERS: u32 = 10;
const MIN_SHARE: f32 = 0.6;
/// A crowd has come for one thing if this share of it began with the same path.
const COMMON_SHARE: f32 = 0.25;
/// A page and its parts are at least this many different targets within two beats.
const PAGE_TARGETS: usize = 4;

/// Whether the members open one path once, and then keep to others.
pub fn is_shown(members: &[Member<'_>]) -> bool {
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
    entrances.values().any(|&count| count >= MIN_MEMBERS && count as f32 >= MIN_SHARE * repeaters as f32)
}

/// Whether many of the members began with the same path.
pub fn is_common(members: &[Member<'_>]) -> bool {
    let mut entrances = AHashMap::<u32, u32>::new();
    members.iter().for_each(|member| *entrances.entry(member.record.entrance).or_default() += 1);
    entrances.values().any(|&count| count as f32 >= COMMON_SHARE * members.len() as f32)
}

/// Whether most of the members began by fetching several things at once, as a browser does a page's parts.
pub fn has_parts(members: &[Member<'_>]) -> bool {
    let loads_page = |member: &&Member<'_>| {
        let first = member.events.iter().take_while(|event| event.time <= member.record.first_seen + 2 * BEAT_S);
        first.map(|event| event.target).collect::<AHashSet<_>>().len() >= PAGE_TARGETS
    };
    2 * members.iter().filter(loads_page).count() > members.len()
}
