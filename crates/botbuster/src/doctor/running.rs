//! The state, and the `watch` that runs on it, if one does.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use botbuster_core::detector::{Detector, RestoreError};
use botbuster_edge::upstream::Upstream;

use super::{Finding, Report};
use crate::config::Config;
use crate::state::site_status::SiteState;
use crate::state::{Store, with_damage_advice};
use crate::text::counted;

const PATIENCE: Duration = Duration::from_secs(5);

/// Returns whether a `watch` runs on it.
pub fn check_state(config: &Config, report: &mut Report) -> bool {
    let (folder, mut is_running) = (config.state_folder(), false);
    let mut check = || -> Result<String> {
        let absolute = std::path::absolute(&folder)?;
        let nearest = absolute.ancestors().find(|folder| folder.exists()).unwrap_or(&absolute);
        tempfile::tempfile_in(nearest)
            .with_context(|| format!("cannot write in {}. Run this as root, or set state", nearest.display()))?;
        if !Store::exists(&folder)? {
            return Ok(format!("it will be begun in {}", folder.display()));
        }
        let store = Store::open(&folder)?;
        is_running = store.is_in_use();
        store.check_whole()?;
        if let Some(snapshot) = store.bytes("detector")? {
            let restored = Detector::restore(&snapshot, config.detection.settings());
            restored.map_err(|error| match error {
                RestoreError::Damaged => anyhow!("{error}. The next start learns the site anew, and keeps the bans"),
                _ => error.into(),
            })?;
        }
        Ok(format!("{} is whole, with {} in force", folder.display(), counted(store.count_in_force()?, "ban")))
    };
    report.add("state", check().map_err(with_damage_advice));
    is_running
}

pub fn check_listeners(config: &Config, is_running: bool, report: &mut Report) -> Result<()> {
    let address = config.web()?.map(|web| web.address);
    for site in
        config.proxy.as_ref().map(|proxy| proxy.settings()).transpose()?.into_iter().flat_map(|proxy| proxy.sites)
    {
        site.upstreams.iter().for_each(|upstream| report.add("app", application(upstream)));
    }
    let command = if config.proxy.is_some() { "proxy" } else { "watch" };
    if is_running {
        let Some(address) = address else { return Ok(()) };
        let answer = health(config, address);
        let site = answer.as_ref().ok().and_then(|answer| site_status(&answer["site"]));
        report.add(command, answer.map(|_| "it runs, and is healthy".to_string()));
        site.into_iter().for_each(|finding| report.add("status", finding));
        if config.gate.is_some() && config.proxy.is_none() {
            report.add("gate", gate(config, address));
        }
        return Ok(());
    }
    report.add(command, Finding::Doubt("it is not running. Start it, and run this again".into()));
    let syslog = config.syslog()?;
    let web = if config.gate.is_some() && config.proxy.is_none() { "gate" } else { "dashboard" };
    let tcp = [
        (web, address),
        ("syslog", syslog.tcp),
        ("proxy", config.proxy.as_ref().map(|proxy| proxy.address()).transpose()?),
        ("HTTPS", config.proxy.as_ref().map(|proxy| proxy.tls_address()).transpose()?.flatten()),
    ]
    .map(|(part, address)| Some((part, address?, TcpListener::bind(address?).err())));
    let udp = syslog.udp.map(|address| ("syslog", address, UdpSocket::bind(address).err()));
    for (part, address, failure) in tcp.into_iter().flatten().chain(udp) {
        let finding = match failure {
            None => Finding::Ok(format!("{address} is free")),
            Some(error) => Finding::Fault(format!("cannot listen on {address}: {error}. Choose another port")),
        };
        report.add(part, finding);
    }
    Ok(())
}

fn application(upstream: &Upstream) -> Result<String> {
    let connected = match upstream {
        Upstream::Tcp(address) | Upstream::Tls(address) => TcpStream::connect(address).map(drop),
        Upstream::Unix(path) => UnixStream::connect(path).map(drop),
        Upstream::InMemory(_) => Ok(()),
    };
    connected
        .map_err(|error| anyhow!("cannot connect to {upstream}: {error}. Start the application, or correct --to"))?;
    Ok(format!("{upstream} takes connections"))
}

/// The status and the body of the answer of this machine's `watch`.
fn ask(config: &Config, mut address: SocketAddr, path: &str) -> Result<(u16, String)> {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let token = std::fs::read_to_string(config.state_folder().join("token")).unwrap_or_default();
    let agent = ureq::Agent::config_builder().proxy(None).timeout_global(Some(PATIENCE)).http_status_as_error(false);
    let request = ureq::Agent::from(agent.build()).get(format!("http://{address}{path}"));
    let request = request.header("authorization", format!("Bearer {}", token.trim()));
    // What a web server would say of a visit from this machine.
    let request = request.header("x-forwarded-for", "127.0.0.1").header("x-forwarded-uri", "/robots.txt");
    let mut answer = request
        .call()
        .with_context(|| format!("it runs, but does not answer on {address}. Check listen, or restart it"))?;
    Ok((answer.status().as_u16(), answer.body_mut().read_to_string()?))
}

/// The first screen's headline. An older `watch` gives none.
fn site_status(site: &serde_json::Value) -> Option<Finding> {
    let (state, headline) = (site["state"].as_str()?, site["headline"].as_str()?.trim_end_matches('.').to_string());
    let is_harm = SiteState::ALL.iter().any(|one| one.name() == state && one.harms_visitors());
    Some(if is_harm { Finding::Doubt(headline) } else { Finding::Ok(headline) })
}

/// The answer of `/health`, if botbuster itself has no problem.
fn health(config: &Config, address: SocketAddr) -> Result<serde_json::Value> {
    let (status, body) = ask(config, address, "/health")?;
    let answer: serde_json::Value =
        serde_json::from_str(&body).with_context(|| format!("something else answers on {address}, with {status}"))?;
    let problems = answer["problems"].as_array().into_iter().flatten().filter_map(|problem| problem.as_str());
    match problems.collect::<Vec<_>>().join(". ") {
        _ if status == 200 => Ok(answer),
        none if none.is_empty() => bail!("it answers {status} on {address}"),
        problems => bail!("{problems}"),
    }
}

fn gate(config: &Config, address: SocketAddr) -> Result<String> {
    let (status, body) = ask(config, address, "/api/v1/status")?;
    let has_gate = serde_json::from_str::<serde_json::Value>(&body).is_ok_and(|status| status["gate"] == true);
    ensure!(status == 200 && has_gate, "the running watch has no gate. Reload it");
    let (status, _) = ask(config, address, "/gate")?;
    ensure!(status < 500 && status != 404, "it answers {status}. Restart watch");
    Ok(format!("it answers at http://{address}/gate"))
}
