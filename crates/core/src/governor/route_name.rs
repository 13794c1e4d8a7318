//! Sorts targets into routes: groups that are likely to cost the same.

/// The characters of a folder, an ending or a query's key that count.
const PART_LENGTH: usize = 24;
const ENDING_LENGTH: usize = 5;
const QUERY_KEYS: usize = 4;
const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

/// A target's route at three depths. For `GET /git/snapshot/v1.tar.gz?h=main`:
#[derive(Clone, Debug, PartialEq)]
pub struct RouteNames {
    /// `GET /git/**`
    pub section: String,
    /// `GET /git/*.gz?h`
    pub kind: String,
    /// `GET /git/snapshot/*.gz?h`, where the path is that deep.
    pub detail: Option<String>,
}

impl RouteNames {
    pub fn of(method: &[u8], target: &[u8]) -> Self {
        let mut halves = target.splitn(2, |&byte| byte == b'?');
        let (path, query) = (halves.next().unwrap_or_default(), halves.next().unwrap_or_default());
        let mut segments = path.split(|&byte| byte == b'/').filter(|segment| !segment.is_empty());
        let (first, second, last) = (segments.next(), segments.next(), segments.next_back());

        let method = METHODS.into_iter().find(|known| known.as_bytes() == method).unwrap_or("OTHER");
        let mut start = [method, " /"].concat();
        push_part(&mut start, first.unwrap_or_default());
        let keys = query_keys(query);
        let section = [&start, "/**"].concat();
        let Some(second) = second else { return Self { section, kind: start + &keys, detail: None } };

        let rest = ["/*", &ending(last.unwrap_or(second)), &keys].concat();
        let kind = [&start[..], &rest].concat();
        start.push('/');
        push_part(&mut start, second);
        Self { section, kind, detail: Some(start + if last.is_some() { &rest } else { &keys }) }
    }

    /// The deepest first.
    pub fn each(&self) -> impl Iterator<Item = &str> {
        self.detail.as_deref().into_iter().chain([&self.kind[..], &self.section[..]])
    }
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

fn ending(file: &[u8]) -> String {
    let mut ending = String::new();
    if let Some(dot) = file.iter().rposition(|&byte| byte == b'.').filter(|dot| file.len() - dot <= ENDING_LENGTH + 1) {
        push_part(&mut ending, &file[dot..]);
    }
    ending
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

    fn names(target: &str) -> Vec<String> {
        RouteNames::of(b"GET", target.as_bytes()).each().map(String::from).collect()
    }

    #[test]
    fn a_route_is_its_folders_its_ending_and_the_keys_of_its_query() {
        let snapshot = ["GET /git/snapshot/*.gz?h", "GET /git/*.gz?h", "GET /git/**"];
        assert_eq!(names("/git/snapshot/v1.tar.gz?h=main"), snapshot);
        assert_eq!(names("/item/17"), ["GET /item/#", "GET /item/*", "GET /item/**"]);
        assert_eq!(names("/find?q=x.css&page=2"), ["GET /find?page&q", "GET /find/**"]);
        assert_eq!(names("/app.js?v=1"), ["GET /app.js?v", "GET /app.js/**"]);
        assert_eq!(names("/"), ["GET /", "GET //**"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_target_has_short_plain_names(method: Vec<u8>, target in r"([/?&=.]|\PC{0,40}){0,30}") {
            for name in RouteNames::of(&method, target.as_bytes()).each() {
                prop_assert!(name.len() < 200 && name.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()));
                prop_assert!(!name.contains(['<', '"', '\\']));
            }
        }
    }
}
