//! Caddy's sites and logs, and the lines that put the proxy or the gate before them.

use anyhow::{Context, Result, bail, ensure};

use super::directive::Directive;
use super::edit::Edit;
use super::plan::{Log, Plan, Setting, Survey, distinct, only_application, plain_address};

const GATE: &str = include_str!("../../../../packaging/caddy/gate.caddy");
const OWN_LOG: &str = "/var/log/caddy/botbuster.log";

fn sites(config: &Directive) -> Vec<&Directive> {
    let is_site = |one: &&Directive| one.block.is_some() && !one.words.is_empty() && !one.word(0).starts_with('(');
    config.inner().iter().filter(is_site).collect()
}

/// `block` and the snippets that it imports.
fn with_snippets<'a>(config: &'a Directive, block: &'a Directive) -> Vec<&'a Directive> {
    let is_imported = |one: &&Directive| block.named("import").any(|it| one.word(0) == format!("({})", it.word(1)));
    [block].into_iter().chain(config.inner().iter().filter(is_imported)).collect()
}

fn log_files(site: &[&Directive]) -> Vec<Log> {
    let outputs = site.iter().flat_map(|block| block.named("log")).flat_map(|log| log.named("output"));
    let files = outputs.filter(|output| output.word(1) == "file" && output.word(2).starts_with('/'));
    files.map(|output| Log { path: output.word(2).into(), format: None, is_buffered: false }).collect()
}

pub fn survey(config: &Directive) -> Result<Survey> {
    let sites = sites(config);
    ensure!(!sites.is_empty(), "the Caddyfile has no site block: put its site in braces");
    Ok(Survey {
        sites: sites.iter().map(|site| site.word(0).trim_end_matches(',').into()).collect(),
        logs: distinct(sites.iter().flat_map(|site| log_files(&with_snippets(config, site)))),
        real_address: None,
        front_pages: Vec::new(),
    })
}

pub fn proxy(config: &Directive, setting: &Setting<'_>) -> Result<Plan> {
    ensure!(!setting.is_proxied, "Caddy does not pass on the client's address that a proxy in front gives it");
    if let Some(php) = config.all_named("php_fastcgi").first() {
        bail!("php_fastcgi does not speak HTTP ({})", php.location());
    }
    let (mut addresses, mut edits) = (Vec::new(), Vec::new());
    for pass in config.all_named("reverse_proxy") {
        let unfit = || format!("`{}` is not for one plain address ({})", pass.text(), pass.location());
        let (matcher, upstream) = match &pass.words[1..] {
            [matcher, upstream] if matcher.starts_with(['/', '@', '*']) => (format!("{matcher} "), upstream),
            [upstream] => (String::new(), upstream),
            _ => bail!(unfit()),
        };
        let sets_client =
            pass.named("header_up").any(|header| header.word(1).to_lowercase().ends_with("x-forwarded-for"));
        let has_more =
            ["to", "transport", "dynamic", "trusted_proxies"].iter().any(|name| pass.named(name).next().is_some());
        ensure!(!sets_client && !has_more, unfit());
        addresses.push(plain_address(upstream.strip_prefix("http://").unwrap_or(upstream)).with_context(unfit)?);
        let brace = if pass.block.is_some() { " {" } else { "" };
        edits.push(Edit::replace(pass, &[format!("reverse_proxy {matcher}{}{brace}", setting.proxy)]));
    }
    let cautions = vec!["While botbuster is stopped, Caddy answers 502.".into()];
    Ok(Plan { application: Some(only_application(addresses)?), edits, cautions, ..Plan::default() })
}

pub fn gate(config: &Directive, setting: &Setting<'_>) -> Result<Plan> {
    let (file, mut plan) = (setting.folder.join("botbuster.inc"), Plan::default());
    let first = config.inner().first().context("the Caddyfile is empty")?;
    let import = format!("import {}", file.display());
    // The gate hangs up on oversized headers, which Caddy would take for a gate that is down.
    let limit = ["servers {", "\tmax_header_size 32KB", "}"].map(String::from);
    match config.inner() {
        [options, next, ..] if options.words.is_empty() => {
            let servers: Vec<&Directive> = options.named("servers").collect();
            plan.edits.extend(servers.is_empty().then(|| Edit::after(options, &limit)));
            let unlimited = servers.into_iter().filter(|servers| servers.named("max_header_size").next().is_none());
            plan.edits.extend(unlimited.map(|servers| Edit::after(servers, &["max_header_size 32KB".into()])));
            plan.edits.push(Edit::before(next, &[import]));
        }
        _ => {
            let options = ["{".into()].into_iter().chain(limit.map(|line| format!("\t{line}"))).chain(["}".into()]);
            plan.edits.push(Edit::before(first, &Vec::from_iter(options.chain([import]))));
        }
    }
    for site in sites(config) {
        let (blocks, mut lines) = (with_snippets(config, site), vec!["import botbuster".to_string()]);
        let mut logs = log_files(&blocks);
        if logs.is_empty() {
            let has_log = blocks.iter().any(|block| block.named("log").next().is_some());
            ensure!(!has_log, "the site at {} must log to a file, for the gate to follow", site.location());
            lines.extend(["log {".into(), format!("\toutput file {OWN_LOG}"), "}".into()]);
            logs.push(Log { path: OWN_LOG.into(), format: None, is_buffered: false });
        }
        plan.logs = distinct(plan.logs.into_iter().chain(logs));
        plan.edits.push(Edit::after(site, &lines));
    }
    plan.new_files.push((file, GATE.into()));
    Ok(plan)
}
