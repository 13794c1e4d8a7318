//! nginx's sites and logs, and the lines that put the proxy or the gate before them.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use super::directive::Directive;
use super::edit::Edit;
use super::nginx_pass::Pass;
use super::plan::{FrontPage, Log, Plan, Setting, Survey, distinct, only_application, plain_address, split_url};
use super::relay;
use crate::policy::is_host_name;

const GATE_HTTP: &str = include_str!("../../../../packaging/nginx/http.conf");
const GATE_SERVER: &str = include_str!("../../../../packaging/nginx/server.conf");
const TIMES: [&str; 2] = ["request_time", "upstream_response_time"];
const OWN_LOG: &str = "/var/log/nginx/botbuster.log";
const OWN_FORMAT: &str = concat!(
    r#"$remote_addr - - [$time_local] "$request" $status $body_bytes_sent "$http_referer" "$http_user_agent" "#,
    r#""$http_x_forwarded_for" rt=$request_time urt="$upstream_response_time""#
);
/// nginx's usual format, with the times after it. Whatever reads the usual one reads this too.
const TIMED_FORMAT: &str = concat!(
    r#"$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" "$http_user_agent" "#,
    r#"rt=$request_time urt="$upstream_response_time""#
);

fn http(config: &Directive) -> Result<&Directive> {
    config.named("http").next().context("nginx's config has no http block")
}

pub fn survey(config: &Directive) -> Result<Survey> {
    let http = http(config)?;
    let name = |server: &Directive| {
        let name = server.named("server_name").map(|it| it.word(1)).find(|name| !["_", ""].contains(name));
        name.map_or("the default site".into(), String::from)
    };
    let format = |name: &str| {
        let words = &http.named("log_format").find(|format| format.word(1) == name)?.words[2..];
        Some(words.iter().filter(|word| !word.starts_with("escape=")).cloned().collect())
    };
    let log = |log: &Directive| Log {
        path: log.word(1).into(),
        format: format(log.word(2)),
        is_buffered: log.words.iter().any(|word| word.starts_with("buffer=") || word.starts_with("gzip")),
    };
    let is_file = |log: &&Directive| {
        log.word(1).starts_with('/') && !log.word(1).starts_with("/dev/") && !log.word(1).contains('$')
    };
    Ok(Survey {
        sites: distinct(http.named("server").map(name)),
        logs: distinct(http.all_named("access_log").into_iter().filter(is_file).map(log)),
        real_address: http.all_named("set_real_ip_from").first().map(|it| it.location()),
        front_pages: http.named("server").filter_map(|server| front_page(http, server)).collect(),
    })
}

fn front_page(http: &Directive, server: &Directive) -> Option<FrontPage> {
    let has_application = relay::nginx::has_gateway(server) || !server.all_named("proxy_pass").is_empty();
    let entrances = relay::nginx::entrances(http, server).ok().filter(|_| has_application)?;
    let names = server.named("server_name").flat_map(|names| &names.words[1..]);
    let hosts = names.filter(|name| is_host_name(name) && !name.starts_with(['_', '.'])).cloned().collect();
    Some(FrontPage { origin: entrances.into_iter().max_by_key(|one| one.has_tls)?.origin(), hosts })
}

pub fn proxy(config: &Directive, setting: &Setting<'_>) -> Result<Plan> {
    let http = http(config)?;
    if relay::nginx::has_gateway(http) {
        return relay::nginx::plan(http, setting);
    }
    if let Some(grpc) = http.all_named("grpc_pass").first() {
        bail!("the proxy does not speak gRPC ({})", grpc.location());
    }
    // nginx would put its own page in place of a challenge.
    if let Some(clash) = http.all_named("proxy_intercept_errors").into_iter().find(|it| it.word(1) == "on") {
        bail!("`{}` would undo botbuster's responses ({})", clash.text(), clash.location());
    }
    let (mut addresses, mut edits, mut cautions) = (Vec::new(), Vec::new(), Vec::new());
    for pass in Pass::all_in(http) {
        let own = pass.directive;
        let unfit = || format!("`{}` is no plain http:// address ({})", own.text(), own.location());
        let (host, path) = split_url(own.word(1)).filter(|_| !own.word(1).contains('$')).with_context(unfit)?;
        addresses.push(application(http, host).with_context(unfit)?);
        edits.push(Edit::replace(own, &pass.through_the_proxy(host, path, setting)?));
        cautions.extend(pass.heedless_cache().map(|ignoring| {
            format!(
                "With `{}` ({}), nginx's cache would give one bot's challenge to the next visitor. Setup keeps \
                 botbuster's own answers out of that cache.",
                ignoring.text(),
                ignoring.location()
            )
        }));
    }
    let application = only_application(addresses)?;
    // While botbuster is stopped, nginx goes straight to the application.
    let upstream =
        format!("upstream botbuster_proxy {{ server {} max_fails=0; server {application} backup; }}", setting.proxy);
    edits.insert(0, Edit::after(http, &[upstream]));
    Ok(Plan { application: Some(application), edits, cautions: distinct(cautions), ..Plan::default() })
}

fn application(http: &Directive, host: &str) -> Option<String> {
    let Some(upstream) = http.named("upstream").find(|upstream| upstream.word(1) == host) else {
        return plain_address(host);
    };
    let [only] = upstream.named("server").collect::<Vec<_>>()[..] else { return None };
    plain_address(only.word(1))
}

pub fn gate(config: &Directive, setting: &Setting<'_>) -> Result<Plan> {
    let (http, mut plan) = (http(config)?, Plan::default());
    // The gate's yes would stand in for a password, or take the place of the site's own check.
    let satisfies_any = http.all_named("satisfy").into_iter().filter(|satisfy| satisfy.word(1) == "any");
    if let Some(clash) =
        satisfies_any.chain(http.all_named("auth_request").into_iter().filter(|it| it.word(1) != "off")).next()
    {
        bail!("`{}` ({}) needs the care that docs/gate-recipes.md describes", clash.text(), clash.location());
    }
    let [http_file, server_file] = ["botbuster-http.inc", "botbuster-server.inc"].map(|name| setting.folder.join(name));
    let include = |file: &PathBuf| format!("include {};", file.display());
    let mut first_lines = vec![include(&http_file)];
    let only_redirects = |server: &&Directive| server.named("return").next().is_some();
    let servers: Vec<&Directive> = http.named("server").filter(|server| !only_redirects(server)).collect();
    ensure!(!servers.is_empty(), "nginx has no server block that serves a site");
    for server in &servers {
        // The recipe's error_page would hide those of the http block.
        let hidden = http.named("error_page").filter(|_| server.named("error_page").next().is_none());
        let lines = [include(&server_file)].into_iter().chain(hidden.map(|page| page.text().into()));
        plan.edits.push(Edit::after(server, &Vec::from_iter(lines)));
        for location in server.all_named("location").into_iter().filter(|it| it.named("error_page").next().is_some()) {
            plan.edits.push(Edit::after(location, &["error_page 403 = @botbuster_answer;".into()]));
        }
    }
    if let Some(page) = http.all_named("error_page").into_iter().find(|page| page.words.iter().any(|it| it == "403")) {
        plan.cautions.push(format!(
            "The gate takes over nginx's 403, so `{}` ({}) gives way to nginx's plain page.",
            page.text(),
            page.location()
        ));
    }
    plan.logs = survey(config)?.logs;
    let has_other_logs = http
        .all_named("access_log")
        .iter()
        .any(|log| log.word(1) != "off" && plan.logs.iter().all(|it| it.path.as_os_str() != log.word(1)));
    let can_have_times =
        |log: &Log| log.format.as_ref().is_none_or(|format| TIMES.iter().any(|it| format.contains(it)));
    let are_fit = plan.logs.iter().all(|log| !log.is_buffered && can_have_times(log))
        && setting.logs_name_clients
        && !has_other_logs;
    if !are_fit || plan.logs.is_empty() {
        first_lines.push(format!("log_format botbuster '{OWN_FORMAT}';"));
        add_own_log(http, &mut first_lines, &mut plan);
    } else if plan.logs.iter().any(|log| log.format.is_none()) {
        first_lines.push(format!("log_format botbuster_timed '{TIMED_FORMAT}';"));
        add_times(http, &mut plan);
    }
    plan.edits.insert(0, Edit::after(http, &first_lines));
    plan.new_files = vec![(http_file, GATE_HTTP.into()), (server_file, GATE_SERVER.into())];
    Ok(plan)
}

/// The governor learns what each route costs from the times. A log in the usual format keeps its file, and so its past.
fn add_times(http: &Directive, plan: &mut Plan) {
    let has_usual_format = |log: &&Directive| log.word(1) != "off" && ["", "combined"].contains(&log.word(2));
    for log in http.all_named("access_log").into_iter().filter(has_usual_format) {
        let (start, end) =
            log.text().rsplit_once("combined").filter(|_| log.words.len() > 2).unwrap_or((log.text(), ";"));
        plan.edits.push(Edit::replace(log, &[format!("{} botbuster_timed{end}", start.trim_end_matches([';', ' ']))]));
    }
}

/// The governor must see each request end, at once and with its client.
fn add_own_log(http: &Directive, first_lines: &mut Vec<String>, plan: &mut Plan) {
    let line = format!("access_log {OWN_LOG} botbuster;");
    // A block with a log of its own inherits none.
    let last_logs = http.all().into_iter().filter_map(|block| block.named("access_log").last());
    plan.edits
        .extend(last_logs.filter(|log| log.word(1) != "off").map(|log| Edit::after(log, std::slice::from_ref(&line))));
    if http.named("access_log").next().is_none() {
        first_lines.push(line);
    }
    plan.logs = vec![Log { path: OWN_LOG.into(), format: Some(OWN_FORMAT.into()), is_buffered: false }];
    plan.cautions.push(
        "The gate cannot follow nginx's own logs, so it gets one more, and does not know your earlier visitors yet."
            .into(),
    );
}
