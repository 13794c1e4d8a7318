//! The languages that the pages come in, and which of them a visitor prefers.

/// The tag and the text of each file in `languages/`.
const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/languages.rs"));
/// No more of an `Accept-Language` is read.
const MAX_WISHES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Language(usize);

impl Language {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..FILES.len()).map(Self)
    }

    /// Its place in [`Self::all`].
    pub fn place(self) -> usize {
        self.0
    }

    pub fn tag(self) -> &'static str {
        FILES[self.0].0
    }

    pub fn file(self) -> &'static str {
        FILES[self.0].1
    }

    pub fn english() -> Self {
        Self::named("en").expect("languages/en.toml exists")
    }

    /// The one that a reader of `tag`, such as `de-AT`, can read.
    pub fn named(tag: &str) -> Option<Self> {
        let has = |wanted: &[&str]| tag.split('-').any(|part| wanted.iter().any(|one| part.eq_ignore_ascii_case(one)));
        let first = tag.split('-').next()?;
        let is = |wanted: &str| first.eq_ignore_ascii_case(wanted);
        // Browsers name Chinese by its region and not its script, and Norwegian in three ways.
        let nearest = match () {
            () if is("zh") && !has(&["hans"]) && has(&["hant", "tw", "hk", "mo"]) => "zh-Hant",
            () if is("zh") => "zh-Hans",
            () if is("no") || is("nn") => "nb",
            () => first,
        };
        let find = |wanted: &str| Self::all().find(|one| one.tag().eq_ignore_ascii_case(wanted));
        find(tag).or_else(|| find(nearest))
    }

    /// The one with the highest weight in an `Accept-Language`, and the first of equals.
    pub fn preferred(accepted: &[u8]) -> Option<Self> {
        let mut best = (0.0, None);
        for wish in str::from_utf8(accepted).ok()?.split(',').take(MAX_WISHES) {
            let (tag, weight) = wish.split_once(';').unwrap_or((wish, "q=1"));
            let weight = weight.trim().strip_prefix(['q', 'Q']).and_then(|rest| rest.strip_prefix('=')?.parse().ok());
            if let Some(weight) = weight.filter(|&weight: &f32| weight > best.0)
                && let Some(language) = Self::named(tag.trim())
            {
                best = (weight, Some(language));
            }
        }
        best.1
    }
}

#[test]
fn the_most_wanted_of_the_known_languages_is_chosen() {
    for (accepted, tag) in [
        ("de-AT,de;q=0.9,en;q=0.8", Some("de")),
        ("en;q=0.5, FR-ca ; q=0.7", Some("fr")),
        ("gd,ja,ko", Some("ja")),
        ("zh-TW,zh;q=0.9", Some("zh-Hant")),
        ("zh-Hans-HK", Some("zh-Hans")),
        ("zh", Some("zh-Hans")),
        ("no", Some("nb")),
        ("de;q=0", None),
        ("de;q=NaN,;;,-,es;q=", None),
        ("*", None),
        ("", None),
    ] {
        assert_eq!(Language::preferred(accepted.as_bytes()).map(Language::tag), tag, "{accepted}");
    }
}
