//! A browser or an app opens a page once, and only then begins to repeat itself. A bot's first
//! request is like any other.

use ahash::AHashMap;

use crate::detector::cohort::Member;

/// This many members, and this share of those that repeat anything, opened the same path once.
const MIN_MEMBERS: u32 = 10;
const MIN_SHARE: f32 = 0.6;

pub fn is_shown(members: &[Member<'_>]) -> bool {
    let (mut entrances, mut repeaters) = (AHashMap::<u32, u32>::new(), 0);
    for member in members.iter().filter(|member| member.record.is_whole()) {
        let [first, rest @ ..] = &member.record.events[..] else { continue };
        let is_repeat = |place: usize| rest[..place].iter().any(|earlier| earlier.path == rest[place].path);
        if (1..rest.len()).any(is_repeat) {
            repeaters += 1;
            *entrances.entry(first.path).or_default() += u32::from(rest.iter().all(|later| later.path != first.path));
        }
    }
    entrances.values().any(|&count| count >= MIN_MEMBERS && count as f32 >= MIN_SHARE * repeaters as f32)
}
