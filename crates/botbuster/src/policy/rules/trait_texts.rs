//! A text for each of some traits, under the keys that the config, the API and the dashboard's form have for them.

use std::collections::BTreeMap;

use botbuster_core::Trait;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

#[derive(Clone, Default, PartialEq)]
pub struct TraitTexts(BTreeMap<Trait, String>);

impl TraitTexts {
    /// Asks `text` for each trait.
    pub fn new(mut text: impl FnMut(Trait) -> Option<String>) -> Self {
        Self(Trait::ALL.iter().filter_map(|&part| Some((part, text(part)?))).collect())
    }

    pub fn path(path: &str) -> Self {
        Self([(Trait::Target, path.into())].into())
    }

    pub fn get(&self, part: Trait) -> Option<&str> {
        self.0.get(&part).map(String::as_str)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// A key that is not known is an error, since without it the rule would match too much.
impl<'de> Deserialize<'de> for TraitTexts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut texts = BTreeMap::new();
        for (key, value) in BTreeMap::<String, serde_json::Value>::deserialize(deserializer)? {
            let Some(&part) = Trait::ALL.iter().find(|part| part.rule_key() == key) else {
                let known = Vec::from_iter(Trait::ALL.iter().map(|part| part.rule_key())).join(", ");
                return Err(D::Error::custom(format!(
                    "unknown field `{key}`: a rule matches by {known}, networks, cookie, header and logged_in"
                )));
            };
            let text = Option::<String>::deserialize(value).map_err(|why| D::Error::custom(format!("{key}: {why}")))?;
            texts.extend(text.map(|text| (part, text)));
        }
        Ok(Self(texts))
    }
}
