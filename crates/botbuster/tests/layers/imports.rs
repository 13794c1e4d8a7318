//! Finds which module imports which, from the text of formatted source.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A path of names, from the crate's root.
type Names = Vec<String>;

/// Between two modules of one folder. What a module's children import counts as its own.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Import {
    pub from: String,
    pub to: String,
}

pub struct Crate {
    pub modules: BTreeMap<Names, String>,
}

impl Crate {
    pub fn read(name: &str) -> Self {
        let mut this = Self { modules: BTreeMap::new() };
        this.read_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src"), &[]);
        this
    }

    fn read_folder(&mut self, folder: &Path, parent: &[String]) {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_str().unwrap();
            let child = [parent, &[name.into()]].concat();
            if path.is_dir() {
                self.read_folder(&path, &child);
            } else if path.extension().is_some_and(|ending| ending == "rs") {
                let module = if ["mod", "lib", "main"].contains(&name) { parent.to_vec() } else { child };
                self.modules.insert(module, code(&std::fs::read_to_string(&path).unwrap()));
            }
        }
    }

    pub fn imports(&self) -> BTreeSet<Import> {
        let mut imports = BTreeSet::new();
        for (from, code) in &self.modules {
            for path in paths(code, "crate::").into_iter().chain(paths(code, "super::")) {
                let to = self.resolve(from, &path);
                // There is no such place if one holds the other.
                if let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) {
                    imports.insert(Import { from: from[..=fork].join("/"), to: to[..=fork].join("/") });
                }
            }
        }
        imports
    }

    /// The module that holds what `path` names, when it is written in `from`.
    fn resolve(&self, from: &[String], path: &[String]) -> Names {
        let mut module = from.to_vec();
        for name in path {
            match name.as_str() {
                "crate" => module.clear(),
                "super" => _ = module.pop(),
                "self" => {}
                _ if self.modules.contains_key(&[&module[..], std::slice::from_ref(name)].concat()) => {
                    module.push(name.clone());
                }
                _ => return self.child_that_gives(&module, name).unwrap_or(module),
            }
        }
        module
    }

    /// The child from which `parent` takes `name`.
    fn child_that_gives(&self, parent: &[String], name: &String) -> Option<Names> {
        let code = self.modules.get(parent)?;
        let gives = |child: &&Names| match child.split_last() {
            Some((last, folder)) if folder == parent => {
                paths(code, &format!("{last}::")).iter().any(|path| path.last() == Some(name))
            }
            _ => false,
        };
        self.modules.keys().find(gives).cloned()
    }
}

/// `text` without its comments and its module of tests.
pub fn code(text: &str) -> String {
    let lines = text.lines().take_while(|&line| line != "mod tests {");
    lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

/// Each path in `code` that begins with `start`, with braces spelled out.
fn paths(code: &str, start: &str) -> Vec<Names> {
    let mut found = Vec::new();
    for (place, _) in code.match_indices(start) {
        if !code[..place].ends_with(|c: char| is_in_name(c) || c == ':') {
            read_tree(&code[place..], Vec::new(), &mut found);
        }
    }
    found
}

/// Reads `a::{b, c::d}` from the start of `text`, and returns what follows it.
fn read_tree<'a>(text: &'a str, mut path: Names, found: &mut Vec<Names>) -> &'a str {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        loop {
            rest = read_tree(rest, path.clone(), found).trim_start_matches(|c| c != ',' && c != '}');
            match rest.strip_prefix(',') {
                Some(next) => rest = next,
                None => return rest.strip_prefix('}').unwrap_or(rest),
            }
        }
    }
    let (name, rest) = text.split_at(text.find(|c| !is_in_name(c)).unwrap_or(text.len()));
    path.push(name.into());
    if let Some(rest) = rest.strip_prefix("::") {
        return read_tree(rest, path, found);
    }
    found.push(path);
    rest
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}
