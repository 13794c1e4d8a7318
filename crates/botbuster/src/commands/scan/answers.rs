//! What the reader should do: each answer with its command and its cost, for the summary and the report.

use botbuster_core::detector::Verdict;

use super::findings::Findings;
use super::rerun::Rerun;
use crate::commands::flags::PortFlags;
use crate::render::rate_limit::budget;
use crate::render::words::{self, NGINX_BANS, NGINX_LIMITS, into_nginx, out_of_nginx};
use crate::text::{counted, listed};

const REAL_ADDRESS: &str = "nginx must know each client's real address: see its set_real_ip_from.";

pub struct Answer {
    pub title: String,
    pub command: String,
    pub items: Vec<Item>,
    pub costs: Vec<String>,
    pub undo: String,
    /// For those who cannot use the command.
    pub otherwise: String,
}

/// One limit. `pattern` is empty for the suspects.
pub struct Item {
    pub pattern: String,
    pub effect: String,
}

/// `is_behind_proxy` says that the server's firewall sees only the proxy.
pub fn answers(findings: &Findings, rerun: &Rerun, ports: &PortFlags, is_behind_proxy: bool) -> Vec<Answer> {
    if findings.incidents.iter().all(|incident| incident.verdict == Verdict::Crowd) {
        return Vec::new();
    }
    ban(findings, rerun, ports, is_behind_proxy).into_iter().chain(limit(findings, rerun, is_behind_proxy)).collect()
}

/// What to do about a load that is no crowd, when there is nothing to load.
pub fn without_answer(findings: &Findings) -> Option<&'static str> {
    let gravest = findings.incidents.first().filter(|gravest| gravest.verdict > Verdict::Crowd)?;
    Some(words::without_answer(gravest))
}

fn ban(findings: &Findings, rerun: &Rerun, ports: &PortFlags, is_behind_proxy: bool) -> Option<Answer> {
    let count = findings.ban_list.clients().len() as u64 - findings.ban_list.host_names;
    let (addresses, costs) = (counted(count, "address"), words::ban_cost(&findings.botnets));
    let numbers: Vec<String> = ports.ports().iter().map(u16::to_string).collect();
    let flag = if ports.are_given() { format!(" --ports {}", numbers.join(",")) } else { String::new() };
    (count > 0).then(|| match is_behind_proxy {
        true => Answer {
            title: format!("Ban {addresses}, in nginx"),
            command: into_nginx(&rerun.with("scan --output nginx"), NGINX_BANS),
            items: Vec::new(),
            costs,
            undo: out_of_nginx(NGINX_BANS),
            otherwise: format!("{REAL_ADDRESS} For HAProxy or your CDN, use --output haproxy or list."),
        },
        false => Answer {
            title: format!(
                "Ban {addresses} from port{} {}",
                if numbers.len() == 1 { "" } else { "s" },
                listed(&numbers)
            ),
            command: format!("{} | sudo nft -f -", rerun.with(&format!("scan --output nftables{flag}"))),
            items: Vec::new(),
            costs,
            undo: "sudo nft delete table inet botbuster".into(),
            otherwise: "Behind a CDN or proxy, or without nftables, use --output nginx, haproxy, ipset or list.".into(),
        },
    })
}

fn limit(findings: &Findings, rerun: &Rerun, is_behind_proxy: bool) -> Option<Answer> {
    let limits = Some(&findings.limits).filter(|limits| !limits.is_empty())?;
    let (mut subjects, mut items, mut costs) = (Vec::new(), Vec::new(), Vec::new());
    let mut otherwise =
        "For HAProxy, use --rate-limit haproxy. To challenge browsers and let visitors by, use watch --gate."
            .to_string();
    if !limits.suspects.is_empty() {
        subjects.push(counted(limits.suspects.len() as u64, "suspect"));
        let effect = words::suspects_limit(limits.suspects.len(), limits.suspect_rate);
        items.push(Item { pattern: String::new(), effect });
        let gravest = findings.incidents.iter().find(|incident| incident.suspects > 0);
        costs.extend(gravest.map(|incident| words::suspects_cost(incident.calm_suspected)));
        otherwise += " If you are sure that the suspects are bots, --ban-suspects bans them.";
        if is_behind_proxy {
            otherwise = format!("{REAL_ADDRESS} {otherwise}");
        }
    }
    if !limits.rules.is_empty() {
        subjects.push(format!("the requests that match {}", counted(limits.rules.len() as u64, "rule")));
        let item = |rule| Item { pattern: words::rule_patterns(rule), effect: words::rule_cost(rule, budget(rule)) };
        items.extend(limits.rules.iter().map(item));
    }
    costs.push("A visitor who falls under a limit shares it with the flood, and will often get status 429.".into());
    Some(Answer {
        title: format!("Slow {}, in nginx", listed(&subjects)),
        command: into_nginx(&rerun.with("scan --rate-limit nginx"), NGINX_LIMITS),
        items,
        costs,
        undo: out_of_nginx(NGINX_LIMITS),
        otherwise,
    })
}
