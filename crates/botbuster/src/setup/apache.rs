//! Apache's sites and logs, and the lines that put the proxy before them. It has no way to ask the gate.

use anyhow::{Context, Result, bail, ensure};

use super::directive::Directive;
use super::edit::Edit;
use super::plan::{FrontPage, Log, Plan, Setting, Survey, distinct, only_application, plain_address, split_url};
use super::relay;
use crate::policy::is_host_name;

/// Debian sets this in a shell script that only its own commands read.
const LOG_FOLDER: (&str, &str) = ("${APACHE_LOG_DIR}", "/var/log/apache2");

pub fn survey(config: &Directive) -> Result<Survey> {
    let name = |host: &Directive| host.named("ServerName").next().map_or("the default site", |it| it.word(1)).into();
    let log = |log: &Directive| {
        let named = config.all_named("LogFormat").into_iter().rfind(|format| format.word(2) == log.word(2));
        let format = named.map_or(log.word(2), |format| format.word(1));
        let path = log.word(1).replace(LOG_FOLDER.0, LOG_FOLDER.1).into();
        Log { path, format: format.contains('%').then(|| format.into()), is_buffered: false }
    };
    let logs = config.all_named("CustomLog").into_iter().map(log);
    Ok(Survey {
        sites: distinct(config.all_named("VirtualHost").into_iter().map(name)),
        logs: distinct(logs.filter(|log| log.path.is_absolute() && !log.path.starts_with("/dev"))),
        real_address: config.all_named("RemoteIPHeader").first().map(|it| it.location()),
        front_pages: config.all_named("VirtualHost").into_iter().filter_map(front_page).collect(),
    })
}

fn front_page(site: &Directive) -> Option<FrontPage> {
    let names = site.named("ServerName").chain(site.named("ServerAlias")).flat_map(|names| &names.words[1..]);
    let hosts = names.filter(|name| is_host_name(name)).cloned().collect();
    Some(FrontPage { origin: relay::apache::entrance(site).ok()?.origin(), hosts })
}

pub fn proxy(config: &Directive, setting: &Setting<'_>) -> Result<Plan> {
    if config.all_named("ProxyPass").is_empty() {
        return relay::apache::plan(config, setting);
    }
    let is_off = |name| config.all_named(name).into_iter().find(|it| it.word(1).eq_ignore_ascii_case("off"));
    if let Some(off) = is_off("ProxyAddHeaders") {
        bail!("with `{}`, Apache does not name the client ({})", off.text(), off.location());
    }
    let (mut addresses, mut plan) = (Vec::new(), Plan::default());
    for pass in config.all_named("ProxyPass").into_iter().filter(|pass| pass.words.last().is_some_and(|it| it != "!")) {
        let unfit = || format!("`{}` is no plain http:// address ({})", pass.text(), pass.location());
        let url = pass.words.iter().find(|word| word.contains("://")).with_context(unfit)?;
        // A WebSocket's own line may stay as it is.
        if url.starts_with("ws") {
            continue;
        }
        let (host, path) = split_url(url).with_context(unfit)?;
        ensure!(pass.text().contains(url), unfit());
        addresses.push(plain_address(host).with_context(unfit)?);
        let ours = |text: &str| text.replacen(url, &format!("http://{}{path}", setting.proxy), 1);
        plan.edits.push(Edit::replace(pass, &[ours(pass.text())]));
    }
    let application = only_application(addresses)?;
    // An application that builds its redirects from the Host header may now name the proxy in them.
    for reverse in config.all_named("ProxyPassReverse") {
        let hosts = reverse.words.iter().filter_map(|word| split_url(word)).map(|(host, _)| host);
        let ours = hosts.map(|host| reverse.text().replacen(host, &setting.proxy.to_string(), 1));
        plan.edits.extend(ours.map(|line| Edit::after(reverse, &[line])));
    }
    plan.cautions.push("While botbuster is stopped, Apache answers 503.".into());
    if !config.all_named("ProxyPreserveHost").iter().any(|it| it.word(1).eq_ignore_ascii_case("on")) {
        plan.cautions
            .push(format!("The application will be sent the host {}, in place of {application}.", setting.proxy));
    }
    Ok(Plan { application: Some(application), ..plan })
}

pub fn gate(_: &Directive, _: &Setting<'_>) -> Result<Plan> {
    bail!("Apache cannot ask the gate")
}
