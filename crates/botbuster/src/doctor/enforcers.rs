//! Whether each enforcer could apply a ban.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{Finding, Report};
use crate::config::{Config, File};
use crate::enforce::Nftables;
use crate::render::block_list::ListFormat;
use crate::render::rate_limit::Server;

pub fn check(config: &Config, is_proxied: bool, report: &mut Report) {
    let is_worker = config.fleet.is_some() && !config.has_input() && config.proxy.is_none();
    if config.enforcer_names().is_empty() && !is_worker {
        let cure =
            "none for bans, so they are only recorded. Add [nftables], a [[file]] with a format, [crowdsec] or [gate]";
        report.add("enforcer", Finding::Doubt(cure.into()));
    }
    if config.nftables.is_some() {
        report.add("nftables", nftables(is_proxied));
    }
    for file in &config.file {
        let finding = match can_keep(file) {
            Ok(()) => is_loaded(file),
            Err(error) => Finding::Fault(format!("{}: {error:#}", file.path.display())),
        };
        report.add("file", finding);
    }
}

fn nftables(is_proxied: bool) -> Result<String> {
    Nftables::check().map_err(|error| anyhow::anyhow!("{error:#}. Install nftables, and run this as root"))?;
    ensure!(
        !is_proxied,
        "the clients come through a proxy, so a firewall cannot stop them. Use a list file or the gate"
    );
    Ok("the firewall can be changed".into())
}

fn can_keep(file: &File) -> Result<()> {
    let path = std::path::absolute(&file.path)?;
    tempfile::tempfile_in(path.parent().unwrap_or(&path))
        .context("cannot write in its folder. Make the folder, or keep the file in the state folder")?;
    if let Some(program) = file.reload.first() {
        let folders = std::env::var_os("PATH").unwrap_or_default();
        let is_found = match program.contains('/') {
            true => Path::new(program).is_file(),
            false => std::env::split_paths(&folders).any(|folder| folder.join(program).is_file()),
        };
        ensure!(is_found, "there is no program {program}. Give reload its whole path, and each argument apart");
    }
    Ok(())
}

/// Only the log can prove it, which `watch` does when it runs.
fn is_loaded(file: &File) -> Finding {
    let folder = match (file.format, file.rate_limit) {
        (Some(ListFormat::Nginx | ListFormat::NginxGeo), _) | (_, Some(Server::Nginx)) => Some("/etc/nginx"),
        (Some(ListFormat::Haproxy), _) => Some("/etc/haproxy"),
        _ => None,
    };
    let path = file.path.display();
    match folder.filter(|folder| Path::new(folder).is_dir() && !is_named_in(&file.path, folder)) {
        Some(folder) => Finding::Doubt(format!("no file in {folder} names {path}. Include it in the server's config")),
        None if file.reload.is_empty() => {
            Finding::Doubt(format!("{path} has no reload command, so something else must load each change"))
        }
        None => Finding::Ok(format!("{path} can be written, and its reload command exists")),
    }
}

fn is_named_in(path: &Path, folder: &str) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let names_it =
        |text: String| text.lines().any(|line| line.split('#').next().is_some_and(|code| code.contains(&*name)));
    let files = glob::glob(&format!("{folder}/**/*")).into_iter().flatten().flatten();
    // A file in the server's own folder may be included by a pattern.
    path.starts_with(folder) || files.filter(|file| file.is_file()).flat_map(std::fs::read_to_string).any(names_it)
}
