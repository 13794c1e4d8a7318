//! What the reader should do: each answer with its command and its cost, for the summary and the report.

use botbuster_core::detector::{Rule, Verdict, When};

use super::findings::Findings;
use super::rerun::Rerun;
use crate::options::PortFlags;
use crate::render::rate_limit::budget;
use crate::render::words::{self, NGINX_BANS, NGINX_LIMITS, if_it_succeeds, into_nginx, out_of_nginx};
use crate::text::{counted, listed};

const REAL_ADDRESS: &str = "nginx must know each client's real address: see its set_real_ip_from.";
const SHARED_LIMIT: &str = "A visitor who falls under a limit shares it with the bots, and will often be refused. The \
    limits stay until you undo them. Give nginx the lines that the top of the file names, such as limit_req_status 429.";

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
    /// Such as `Rule 3`.
    pub name: String,
    pub words: Option<String>,
    pub pattern: String,
    pub effect: String,
}

impl Item {
    fn of_rule(rule: &Rule) -> Self {
        let mut limit = rule.clone();
        limit.when = When::Always;
        let effect = format!("{} {}", words::rule_cost(&limit, budget(rule)), words::rule_end(rule));
        Self {
            name: format!("Rule {}", rule.id),
            words: words::rule_words(rule),
            pattern: words::rule_patterns(rule),
            effect,
        }
    }
}

/// `is_behind_proxy` says that the server's firewall sees only the proxy.
pub fn answers(findings: &Findings, rerun: &Rerun, ports: &PortFlags, is_behind_proxy: bool) -> Vec<Answer> {
    if findings.incidents.iter().all(|incident| incident.verdict == Verdict::Crowd) {
        return Vec::new();
    }
    let (ban, limit) = (ban(findings, rerun, ports, is_behind_proxy), limit(findings, rerun, is_behind_proxy));
    [ban, limit, adopt(findings, rerun)].into_iter().flatten().collect()
}

/// What to do about a load that is no crowd, when there is nothing to load.
pub fn without_answer(findings: &Findings) -> Option<&'static str> {
    let gravest = findings.incidents.first().filter(|gravest| gravest.verdict > Verdict::Crowd)?;
    Some(words::without_answer(gravest))
}

fn ban(findings: &Findings, rerun: &Rerun, ports: &PortFlags, is_behind_proxy: bool) -> Option<Answer> {
    let count = findings.listed_bans();
    let (addresses, costs) = (counted(count, "address"), words::ban_cost(&findings.botnets));
    let numbers: Vec<String> = ports.ports().iter().map(u16::to_string).collect();
    let flag = if ports.are_given() { format!(" --ports {}", numbers.join(",")) } else { String::new() };
    (count > 0).then(|| match is_behind_proxy {
        true => Answer {
            title: format!("Ban {addresses}, in nginx"),
            command: into_nginx(&rerun.to_load("--output nginx"), NGINX_BANS),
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
            command: if_it_succeeds(&rerun.to_load(&format!("--output nftables{flag}")), "sudo nft -f -"),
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
        items.push(Item { name: "Limit".into(), words: None, pattern: String::new(), effect });
        let gravest = findings.incidents.iter().find(|incident| incident.suspects > 0);
        costs.extend(gravest.map(|incident| words::suspects_cost(incident.calm_suspected)));
        otherwise += " If you are sure that the suspects are bots, --ban-suspects bans them.";
        if is_behind_proxy {
            otherwise = format!("{REAL_ADDRESS} {otherwise}");
        }
    }
    if !limits.rules.is_empty() {
        subjects.push(format!("the requests that match {}", counted(limits.rules.len() as u64, "rule")));
        items.extend(limits.rules.iter().map(Item::of_rule));
    }
    costs.push(SHARED_LIMIT.into());
    Some(Answer {
        title: format!("Slow {}, in nginx", listed(&subjects)),
        command: into_nginx(&rerun.to_load("--rate-limit nginx"), NGINX_LIMITS),
        items,
        costs,
        undo: lift_limits(rerun),
        otherwise,
    })
}

/// The file stays, with nothing to limit, since the site's config may name what it defines.
fn lift_limits(rerun: &Rerun) -> String {
    into_nginx(&rerun.of_nothing("--rate-limit nginx"), NGINX_LIMITS)
}

/// A server's rate limit knows nothing of strain, so a scraper on a healthy site is limited only on the reader's word.
fn adopt(findings: &Findings, rerun: &Rerun) -> Option<Answer> {
    let items: Vec<Item> = findings.limits.rules_to_adopt().map(Item::of_rule).collect();
    (!items.is_empty()).then(|| Answer {
        title: "If you do not want the scraping, slow it in nginx".into(),
        command: into_nginx(&rerun.to_load("--rate-limit nginx --adopt"), NGINX_LIMITS),
        items,
        costs: vec![SHARED_LIMIT.into()],
        undo: lift_limits(rerun),
        otherwise:
            "Without --adopt, rate limits leave this out. botbuster proxy, or watch --gate, serves it last, and \
                    challenges it only while the site is strained."
                .into(),
    })
}
