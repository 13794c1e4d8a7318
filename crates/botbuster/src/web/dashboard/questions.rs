//! The three questions of the first screen. Each answer rests on what was seen, and says so where nothing was.

use botbuster_core::detector::{Behaviour, Verdict};

use crate::incident::{Condition, IncidentExt};
use crate::state::Status;
use crate::state::site_status::{SiteState, SiteStatus};
use crate::text::{about_percent, counted, percent, shortened};

/// So few requests are a visit or two, and say nothing of who sends the load.
const FEW_REQUESTS: u64 = 100;
const SENDER_CHARACTERS: usize = 120;

pub struct Reply {
    pub question: &'static str,
    /// A word or a few.
    pub short: String,
    pub lines: Vec<String>,
    pub is_alarming: bool,
}

pub fn are_visitors_served(SiteStatus { visitors, .. }: &SiteStatus) -> Reply {
    let (short, lines) = (visitors.short.into(), visitors.lines.clone());
    let is_alarming = !matches!(visitors.short, "Yes" | "Not known");
    Reply { question: "Are my visitors being served?", short, lines, is_alarming }
}

/// Whether the largest sender only seems to be people. The accounts are of minutes, so they do not show a flood that has
/// just begun, and addresses that each come once leave no behaviour to judge.
pub fn may_hide_bots(status: &Status, site: &SiteStatus) -> bool {
    let going_on = site.going_on();
    let is_a_crowd = going_on.is_some_and(|one| one.verdict == Verdict::Crowd);
    let is_in_doubt = going_on.is_some_and(|one| one.is_swarm() || one.is_undecided());
    ((status.is_strained() && !is_a_crowd) || is_in_doubt)
        && status.accounts.senders.first().is_some_and(|it| it.behaviour == Behaviour::People)
}

pub fn who_takes_the_time(status: &Status, site: &SiteStatus) -> Reply {
    let senders = &status.accounts.senders;
    let share = |behaviour| senders.iter().filter(|one| one.behaviour == behaviour).map(|one| one.share).sum::<f64>();
    let (people, bots) = (share(Behaviour::People), share(Behaviour::Bots));
    let strained = status.applications.iter().find(|one| one.condition == Condition::Strained);
    let is_swarm = site.going_on().is_some_and(|incident| incident.is_swarm());
    let is_thin = senders.iter().map(|one| one.requests).sum::<u64>() < FEW_REQUESTS;
    let largest = senders.first().filter(|largest| !is_thin || largest.behaviour != Behaviour::Unclear);
    // The accounts take half a minute to show that a flood has stopped.
    let is_stale = largest.is_some_and(|largest| largest.behaviour == Behaviour::Bots)
        && status.incidents.iter().any(|incident| incident.has_answer())
        && !site.going_on().is_some_and(|incident| incident.has_answer() || incident.is_alarming());
    let short = match largest.map(|largest| largest.behaviour) {
        None => "Not known",
        _ if is_stale => "Not known yet",
        Some(Behaviour::Bots) => "Mostly bots",
        Some(Behaviour::People) if is_swarm => "Perhaps bots",
        Some(Behaviour::People) if may_hide_bots(status, site) => "Not known yet",
        Some(Behaviour::People) => "Mostly people",
        Some(_) => "Perhaps bots",
    };
    let line = match (strained.and_then(|one| one.report.causes.first()), largest) {
        (Some(route), _) if !short.starts_with("Mostly") => {
            format!("{} of the extra demand is for {}.", percent(route.share), route.name)
        }
        _ if is_stale => "The load has only just changed.".into(),
        (_, None) => "There have been too few requests to tell.".into(),
        (_, Some(largest)) if largest.behaviour != Behaviour::People => {
            format!("{}: {}.", shortened(&largest.words, SENDER_CHARACTERS), about_percent(largest.share))
        }
        _ if is_swarm => "Addresses that each come once send much of the load.".into(),
        _ if may_hide_bots(status, site) => "The load has only just risen.".into(),
        _ if bots == 0.0 => format!("People take {}, and no bots stand out.", about_percent(people)),
        _ => format!("People take {}, and bots {}.", about_percent(people), about_percent(bots)),
    };
    let is_alarming = short.ends_with("bots");
    Reply { question: "Who takes the server’s time?", short: short.into(), lines: vec![line], is_alarming }
}

/// `tasks` come the most pressing first.
pub fn what_is_asked(tasks: Vec<String>) -> Reply {
    let short = if tasks.is_empty() { "Nothing" } else { "Yes" };
    Reply { question: "Is anything asked of me?", short: short.into(), is_alarming: !tasks.is_empty(), lines: tasks }
}

/// What the operator should do now.
pub fn tasks(status: &Status, site: &SiteStatus) -> Vec<String> {
    let is_flooded = site.is_flooded;
    let mut tasks: Vec<String> = status.problems().iter().map(|problem| format!("Problem: {problem}.")).collect();
    tasks.extend(status.refused_config.iter().map(|why| format!("Mend the config, and reload: {why}.")));
    if status.cache.as_ref().is_some_and(|cache| !cache.advice.is_empty()) {
        tasks.push("Say whether the cache may copy the pages that are named below.".into());
    }
    let has = |condition| status.applications.iter().any(|one| one.condition == condition);
    let is_unanswered = site.going_on().is_some_and(|incident| !incident.has_answer());
    let is_unexplained = site.going_on().is_none_or(|incident| incident.is_no_emergency());
    let task = if site.state == SiteState::Failing && (is_unexplained || !status.applications.is_empty()) {
        "Check that the application runs, and read its log."
    } else if site.visitors.are_ruled_out {
        "If that is not what you meant, lift the rule below."
    } else if site.state == SiteState::TurningAway {
        "Give the application more room, or have the cache or a rule take some of its load."
    } else if site.visitors.are_newcomers_refused {
        "Many newcomers are refused. If they are people, give the application more room, or let the cache copy their pages."
    } else if status.is_observing && (is_flooded || has(Condition::Strained)) {
        "Nothing is held back. To protect the site, start the proxy without --observe."
    } else if site.state == SiteState::Struggling && is_unexplained {
        "The site is in trouble, and no flood explains it: read the application’s log."
    } else if is_flooded && status.enforcers().is_empty() && status.holds_suspects && status.bans > 0 {
        "Nothing applies the bans. Configure a list file with a format, or nftables."
    } else if is_flooded && status.enforcers().is_empty() && !status.holds_suspects {
        "Nothing applies botbuster’s bans and rules. Put “botbuster proxy” before the site, or set up nftables or a list file."
    } else if is_flooded && status.suspects + status.rules > 0 && !status.holds_suspects {
        "Nothing holds the suspects and rules. Load them as rate limits, with the command below."
    } else if is_flooded && is_unanswered && status.applications.is_empty() {
        "No address or rule can safely be named. If the site suffers, add a rule, or cache what is asked for."
    } else {
        return tasks;
    };
    tasks.push(task.into());
    tasks
}

/// What acts on the findings, and whether that has been seen to work.
pub fn protection(status: &Status) -> String {
    let enforcers = status.enforcers().join(", ");
    if status.is_observing || enforcers.is_empty() {
        return format!("botbuster is {}.", status.mode());
    }
    let seen = match if status.gate.is_some() { status.present.totals.turned_away() } else { 0 } {
        _ if !status.problems().is_empty() => ", but something does not work: see below".into(),
        0 if status.bans_seen_refused > 0 => ". The log shows banned addresses being refused".into(),
        0 if status.bans > 0 => ". No banned address has been seen refused yet, which a firewall does not show".into(),
        0 => ". It has not had to turn anyone away since it was started".into(),
        requests => format!(". It has challenged or refused {} since it was started", counted(requests, "request")),
    };
    format!("botbuster is set to enforce through {enforcers}{seen}.")
}

#[cfg(test)]
mod tests {
    use botbuster_core::detector::Accounts;

    use super::*;

    #[test]
    fn the_shares_of_people_and_of_bots_are_added_up() {
        let reply = |senders: &[(&str, f64)]| {
            let sender = |&(behaviour, share): &(&str, f64)| {
                let (words, findings): (_, [u8; 0]) = ("These", []);
                serde_json::json!({ "words": words, "share": share, "requests": (share * 1000.0) as u64, "behaviour": behaviour, "findings": findings })
            };
            let accounts =
                serde_json::json!({ "has_times": true, "senders": Vec::from_iter(senders.iter().map(sender)) });
            let status =
                Status { accounts: serde_json::from_value::<Accounts>(accounts).unwrap().into(), ..Status::default() };
            let reply = who_takes_the_time(&status, &SiteStatus::of(&status));
            format!("{}. {}", reply.short, reply.lines[0])
        };
        let mixed = [("people", 0.5), ("bots", 0.2), ("people", 0.1), ("bots", 0.1), ("unclear", 0.1)];
        assert_eq!(reply(&mixed), "Mostly people. People take about 60%, and bots about 30%.");
        assert_eq!(reply(&[("bots", 0.7), ("people", 0.3)]), "Mostly bots. These: about 70%.");
        assert_eq!(reply(&[("unclear", 0.7), ("people", 0.3)]), "Perhaps bots. These: about 70%.");
        assert_eq!(reply(&[("unclear", 0.03)]), "Not known. There have been too few requests to tell.");
    }
}
