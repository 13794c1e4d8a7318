//! Imports point one way, in every crate. ARCHITECTURE.md describes the layers.

mod imports;

use std::collections::BTreeSet;

use imports::{Crate, Import};

/// A top-level module of the binary imports only from the rows above its own.
const LAYERS: [&[&str]; 12] = [
    &["text"],
    &["policy", "incident"],
    &["input"],
    &["render"],
    &["state", "options"],
    &["feed", "certificates"],
    &["history"],
    &["health"],
    &["engine", "enforce", "web", "fleet"],
    &["config"],
    &["daemon", "scan", "setup", "doctor"],
    &["commands"],
];

/// The imports that lie on a cycle, or lead from one cycle to another.
fn cycles(mut imports: BTreeSet<Import>) -> BTreeSet<Import> {
    loop {
        let before = imports.clone();
        imports.retain(|import| {
            before.iter().any(|next| next.from == import.to) && before.iter().any(|last| last.to == import.from)
        });
        if imports == before {
            return imports;
        }
    }
}

#[test]
fn no_folder_has_a_cycle_among_its_modules() {
    let mut found = Vec::new();
    for name in ["logs", "core", "access", "edge", "botbuster"] {
        let imports = Crate::read(name).imports();
        assert!(!imports.is_empty(), "no imports were found in {name}");
        found.extend(cycles(imports).iter().map(|Import { from, to }| format!("{name}: {from} imports {to}")));
    }
    assert!(found.is_empty(), "these imports form cycles:\n{}", found.join("\n"));
}

#[test]
fn the_binary_imports_only_from_the_layers_above() {
    let layer = |name: &str| {
        LAYERS.iter().position(|layer| layer.contains(&name)).unwrap_or_else(|| panic!("give {name} a layer"))
    };
    for Import { from, to } in Crate::read("botbuster").imports().iter().filter(|import| !import.from.contains('/')) {
        assert!(layer(to) < layer(from), "{from} may not import {to}");
    }
}

#[test]
fn flags_and_the_config_file_are_read_in_their_own_modules() {
    for (module, code) in Crate::read("botbuster").modules {
        let is_among = |tops: &[&str]| module.first().is_none_or(|top| tops.contains(&top.as_str()));
        let has_flags = code.replace("clap::ValueEnum", "").contains("clap::");
        assert!(!has_flags || is_among(&["commands", "options"]), "{} has flags", module.join("/"));
        assert!(!code.contains("toml::") || is_among(&["config", "setup"]), "{} reads a config", module.join("/"));
    }
}

#[test]
fn a_cycle_is_found_through_braces_and_a_parents_reexport() {
    let files = [
        ("a", "mod one;\nmod two;\npub use two::Two;"),
        ("a/one", "use super::Two;"),
        ("a/two", "use crate::{b, a::{self, one::One}};"),
        ("b", "// crate::a"),
    ];
    let modules = files.map(|(path, text)| (path.split('/').map(String::from).collect(), imports::code(text))).into();
    let found: Vec<String> = cycles(Crate { modules }.imports()).into_iter().map(|import| import.from).collect();
    assert_eq!(found, ["a/one", "a/two"]);
}
