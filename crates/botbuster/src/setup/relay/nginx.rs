//! The relay in nginx.

use anyhow::{Context, Result, bail, ensure};

use super::{Entrance, RELAY_ADDRESS, filled, one_for_each_scheme};
use crate::setup::directive::Directive;
use crate::setup::edit::Edit;
use crate::setup::plan::{Plan, Setting, distinct};

/// These run an application that speaks no HTTP.
const GATEWAYS: [&str; 3] = ["fastcgi_pass", "uwsgi_pass", "scgi_pass"];
/// No client can name this place, since nginx takes the dot out of its path.
const FIRST_PASS: &str = "/./botbuster";
/// For each that a config has: what the `http` block then needs, and what keeps it from acting on both passes.
const SWITCHES: [(&str, &str, &str); 4] = [
    ("limit_req", r#"limit_req_zone "" zone=botbuster_requests:32k rate=1r/s;"#, "limit_req zone=botbuster_requests;"),
    ("limit_conn", r#"limit_conn_zone "" zone=botbuster_connections:32k;"#, "limit_conn botbuster_connections 1;"),
    ("auth_request", "", "auth_request off;"),
    ("mirror", "", "mirror off;"),
];

pub fn has_gateway(block: &Directive) -> bool {
    GATEWAYS.iter().any(|name| !block.all_named(name).is_empty())
}

pub fn plan(http: &Directive, setting: &Setting<'_>) -> Result<Plan> {
    let (sites, others): (Vec<_>, Vec<_>) = http.named("server").partition(|server| has_gateway(server));
    if let Some(pass) = others.iter().flat_map(|server| server.all_named("proxy_pass")).next() {
        bail!("the server has several applications, such as that of `{}` ({})", pass.text(), pass.location());
    }
    check(http, setting)?;
    let of_sites = sites.iter().map(|site| entrances(http, site)).collect::<Result<Vec<_>>>()?;
    let entrances = one_for_each_scheme(of_sites.concat())?;
    let file = |name: &str| setting.folder.join(format!("botbuster-{name}.inc"));

    // A map must come after the settings for all maps.
    let last = http.inner().iter().rfind(|one| one.source.path == http.source.path).context("nginx has no site")?;
    let mut edits = vec![Edit::before(last, &[format!("include {};", file("http").display())])];
    for site in &sites {
        let mut lines = vec![format!("if ($botbuster_is_first_pass) {{ rewrite ^ {FIRST_PASS} last; }}")];
        // A block with a list of its own inherits none.
        lines.extend(site.named("set_real_ip_from").next().map(|_| format!("set_real_ip_from {RELAY_ADDRESS};")));
        if in_force(http, site, "fastcgi_pass_header").is_empty() {
            lines.push("fastcgi_pass_header X-Accel-Buffering;".into());
        }
        lines.push(format!("location = {FIRST_PASS} {{"));
        let within = [format!("include {};", file("site").display()), largest_body(http, site)];
        lines.extend(within.into_iter().chain(logs_of_our_answers(http, site)).map(|line| format!("    {line}")));
        lines.push("}".into());
        edits.push(Edit::after(site, &lines));
    }

    let switches = || SWITCHES.iter().filter(|(name, ..)| !http.all_named(name).is_empty());
    let upstream = |one: &Entrance| {
        format!("upstream botbuster_{} {{ server {} max_fails=0; keepalive 32; }}", one.scheme(), one.address)
    };
    let zones = switches().map(|(_, zone, _)| zone.to_string()).filter(|zone| !zone.is_empty());
    let schemes = entrances.iter().map(|one| format!("{0} {0}; ", one.scheme())).collect::<String>();
    let headers = distinct(http.all_named("real_ip_header").into_iter().map(|header| header.word(1).to_lowercase()));
    let headers = headers.iter().filter(|name| *name != "x-real-ip");
    let parts = [
        ("ENTRANCES", Vec::from_iter(entrances.iter().map(upstream).chain(zones)).join("\n")),
        ("SCHEMES", format!("{schemes}default {};", entrances[0].scheme())),
        ("CLIENT_HEADERS", headers.map(|name| format!("proxy_set_header {name} $http_x_real_ip; ")).collect()),
        ("SWITCHED_OFF", Vec::from_iter(switches().map(|&(.., line)| line)).join("\n")),
    ];
    let templates = [
        ("http", include_str!("nginx-http.conf")),
        ("pass", include_str!("nginx-pass.conf")),
        ("site", include_str!("nginx-site.conf")),
    ];
    let new_files = templates.map(|(name, template)| (file(name), filled(template, setting, &parts))).into();
    Ok(Plan { application: Some(setting.relay.to_string()), is_relayed: true, edits, new_files, ..Plan::default() })
}

/// Refuses what a second pass would break.
fn check(http: &Directive, setting: &Setting<'_>) -> Result<()> {
    let is_clash = |one: &&Directive| match one.word(0) {
        "ssl_verify_client" => one.word(1) != "off",
        "listen" | "real_ip_header" => one.words.iter().any(|word| word == "proxy_protocol"),
        "grpc_pass" | "sub_filter" => true,
        // It may be meant to let in the CDN alone, and the second pass comes from the visitor.
        "deny" => setting.is_proxied && !http.all_named("allow").is_empty(),
        _ => false,
    };
    match http.all().into_iter().find(is_clash) {
        Some(clash) => bail!("`{}` would not work on a second pass through nginx ({})", clash.text(), clash.location()),
        None => Ok(()),
    }
}

fn in_force<'a>(http: &'a Directive, site: &'a Directive, name: &'a str) -> Vec<&'a Directive> {
    let own = Vec::from_iter(site.named(name));
    if own.is_empty() { http.named(name).collect() } else { own }
}

/// Those of IPv4, by which the relay also hands back what came by IPv6.
pub fn entrances(http: &Directive, site: &Directive) -> Result<Vec<Entrance>> {
    if site.named("listen").next().is_none() {
        return Ok(vec![Entrance::new(false, None, 80)]);
    }
    let has = |listen: &Directive, flag: &str| listen.words.iter().any(|word| word == flag);
    let (mut found, mut of_ipv6) = (Vec::new(), Vec::new());
    for listen in site.named("listen").filter(|listen| !has(listen, "quic")) {
        // One site's `ssl` holds for all on its port.
        let has_tls = http.all_named("listen").iter().any(|other| other.word(1) == listen.word(1) && has(other, "ssl"));
        let (host, port) = match listen.word(1).rsplit_once(':').filter(|(_, port)| !port.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok()),
            None => listen.word(1).parse().map_or((listen.word(1), Some(80)), |port| ("*", Some(port))),
        };
        match (host, host.parse().ok(), port) {
            ("*" | "0.0.0.0", _, Some(port)) => found.push(Entrance::new(has_tls, None, port)),
            (_, Some(address), Some(port)) => found.push(Entrance::new(has_tls, Some(address), port)),
            _ if host.starts_with('[') => of_ipv6.push((listen, has_tls)),
            _ => bail!("`{}` names no plain address and port ({})", listen.text(), listen.location()),
        }
    }
    if let Some((listen, _)) = of_ipv6.iter().find(|(_, has_tls)| found.iter().all(|one| one.has_tls != *has_tls)) {
        bail!("`{}` has no twin for IPv4 ({})", listen.text(), listen.location());
    }
    ensure!(!found.is_empty(), "the site at {} takes no TCP", site.location());
    Ok(found)
}

/// The first pass must take any body that some part of the site would.
fn largest_body(http: &Directive, site: &Directive) -> String {
    let bytes = |size: &&str| {
        let unit = ["k", "m", "g"].iter().position(|unit| size.to_lowercase().ends_with(unit));
        let number = size.trim_end_matches(char::is_alphabetic).parse::<u64>().unwrap_or(0);
        // 0 stands for no limit.
        if number == 0 { u64::MAX } else { number.saturating_mul(1 << (10 * unit.map_or(0, |place| place + 1))) }
    };
    let usual = in_force(http, site, "client_max_body_size").first().map_or("1m", |size| size.word(1));
    let sizes = site.all_named("client_max_body_size").into_iter().map(|size| size.word(1)).chain([usual]);
    format!("client_max_body_size {};", sizes.max_by_key(bytes).unwrap_or(usual))
}

/// A request is logged on its second pass, as before. One that botbuster answers itself has none.
fn logs_of_our_answers(http: &Directive, site: &Directive) -> Vec<String> {
    let is_plain = |log: &&Directive| log.word(1) != "off" && !log.words.iter().any(|word| word.starts_with("if="));
    let with_condition = |log: &Directive| {
        let format = if log.words.len() == 2 { " combined" } else { "" };
        format!("{}{format} if=$botbuster_has_answered;", log.text().trim_end_matches(';').trim_end())
    };
    let lines = Vec::from_iter(in_force(http, site, "access_log").into_iter().filter(is_plain).map(with_condition));
    if lines.is_empty() { vec!["access_log off;".into()] } else { lines }
}
