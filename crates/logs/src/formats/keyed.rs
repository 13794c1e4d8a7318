//! JSON or `key=value` lines whose keys were chosen for the file, by inference or by the user.

use super::json::{self, Keys};
use super::pairs::pairs;
use crate::duration::Unit;
use crate::fields::{Fields, Reason, Text, unescape};
use crate::roles::{ByRole, RankedRole, Role};
use crate::time_shape::time_length;

/// The key of a time that begins a line of pairs.
const LEADING_TIME: &[u8] = b"leading-time";
const TWICE: Reason = "it gives its client or its time twice";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    Json,
    Pairs,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Keyed {
    pub syntax: Syntax,
    pub keys: Vec<Key>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Key {
    pub role: Role,
    /// A nested key is its path, with dots.
    pub path: Vec<u8>,
    /// Of a timer.
    pub unit: Unit,
}

impl Keyed {
    pub fn parse<'a>(&self, line: &'a [u8]) -> Result<Fields<'a>, Reason> {
        let found = self.find(line)?;
        found.lack().map_or_else(|| Ok(found.fields(unescape)), Err)
    }

    pub fn wrapped<'a>(&self, line: &'a [u8]) -> Option<Text<'a>> {
        self.find(line).ok()?.get(Role::Wrapped).map(unescape)
    }

    fn find<'a>(&self, line: &'a [u8]) -> Result<ByRole<&'a [u8]>, Reason> {
        let mut finder = Finder { keys: &self.keys, found: ByRole::new(), has_two: false };
        walk(self.syntax, line, Match { keys: (1 << self.keys.len()) - 1, length: 0 }, &mut finder)?;
        if finder.has_two { Err(TWICE) } else { Ok(finder.found) }
    }
}

fn walk<'a, K: Keys<'a>>(syntax: Syntax, line: &'a [u8], root: K::Path, keys: &mut K) -> Result<(), Reason> {
    if syntax == Syntax::Json {
        return json::walk(line, root, keys);
    }
    let start = usize::from(line.starts_with(b"["));
    let time = time_length(&line[start..]).map(|length| (LEADING_TIME, &line[start..start + length]));
    for (key, value) in time.into_iter().chain(pairs(line).flatten()) {
        keys.child(root, key).into_iter().for_each(|path| keys.offer(path, value));
    }
    Ok(())
}

/// The wanted keys that begin with a path, as bits, and the path's length.
#[derive(Clone, Copy)]
struct Match {
    keys: u32,
    length: usize,
}

struct Finder<'k, 'a> {
    keys: &'k [Key],
    found: ByRole<&'a [u8]>,
    /// A client's text may have added a key.
    has_two: bool,
}

impl<'a> Keys<'a> for Finder<'_, 'a> {
    type Path = Match;

    fn child(&mut self, parent: Match, key: &[u8]) -> Option<Match> {
        let start = if parent.length == 0 { 0 } else { parent.length + 1 };
        let length = start + key.len();
        let goes_on = |wanted: &[u8]| {
            wanted.len() >= length
                && wanted.get(length).is_none_or(|&next| next == b'.')
                && &wanted[start..length] == key
        };
        let wanted =
            self.keys.iter().enumerate().filter(|(bit, wanted)| parent.keys >> bit & 1 == 1 && goes_on(&wanted.path));
        let keys = wanted.fold(0, |keys, (bit, _)| keys | 1 << bit);
        (keys != 0).then_some(Match { keys, length })
    }

    fn offer(&mut self, path: Match, value: &'a [u8]) {
        for (bit, &Key { role, path: ref wanted, unit }) in self.keys.iter().enumerate() {
            if path.keys >> bit & 1 == 1 && wanted.len() == path.length {
                let is_second = self.found.get(role).is_some_and(|first| first != value);
                self.has_two |= is_second && Role::VITAL.contains(&role);
                // Of two values for a timer, neither is believed: an empty one outranks both.
                let (rank, value) = if is_second && role.is_timer() { (0, &b""[..]) } else { (1, value) };
                self.found.offer(RankedRole { role, rank, unit }, value);
            }
        }
    }
}

/// A key and its value.
pub type Entry = (Vec<u8>, Vec<u8>);

/// Every key of `line` that has a plain value.
pub fn entries(syntax: Syntax, line: &[u8]) -> Option<Vec<Entry>> {
    let mut lister = Lister { paths: vec![Vec::new()], entries: Vec::new() };
    walk(syntax, line, 0, &mut lister).ok().map(|()| lister.entries)
}

struct Lister {
    paths: Vec<Vec<u8>>,
    entries: Vec<Entry>,
}

impl Lister {
    /// A client can add keys where its headers are logged.
    const MAX_KEYS: usize = 500;
    const MAX_PATH: usize = 200;
}

impl<'a> Keys<'a> for Lister {
    /// A place in `paths`.
    type Path = usize;

    fn child(&mut self, parent: usize, key: &[u8]) -> Option<usize> {
        if self.paths.len() >= Self::MAX_KEYS || self.paths[parent].len() + key.len() > Self::MAX_PATH {
            return None;
        }
        self.paths.push(if parent == 0 { key.into() } else { [&self.paths[parent], &b"."[..], key].concat() });
        Some(self.paths.len() - 1)
    }

    fn offer(&mut self, path: usize, value: &'a [u8]) {
        self.entries.push((self.paths[path].clone(), unescape(value).into()));
    }
}
