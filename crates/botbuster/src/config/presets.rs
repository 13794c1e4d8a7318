//! Presets: settings and rules for a well-known application. Each built-in one is a file in `presets/`.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use regex::bytes::RegexBuilder;
use serde::Deserialize;
use toml::{Table, Value};

use crate::policy::{KnownApplication, is_host_name};
use crate::state::check_prefix;
use crate::text::{listed, shortened};

/// The name and the text of each.
const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/presets.rs"));
const ALWAYS_CHALLENGE: &str = include_str!("always_challenge.toml");
const NAME_SHOWN: usize = 80;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Preset {
    /// The application's name, as its makers write it.
    pub title: String,
    also_named: Vec<String>,
    /// See [`KnownApplication::sign`].
    sign: Option<String>,
    /// See [`KnownApplication::sign_needs_referer`].
    sign_needs_referer: bool,
    pub cache: CacheLists,
    pub gate: GateLists,
    rule: Vec<Table>,
    /// That of its file.
    #[serde(skip)]
    pub name: String,
    #[serde(skip)]
    pub text: String,
    /// It is for these alone. With none, it is for all.
    #[serde(skip)]
    hosts: Vec<String>,
}

/// These are added to the lists of the same names in `[cache]`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CacheLists {
    public: Vec<String>,
    pub private: Vec<String>,
    pub private_cookies: Vec<String>,
    pub ignore_cookies: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GateLists {
    pub login_cookies: Vec<String>,
}

/// Each of `choices` is a built-in preset's name or a file, with or without `@HOST` after it.
pub fn load(choices: &[String]) -> Result<Vec<Preset>> {
    let mut presets: Vec<Preset> = Vec::new();
    for choice in choices {
        let (name, host) = split(choice);
        let hosts = Vec::from_iter(host.map(str::to_ascii_lowercase));
        let title = || format!("the preset {}", shortened(choice, NAME_SHOWN));
        ensure!(host.is_none_or(is_host_name), "{}: give a host's name after the @, such as wiki.example.org", title());
        let preset = Preset::find(name).with_context(title)?;
        match presets.iter_mut().find(|known| known.name == preset.name) {
            Some(known) if known.text != preset.text => anyhow::bail!("two presets are named {}", preset.name),
            Some(known) if known.hosts.is_empty() || hosts.is_empty() => known.hosts.clear(),
            Some(known) => known.hosts.extend(hosts),
            None => presets.push(Preset { hosts, ..preset }),
        }
    }
    Ok(presets)
}

/// The name or the file, and the host.
pub fn split(choice: &str) -> (&str, Option<&str>) {
    let with_host = choice.rsplit_once('@').filter(|_| !is_file(choice));
    with_host.map_or((choice, None), |(name, host)| (name, Some(host)))
}

pub fn is_file(name: &str) -> bool {
    name.ends_with(".toml")
}

/// Those that have a built-in preset.
pub fn known_applications() -> Result<Vec<KnownApplication>> {
    let known = |preset: Preset| {
        let sign = RegexBuilder::new(preset.sign.as_deref().unwrap_or_default()).unicode(false).build()?;
        let (effects, sign_needs_referer) = (preset.effects(), preset.sign_needs_referer);
        Ok(KnownApplication { effects, preset: preset.name, title: preset.title, sign, sign_needs_referer })
    };
    built_in()?.into_iter().filter(|preset| preset.sign.is_some()).map(known).collect()
}

fn built_in() -> Result<Vec<Preset>> {
    BUILT_IN.iter().map(|(name, text)| Preset::read(name, text)).collect()
}

impl Preset {
    pub fn always_challenge() -> Result<Self> {
        Self::read("always challenge", ALWAYS_CHALLENGE)
    }

    fn find(name: &str) -> Result<Self> {
        if is_file(name) {
            let text = botbuster_logs::read_list(Path::new(name)).context("cannot read it")?;
            return Self::read(&Path::new(name).file_stem().unwrap_or_default().to_string_lossy(), &text);
        }
        let names = |preset: &Self| [vec![preset.name.clone()], preset.also_named.clone()].concat();
        let mut all = built_in()?;
        let place = all.iter().position(|preset| names(preset).contains(&name.to_ascii_lowercase()));
        let known = || Vec::from_iter(all.iter().flat_map(names)).join(", ");
        let place =
            place.with_context(|| format!("there is none of that name. Give a .toml file, or one of: {}", known()))?;
        Ok(all.swap_remove(place))
    }

    fn read(name: &str, text: &str) -> Result<Self> {
        let preset: Self = toml::from_str(text)?;
        ensure!(!preset.title.is_empty(), "a preset needs a title");
        preset.cache.public.iter().try_for_each(|prefix| check_prefix(prefix)).context("cache.public")?;
        Ok(Self { name: name.into(), text: text.into(), ..preset })
    }

    pub fn is_for_all_hosts(&self) -> bool {
        self.hosts.is_empty()
    }

    /// Its public paths, each with a host before it if it is for some hosts alone.
    pub fn public(&self) -> Vec<String> {
        let hosts = if self.hosts.is_empty() { &[String::new()][..] } else { &self.hosts };
        hosts.iter().flat_map(|host| self.cache.public.iter().map(move |prefix| format!("{host}{prefix}"))).collect()
    }

    /// Its rules as a config would have them, each named as in `mediawiki: feeds`.
    pub fn rules(&self) -> Vec<Table> {
        let of_config = |mut rule: Table| {
            if let Some(Value::String(name)) = rule.get_mut("name") {
                *name = format!("{}: {name}", self.name);
            }
            if !self.hosts.is_empty()
                && let Value::Table(patterns) = rule.entry("patterns").or_insert(Table::new().into())
            {
                patterns.insert("host".into(), format!("^({})$", self.hosts.join("|").replace('.', r"\.")).into());
            }
            rule
        };
        self.rule.iter().cloned().map(of_config).collect()
    }

    /// What it does, in a sentence each.
    pub fn effects(&self) -> Vec<String> {
        let rules_that = |action: &str| {
            let rules = self.rule.iter().filter(|rule| rule.get("action").and_then(Value::as_str) == Some(action));
            Vec::from_iter(rules.filter_map(|rule| rule.get("name")?.as_str())).join("; ")
        };
        let (public, allowed, challenged) = (&self.cache.public, rules_that("allow"), rules_that("challenge"));
        let effects = [
            (!public.is_empty())
                .then(|| format!("Under load, guests may get copies of the pages under {}.", listed(public))),
            (!allowed.is_empty()).then(|| format!("These are never challenged, within a budget: {allowed}.")),
            (!challenged.is_empty()).then(|| format!("Under strain, guests are challenged for: {challenged}.")),
        ];
        effects.into_iter().flatten().collect()
    }
}
