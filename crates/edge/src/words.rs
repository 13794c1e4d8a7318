//! Every word of the visitors' pages, in each language. The operator can replace each, in `[gate.words]`.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use crate::language::Language;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Words {
    /// The pages' language, such as `en`, and `rtl` for a script that runs from the right.
    pub language: String,
    pub direction: String,
    pub title: String,
    pub message: String,
    pub checking: String,
    pub done: String,
    pub done_long_ago: String,
    pub no_cookies: String,
    pub not_getting_through: String,
    pub other_way: String,
    pub continue_button: String,
    pub form_not_received: String,
    pub form_send_again: String,
    pub form_from_elsewhere: String,
    pub form_from_unknown: String,
    pub form_button: String,
    pub form_let_in: String,
    pub form_sending: String,
    pub form_reload: String,
    pub busy_title: String,
    pub busy_message: String,
    pub busy_retrying: String,
    pub down_title: String,
    pub down_message: String,
    pub form_maybe_received: String,
    pub blocked_title: String,
    pub blocked_for_flood: String,
    pub blocked_for_challenges: String,
    pub blocked_by_operator: String,
    pub blocked_until: String,
    pub your_address: String,
    pub blocked_advice: String,
    pub denied_title: String,
    pub denied_message: String,
    pub error_title: String,
    pub error_bad_request: String,
    pub error_unknown_host: String,
    pub error_connections: String,
    pub contact_label: String,
}

/// The file of each of [`Language::all`]. Each check and each load of a config needs them all, so they are parsed once.
static TABLES: LazyLock<Vec<toml::Table>> = LazyLock::new(|| {
    Language::all().map(|language| language.file().parse().expect("a test reads every language's file")).collect()
});

/// The words for a reader of each of [`Language::all`].
pub struct Translations(Vec<Words>);

impl Default for Translations {
    fn default() -> Self {
        Self::with(&BTreeMap::new()).expect("a test reads every language's file")
    }
}

impl Translations {
    /// The operator's `own` words stand in every language. If they name a language, every visitor gets that one.
    pub fn with(own: &BTreeMap<String, String>) -> Result<Self, toml::de::Error> {
        let chosen = own.get("language").map(|tag| Language::named(tag).unwrap_or_else(Language::english));
        let words = |language: Language| {
            let mut table = TABLES[chosen.unwrap_or(language).place()].clone();
            table.extend(own.iter().map(|(key, text)| (key.clone(), text.as_str().into())));
            table.try_into()
        };
        Language::all().map(words).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn of(&self, language: Option<Language>) -> &Words {
        &self.0[language.unwrap_or_else(Language::english).place()]
    }
}

#[test]
fn no_language_lacks_a_text_or_has_left_one_in_english() {
    let table = |language: Language| language.file().parse::<toml::Table>().unwrap();
    let (english, translations) = (table(Language::english()), Translations::default());
    assert!(Language::all().count() >= 30);
    for language in Language::all() {
        let (words, tag) = (translations.of(Some(language)), language.tag());
        assert_eq!((Language::named(tag), words.language.as_str()), (Some(language), tag));
        let has_rtl_script = words.title.chars().any(|letter| ('\u{590}'..'\u{900}').contains(&letter));
        assert_eq!(words.direction, if has_rtl_script { "rtl" } else { "ltr" }, "{tag}");
        for (key, text) in table(language).iter().filter(|(key, _)| *key != "direction") {
            assert!(text.as_str() != Some("") && (tag == "en" || *text != english[key]), "{tag}: {key}");
        }
    }
}
