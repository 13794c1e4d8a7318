//! Makes docs/reference.md from the program, and checks that the file is that. `UPDATE=1` writes it.

use std::collections::BTreeMap;
use std::fmt::Write;

use regex::Regex;

use super::{files, project};
use crate::common::Folder;
use crate::common::application::Application;
use crate::common::client::get;
use crate::common::watch::wait_for;

const OPENING: &str = "# Reference

This page is made from the program by `UPDATE=1 cargo test --test cli manual::reference`.
It has the [commands](#commands), [settings](#settings), [metrics](#metrics) and [routes](#routes).
";
const EXAMPLE_CONFIG: &str = include_str!("../../../../../packaging/botbuster.toml");
/// Their keys are the texts of the pages, and the traits of a request.
const OPEN_SECTIONS: [&str; 2] = ["[gate.words]", "[[rule]]"];

fn cell(text: &str) -> String {
    text.replace('|', r"\|")
}

/// The entries of a command's short help: each with its heading, its name and its text.
fn entries(help: &str) -> Vec<(&str, &str, String)> {
    let (mut heading, mut all) = ("", Vec::<(&str, &str, String)>::new());
    for line in help.lines().skip_while(|line| !line.starts_with("Usage:")).skip(1).filter(|line| !line.is_empty()) {
        match line.len() - line.trim_start().len() {
            0 => heading = line,
            1..=6 => {
                let (name, text) = line.trim().split_once("  ").unwrap_or((line.trim(), ""));
                all.push((heading, name, text.trim().into()));
            }
            _ => all.last_mut().unwrap().2.extend([" ", line.trim()]),
        }
    }
    all.retain(|(_, name, _)| !["help", "-h, --help", "-V, --version"].contains(name));
    all
}

/// A flag is explained at the first command that has it. `known` has that command for each.
fn describe(folder: &Folder, command: &str, known: &mut BTreeMap<(String, String), String>, page: &mut String) {
    let help = folder.ok(&format!("botbuster {command} -h"));
    let (subcommands, flags): (Vec<_>, Vec<_>) = entries(&help).into_iter().partition(|entry| entry.0 == "Commands:");
    let (mut rows, mut shared) = (String::new(), BTreeMap::<String, Vec<String>>::new());
    let is_subcommand = command.contains(' ');
    for (_, name, text) in flags.into_iter().filter(|(_, name, _)| !is_subcommand || !name.starts_with("--state")) {
        let text = text.trim();
        match known.entry((name.into(), text.into())).or_insert(command.into()) {
            first if first == command => _ = writeln!(rows, "| `{}` | {} |", cell(name), cell(text)),
            first => {
                let long = name.split(' ').find(|word| !word.ends_with(',')).unwrap();
                shared.entry(first.clone()).or_default().push(format!("`{long}`"));
            }
        }
    }
    if !command.is_empty() {
        let about = help.split("\n\n").next().unwrap().replace('\n', " ");
        _ = write!(page, "\n{} {command}\n\n{about}.\n", if is_subcommand { "####" } else { "###" });
    }
    if !rows.is_empty() {
        _ = write!(page, "\n| Argument | Meaning |\n|---|---|\n{rows}");
    }
    for (first, names) in shared {
        _ = write!(page, "\nAs for `{first}`: {}.\n", names.join(", "));
    }
    for (_, name, _) in subcommands {
        describe(folder, format!("{command} {name}").trim(), known, page);
    }
}

/// The program lists a section's keys when it is given one that it does not know.
fn settings(folder: &Folder) -> String {
    let (is_heading, quoted) = (Regex::new(r"^#? ?(\[+[a-z_.]+\]+)$").unwrap(), Regex::new("`([a-z_0-9]+)`").unwrap());
    let sections =
        Vec::from_iter(EXAMPLE_CONFIG.lines().filter_map(|line| Some(is_heading.captures(line)?[1].to_string())));
    let mut rows = String::new();
    for section in [""].into_iter().chain(sections.iter().map(String::as_str)).filter(|it| !OPEN_SECTIONS.contains(it))
    {
        folder.write("c.toml", format!("{section}\nunknown = 1"));
        let refusal = folder.refused("botbuster check-config c.toml");
        let listed = refusal.split_once("expected").unwrap_or_else(|| panic!("{refusal}")).1;
        let is_section = |key: &str| {
            let name = format!("{}.{key}", section.trim_matches(['[', ']']));
            sections.iter().any(|other| other.trim_matches(['[', ']']) == name.trim_start_matches('.'))
        };
        let keys =
            Vec::from_iter(quoted.captures_iter(listed).map(|key| key[1].to_string()).filter(|key| !is_section(key)));
        for key in &keys {
            let is_explained = Regex::new(&format!("(?m)^#? ?{key} =")).unwrap().is_match(EXAMPLE_CONFIG);
            assert!(is_explained, "packaging/botbuster.toml lacks {key} of {section}");
        }
        let name = if section.is_empty() { "At the top".into() } else { format!("`{section}`") };
        _ = writeln!(rows, "| {name} | `{}` |", keys.join("`, `"));
    }
    rows
}

fn metrics(folder: &Folder) -> String {
    let pem = files(&["crates/botbuster/tests/fixtures/acme-1/*/site.test.pem"]).remove(0).0;
    // Some metrics are there only with a certificate, and some only once something has been tried that can fail.
    folder.write("c.toml", "[[file]]\npath = 'banned'\nformat = 'list'");
    let (application, pem) = (Application::start(0, 1), pem.display());
    let flags = format!("-c c.toml --from 0 --tls-from 0 --cert '{pem}' --key '{pem}' --to {}", application.port);
    let proxy = folder.start("proxy", "state", &flags);
    let messages = folder.read("state.err");
    let port = messages.split("there from 127.0.0.1:").nth(1).unwrap().lines().next().unwrap().parse().unwrap();
    let latest = [
        "route_time_share",
        "application_answer_seconds",
        "application_usual_seconds",
        "enforcer_errors",
        "decisions",
        "cache_hits",
        "certificate_expiry",
    ];
    let text = wait_for("every metric", || {
        get(port, "192.0.2.1", "/work/30", "X-Forwarded-Proto: https\r\n");
        Some(proxy.page("/metrics"))
            .filter(|text| latest.iter().all(|name| text.contains(&format!("\nbotbuster_{name}"))))
    });
    let helps =
        BTreeMap::from_iter(text.lines().filter_map(|line| line.strip_prefix("# HELP botbuster_")?.split_once(' ')));
    helps.into_iter().map(|(name, help)| format!("| `{name}` | {} |\n", help.trim_end_matches('.'))).collect()
}

/// Each method of a route has a comment above it, such as `// GET: The bans`.
fn routes() -> String {
    let route = Regex::new(r#"((?: *// [A-Z]+: .*\n)*) *\.route\(\s*"([^"]+)",(.*)"#).unwrap();
    let (method, mut rows) = (Regex::new(r"\b(get|post|put|delete)\(").unwrap(), BTreeMap::new());
    for (_, source) in files(&["crates/botbuster/src/web/*.rs"]) {
        for found in route.captures_iter(&source) {
            let path = found[2].replace('*', "");
            for name in method.captures_iter(&found[3]).map(|name| name[1].to_uppercase()) {
                let told = found[1].lines().find_map(|line| line.trim().strip_prefix(&format!("// {name}: ")));
                let told = told.unwrap_or_else(|| panic!("{name} {path} has no comment"));
                rows.insert((path.clone(), name.clone()), format!("| `{name} {path}` | {told} |\n"));
            }
        }
    }
    rows.into_values().collect()
}

#[test]
fn the_reference_is_that_of_the_program() {
    let (folder, mut page) = (Folder::new(), format!("{OPENING}\n## Commands\n"));
    describe(&folder, "", &mut BTreeMap::new(), &mut page);
    _ = write!(
        page,
        "\n## Settings\n\n[`botbuster.toml`](../packaging/botbuster.toml) explains each of these, with its default. It also has the keys of\n\
         `[gate.words]` and of [`[[rule]]`](rules.md).\n\n| Section | Keys |\n|---|---|\n{}\
         \n## Metrics\n\nEach name begins with `botbuster_`.\n\n| Name | Meaning |\n|---|---|\n{}\
         \n## Routes\n\n[The API](api.md) has the token and the fields, and [the gate](gate-recipes.md#any-other-server) its own routes.\n\n\
         | Route | What it does |\n|---|---|\n{}",
        settings(&folder),
        metrics(&folder),
        routes()
    );
    let path = project().join("docs/reference.md");
    if std::env::var_os("UPDATE").is_some() {
        std::fs::write(&path, &page).unwrap();
    }
    let written = std::fs::read_to_string(path).unwrap();
    let difference = page.lines().zip(written.lines()).find(|(made, written)| made != written);
    assert!(page == written, "run this test with UPDATE=1. The first difference: {difference:#?}");
}
