//! The relay in Apache.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{Entrance, RELAY_ADDRESS, filled, one_for_each_scheme};
use crate::setup::directive::Directive;
use crate::setup::edit::Edit;
use crate::setup::plan::{Plan, Setting, distinct};

/// Each is loaded unless it is already, and after those that it needs.
const MODULES: [&str; 8] =
    ["proxy", "proxy_http", "slotmem_shm", "proxy_balancer", "lbmethod_byrequests", "headers", "remoteip", "setenvif"];
const TRUSTED_PROXIES: [&str; 4] =
    ["RemoteIPInternalProxy", "RemoteIPTrustedProxy", "RemoteIPInternalProxyList", "RemoteIPTrustedProxyList"];
/// Debian's, and less than Apache's own default.
const USUAL_WORKERS: usize = 150;
/// The proxy refuses a config with fewer.
const LEAST_CONNECTIONS: usize = 16;

pub fn plan(config: &Directive, setting: &Setting<'_>) -> Result<Plan> {
    let sites = config.all_named("VirtualHost");
    ensure!(!sites.is_empty(), "Apache has no VirtualHost");
    check(config, setting)?;
    let entrances = one_for_each_scheme(sites.iter().map(|site| entrance(site)).collect::<Result<Vec<_>>>()?)?;
    let [server_file, site_file] = ["botbuster-server.inc", "botbuster-site.inc"].map(|name| setting.folder.join(name));

    // Our modules must be looked for after all of the config's own, which may stand in the last file that it includes.
    let mut edits = vec![Edit::at_end(&config.source, &[format!("Include {}", server_file.display())])];
    edits.extend(sites.iter().map(|site| Edit::after(site, &[format!("Include {}", site_file.display())])));
    // A request is logged on its first pass alone, unless its log has a condition already.
    let logs = config.all_named("CustomLog").into_iter().filter(|log| log.words.len() == 3);
    edits.extend(logs.map(|log| Edit::replace(log, &[format!("{} env=!no-proxy", log.text())])));

    let trusts_relay = format!("RemoteIPInternalProxy {RELAY_ADDRESS}");
    let headers = distinct(config.all_named("RemoteIPHeader").into_iter().map(|header| header.word(1)));
    let lists = TRUSTED_PROXIES.iter().flat_map(|name| config.all_named(name));
    edits.extend(lists.map(|list| Edit::after(list, std::slice::from_ref(&trusts_relay))));
    let set_header = |name: &&str| format!("RequestHeader set {name} expr=%{{req_novary:X-Real-IP}}");
    let workers = config.all_named("MaxRequestWorkers").iter().filter_map(|most| most.word(1).parse().ok()).min();
    let workers = workers.unwrap_or(USUAL_WORKERS);
    let parts = [
        ("WORKERS", workers.to_string()),
        ("SPARE_WORKERS", (workers * 2 / 3).to_string()),
        ("MODULES", modules(config)?),
        (
            "CLIENT_ADDRESS",
            if headers.is_empty() { format!("RemoteIPHeader X-Real-IP\n{trusts_relay}") } else { String::new() },
        ),
        ("CLIENT_HEADERS", Vec::from_iter(headers.iter().map(set_header)).join("\n    ")),
        ("ENTRANCES", Vec::from_iter(entrances.iter().enumerate().flat_map(way_back)).join("\n    ")),
    ];
    let new_files = vec![
        (server_file, filled(include_str!("apache-server.conf"), setting, &parts)),
        (site_file, filled(include_str!("apache-site.conf"), setting, &parts)),
    ];
    let cautions = vec![format!(
        "A request now takes three of Apache's workers, two of which only pass it on. While botbuster is stopped, over {} \
         requests at once can stall Apache. If it is to stay stopped, run `botbuster setup --undo`.",
        workers / 3
    )];
    Ok(Plan {
        application: Some(setting.relay.to_string()),
        is_relayed: true,
        // Half of these may wait in the proxy. Each that waits holds a worker, and those that are let in need two more.
        max_connections: Some((workers * 2 / 3).max(LEAST_CONNECTIONS)),
        edits,
        new_files,
        cautions,
        ..Plan::default()
    })
}

/// Refuses what a second pass would break.
fn check(config: &Directive, setting: &Setting<'_>) -> Result<()> {
    let is_clash = |one: &&Directive| match &one.word(0).to_ascii_lowercase()[..] {
        "proxypass" | "proxypassmatch" => true,
        "sslverifyclient" => !one.word(1).eq_ignore_ascii_case("none"),
        "remoteipproxyprotocol" => one.word(1).eq_ignore_ascii_case("on"),
        "listen" => one.word(1).contains('.') && !one.word(1).starts_with("0.0.0.0:"),
        // It may be meant to let in the CDN alone, and the second pass comes from the visitor.
        "require" => setting.is_proxied && one.word(1) == "ip",
        _ => false,
    };
    if let Some(clash) = config.all().into_iter().find(is_clash) {
        bail!("`{}` would not work on a second pass through Apache ({})", clash.text(), clash.location());
    }
    // Our own setting would not reach a site that has one, and a site with none would believe nobody.
    let is_for_some = config.named("RemoteIPHeader").next().is_none() && {
        let has_header =
            Vec::from_iter(config.all_named("VirtualHost").iter().map(|it| it.all_named("RemoteIPHeader").is_empty()));
        distinct(has_header).len() > 1
    };
    ensure!(!is_for_some, "only some of Apache's sites have a RemoteIPHeader");
    Ok(())
}

pub fn entrance(site: &Directive) -> Result<Entrance> {
    let port = |address: &String| {
        let (host, port) = address.rsplit_once(':')?;
        port.parse::<u16>().ok().filter(|_| ["*", "_default_", "0.0.0.0", "[::]"].contains(&host))
    };
    let [Some(port)] = distinct(site.words[1..].iter().map(port))[..] else {
        bail!("`{}` is not for one port of every address ({})", site.text(), site.location());
    };
    let has_tls = site.all_named("SSLEngine").last().is_some_and(|engine| engine.word(1).eq_ignore_ascii_case("on"));
    Ok(Entrance::new(has_tls, None, port))
}

/// Apache lets a variable choose among balancers, but not among schemes. The first is for a request that names none.
fn way_back((place, entrance): (usize, &Entrance)) -> [String; 2] {
    let (scheme, address) = (entrance.scheme(), entrance.address);
    let condition = if place == 0 { "Request_Method .".into() } else { format!("X-Forwarded-Scheme ^{scheme}$") };
    [
        format!("SetEnvIf {condition} botbuster_scheme={scheme}"),
        format!("BalancerMember balancer://botbuster-{scheme} {scheme}://{address} retry=0 disablereuse=On"),
    ]
}

fn modules(config: &Directive) -> Result<String> {
    let loaded = config.all_named("LoadModule");
    let folder = loaded.first().and_then(|module| Path::new(module.word(2)).parent());
    let folder = folder.context("Apache loads no module, so its folder of modules is not known")?.display();
    let load =
        |name| format!("<IfModule !{name}_module>\n    LoadModule {name}_module {folder}/mod_{name}.so\n</IfModule>");
    Ok(MODULES.map(load).join("\n"))
}
