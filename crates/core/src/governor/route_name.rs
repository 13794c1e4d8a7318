//! Sorts targets into routes: groups that are likely to cost the same.

/// The characters of a folder, a file extension or a query's key that count.
const PART_LENGTH: usize = 24;
const ENDING_LENGTH: usize = 5;
const QUERY_KEYS: usize = 4;
/// Words are looked for in so many parts of a path.
const DEEPEST_WORD: usize = 12;
const DOWNLOADS: [&str; 12] =
    [".gz", ".tgz", ".xz", ".bz#", ".zst", ".tar", ".zip", ".#z", ".pdf", ".csv", ".xlsx", ".epub"];
const METHODS: [&str; 8] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", UPLOAD];
/// Stands for the method of a request whose body is still coming, so that its time teaches nothing of the others.
pub const UPLOAD: &str = "UPLOAD";

/// A target's route at several depths. For `GET /team/app/archive/v1.tar.gz?h=main`:
#[derive(Clone, Debug, PartialEq)]
pub struct RouteNames {
    /// `GET /team/**`
    pub section: String,
    /// `GET /team/*.gz?h`
    pub kind: String,
    /// `GET /team/app/*.gz?h`, where the path is that deep.
    pub detail: Option<String>,
    /// `GET /team/app/archive/*.gz?h`, where it is deeper still.
    pub third: Option<String>,
    /// Each word that may tell its cost wherever it stands: `archive`, `h=main` and `app`.
    pub words: Vec<Word>,
    /// It ends as a file to download does.
    pub is_download: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Word {
    /// With the number of folders before it.
    Folder(usize, String),
    Parameter(String),
}

impl Word {
    /// The name of the route of those requests of `wider` that have this word. `wider` is a method, or an earlier word's route.
    pub fn route_within(&self, wider: &str) -> String {
        match self {
            Self::Folder(depth, word) => {
                let start = wider.strip_suffix("/**").unwrap_or(wider);
                let skipped = "/*".repeat(depth.saturating_sub(start.matches('/').count()));
                [start, if start.contains(' ') { "" } else { " " }, &skipped, "/", word, "/**"].concat()
            }
            Self::Parameter(pair) if wider.contains('?') => [wider, "&", pair].concat(),
            Self::Parameter(pair) => [wider, if wider.contains(' ') { "?" } else { " /**?" }, pair].concat(),
        }
    }

    pub fn depth(&self) -> Option<usize> {
        if let Self::Folder(depth, _) = self { Some(*depth) } else { None }
    }
}

impl RouteNames {
    pub fn of(method: &[u8], target: &[u8]) -> Self {
        let mut halves = target.splitn(2, |&byte| byte == b'?');
        let (path, query) = (halves.next().unwrap_or_default(), halves.next().unwrap_or_default());
        let mut segments = path.split(|&byte| byte == b'/').filter(|segment| !segment.is_empty());
        let method = METHODS.into_iter().find(|known| known.as_bytes() == method).unwrap_or("OTHER");
        let words = words(segments.clone(), query);
        let extension = extension(segments.clone().next_back().unwrap_or_default());
        let is_download = DOWNLOADS.contains(&&extension[..]);
        let (first, second, third, fourth) = (segments.next(), segments.next(), segments.next(), segments.next());

        let mut start = [method, " /"].concat();
        push_part(&mut start, first.unwrap_or_default());
        let (section, keys) = ([&start, "/**"].concat(), query_keys(query));
        let Some(second) = second else {
            return Self { section, kind: start + &keys, detail: None, third: None, words, is_download };
        };

        let rest = ["/*", &extension, &keys].concat();
        let kind = [&start[..], &rest].concat();
        start.push('/');
        push_part(&mut start, second);
        let detail = [&start[..], if third.is_some() { &rest } else { &keys }].concat();
        let third =
            third.and_then(as_word).filter(|_| fourth.is_some()).map(|word| [&start, "/", word, &rest].concat());
        Self { section, kind, detail: Some(detail), third, words, is_download }
    }

    pub fn method(&self) -> &str {
        self.section.split(' ').next().unwrap_or_default()
    }

    /// The deepest first, and none of its words.
    pub fn each(&self) -> impl Iterator<Item = &str> {
        [self.third.as_deref(), self.detail.as_deref()].into_iter().flatten().chain([&self.kind[..], &self.section[..]])
    }
}

/// Whether a route's `name` is that of a [`Word`]. No other has a star for its first folder.
pub fn is_word(name: &str) -> bool {
    name.split_once(' ').is_some_and(|(_, target)| target.starts_with("/*"))
}

/// `part` if it could be a name that the application's author chose. Numbers, hashes and files are not.
fn as_word(part: &[u8]) -> Option<&str> {
    let is_plain = part.iter().all(|byte| byte.is_ascii_alphabetic() || b"-_:".contains(byte));
    str::from_utf8(part).ok().filter(|_| is_plain && (1..=PART_LENGTH).contains(&part.len()))
}

/// The path from its third part on, the values of the query, and last the second part, which is often a project's name.
fn words<'a>(segments: impl Iterator<Item = &'a [u8]>, query: &[u8]) -> Vec<Word> {
    let folder = |(depth, segment)| Some(Word::Folder(depth, as_word(segment)?.into()));
    let mut folders = segments.take(DEEPEST_WORD).enumerate();
    let second = folders.nth(1).and_then(folder);
    let parameters = query.split(|&byte| byte == b'&').take(QUERY_KEYS).filter_map(|pair| {
        let (key, value) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
        Some(Word::Parameter([as_word(key)?, "=", as_word(&value[1..])?].concat()))
    });
    folders.filter_map(folder).chain(parameters).chain(second).collect()
}

/// Adds `part` as plain text, with `#` for each number: `/item/17` costs what `/item/18` does.
fn push_part(name: &mut String, part: &[u8]) {
    for &byte in part.iter().take(PART_LENGTH) {
        match byte {
            b'0'..=b'9' if name.ends_with('#') => {}
            b'0'..=b'9' => name.push('#'),
            _ if byte.is_ascii_alphabetic() || b"-_.~%:".contains(&byte) => name.push(byte.into()),
            _ => name.push('_'),
        }
    }
}

fn extension(file: &[u8]) -> String {
    let mut extension = String::new();
    if let Some(dot) = file.iter().rposition(|&byte| byte == b'.').filter(|dot| file.len() - dot <= ENDING_LENGTH + 1) {
        push_part(&mut extension, &file[dot..]);
    }
    extension
}

fn query_keys(query: &[u8]) -> String {
    // A query with no `=` is a value, such as a file's version.
    let key = |pair| <[u8]>::iter(pair).position(|&byte| byte == b'=').map_or(&b"*"[..], |end| &pair[..end]);
    let pairs = query.split(|&byte| byte == b'&').filter(|pair| !pair.is_empty());
    let mut keys: Vec<&[u8]> = pairs.take(QUERY_KEYS).map(key).collect();
    keys.sort_unstable();
    keys.dedup();
    let mut text = String::new();
    for key in keys {
        text.push(if text.is_empty() { '?' } else { '&' });
        push_part(&mut text, key);
    }
    text
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn names(method: &[u8], target: &str) -> Vec<String> {
        let names = RouteNames::of(method, target.as_bytes());
        names.each().map(String::from).chain(names.words.iter().map(|word| word.route_within(names.method()))).collect()
    }

    #[test]
    fn a_route_is_its_folders_its_ending_and_the_keys_of_its_query_or_one_of_its_words() {
        let names = |target| names(b"GET", target);
        let folders = ["GET /team/app/archive/*.gz?h", "GET /team/app/*.gz?h", "GET /team/*.gz?h", "GET /team/**"];
        let words = ["GET /*/*/archive/**", "GET /**?h=main", "GET /*/app/**"];
        assert_eq!(names("/team/app/archive/v1.tar.gz?h=main"), [&folders[..], &words].concat());
        assert_eq!(names("/item/17"), ["GET /item/#", "GET /item/*", "GET /item/**"]);
        assert_eq!(names("/find?q=x.css&page=2"), ["GET /find?page&q", "GET /find/**"]);
        assert_eq!(names("/app.js?v=1"), ["GET /app.js?v", "GET /app.js/**"]);
        assert_eq!(names("/"), ["GET /", "GET //**"]);
    }

    #[test]
    fn a_word_narrows_the_route_of_an_earlier_one() {
        let words = RouteNames::of(b"GET", b"/team/1/app/1/blame?style=split&all=yes").words;
        let route = words.iter().fold("GET".into(), |wider: String, word| word.route_within(&wider));
        assert_eq!(route, "GET /*/*/app/*/blame/**?style=split&all=yes");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_target_has_few_short_plain_names(method: Vec<u8>, target in r"([/?&=.*]|[a-z]{1,9}|\PC{0,40}){0,60}") {
            let (all, folders) = (names(&method, &target), RouteNames::of(&method, target.as_bytes()).each().count());
            prop_assert!(all.len() < 20);
            for (place, name) in all.iter().enumerate() {
                prop_assert!(name.len() < 200 && name.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()));
                prop_assert!(!name.contains(['<', '"', '\\']));
                prop_assert_eq!(is_word(name), place >= folders);
            }
        }
    }
}
