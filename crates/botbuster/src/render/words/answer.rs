//! How each answer is loaded, what it costs real visitors, and what that estimate covers.

use botbuster_core::detector::{Collateral, Sign};

use crate::incident::{Botnet, Incident, IncidentExt};
use crate::text::{counted, percent};

pub const NGINX_BANS: &str = "/etc/nginx/conf.d/botbuster-bans.conf";
pub const NGINX_LIMITS: &str = "/etc/nginx/conf.d/botbuster-limits.conf";
const NOT_COVERED: &str =
    "That covers your usual visitors only: they cannot vouch for a crowd that came with the load.";

/// Runs `load` on the output of `command`, only if that succeeds. A plain pipe would hide its failure.
pub fn if_it_succeeds(command: &str, load: &str) -> String {
    format!(r#"new=$({command}) && printf '%s\n' "$new" | {load}"#)
}

/// Replaces `file` with the output of `command`. If anything fails, `file` stays as it was, and the status says so.
pub fn into_nginx(command: &str, file: &str) -> String {
    let replace = "touch $0 && cp -p $0 $0.old && cat >$0.new && mv $0.new $0";
    let reload = "nginx -t && nginx -s reload || { mv $0.old $0; false; }";
    if_it_succeeds(command, &format!("sudo sh -c '{replace} && {{ {reload}; }}' {file}"))
}

/// Only for a file that defines nothing which the rest of the config may name.
pub fn out_of_nginx(file: &str) -> String {
    format!("sudo rm {file} && sudo nginx -s reload")
}

/// `botnets` are those whose members are banned, largest first.
pub fn ban_cost(botnets: &[Botnet]) -> Vec<String> {
    let has = |sign| botnets.iter().any(|botnet| botnet.sign == sign);
    let tried = botnets.iter().find(|botnet| !matches!(botnet.sign, Sign::Pace | Sign::Suspected | Sign::Refused));
    let trial = tried.map(|botnet| match botnet.collateral.clients {
        0 => "The log has too few calm clients to try the test for bots on, so a stricter one was used.".into(),
        clients => calm_trial("bots", botnet.collateral.banned, clients),
    });
    let pace = has(Sign::Pace).then(|| {
        "Bans for pace have no estimate of harm. If a monitor or an office of yours sends that fast, name it with --allow."
            .into()
    });
    let suspected = has(Sign::Suspected)
        .then(|| "--ban-suspects bans on doubt: any honest client that sent the same requests is banned too.".into());
    [trial, pace, suspected].into_iter().flatten().collect()
}

/// What to do about a flood for which there is nothing to load.
pub fn without_answer(flood: &Incident) -> &'static str {
    if flood.ended {
        "Nothing: it is over, and no address or rule could safely be named."
    } else if flood.is_scraping() {
        "No rate limit can safely be given for it. Cache what it asks for, or put botbuster proxy before the site, \
         which serves your own visitors first."
    } else if flood.is_undecided() {
        "Scan again in a minute or two. People soon pause and leave, and bots do not."
    } else {
        "No address or rule can safely be named. Act on any note here and scan again. Until then, cache or \
         rate-limit what they ask for."
    }
}

pub fn suspects_cost(trial: Collateral) -> String {
    match trial.clients {
        0 => "The log has too few calm clients to try the test for suspects on, so the harm to visitors is unknown."
            .into(),
        clients => calm_trial("suspects", trial.banned, clients),
    }
}

fn calm_trial(test: &str, named: u32, clients: u32) -> String {
    format!(
        "Tried on {} from the calm period, the test for {test} named {named}, so expect it to name at most {} of such \
         visitors (95% confidence). {NOT_COVERED}",
        counted(clients.into(), "client"),
        percent(upper_bound(named.into(), clients.into()))
    )
}

/// The top of Wilson's 95% interval. Its bottom would mislead: a trial leaves out that a client
/// which was here before the attack is spared.
pub(super) fn upper_bound(named: f64, clients: f64) -> f64 {
    let z2 = 1.96 * 1.96;
    (named + z2 / 2.0 + (z2 * (named * (clients - named) / clients + z2 / 4.0)).sqrt()) / (clients + z2)
}

pub fn suspects_limit(suspects: usize, per_second: u64) -> String {
    format!("{}, limited to {} a second in all.", counted(suspects as u64, "suspect"), counted(per_second, "request"))
}

#[test]
fn the_bound_is_wilsons() {
    assert!((upper_bound(0.0, 100.0) - 0.0370).abs() < 1e-4 && (upper_bound(10.0, 100.0) - 0.1744).abs() < 1e-4);
}
