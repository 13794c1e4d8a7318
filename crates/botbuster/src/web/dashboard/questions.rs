//! The three questions of the first screen. Each answer rests on what was seen, and says so where nothing was.

use botbuster_core::detector::Behaviour;

use crate::incident::{ApplicationStatus, Condition, Fates, Incident, IncidentExt, Load};
use crate::render::words::{self, strain::seconds};
use crate::state::Status;
use crate::text::{about_percent, counted, grouped, percent, rate, shortened};

/// Visitors count as served while this share of their requests is.
const SERVED_SHARE: f64 = 0.95;
/// They count as not served under this share.
const UNSERVED_SHARE: f64 = 0.5;
/// Fewer failures than this are those of any site.
const FEW_FAILURES: u64 = 3;
/// So few requests are a visit or two, and say nothing of who sends the load.
const FEW_REQUESTS: u64 = 100;
const SENDER_CHARACTERS: usize = 120;

/// A load under this many times the usual one is ordinary.
const ORDINARY_TIMES: f64 = 2.0;
/// On a small site one page with its parts is more. So a load is also ordinary if it is under this share of the
/// flood's peak, and at most so many requests a second above the usual.
const REMNANT_SHARE: f64 = 0.1;
const REMNANT_RATE: f64 = 10.0;

pub struct Reply {
    pub question: &'static str,
    /// A word or a few.
    pub short: String,
    pub lines: Vec<String>,
    pub is_alarming: bool,
}

pub fn are_visitors_served(status: &Status) -> Reply {
    let (minute, worst) = (status.present.minute, status.applications.iter().max_by_key(|one| one.condition));
    let (short, line) = match worst {
        Some(one) if one.condition == Condition::Failing => ("No", words::strain::failing(one)),
        Some(one) if one.condition == Condition::Strained => under_strain(one),
        Some(one) if one.condition == Condition::Slow => ("Slowly", words::strain::present(one)),
        _ if minute.requests == 0 => ("Not known", "No request has been seen in the last minute.".into()),
        _ if minute.answered + minute.refused + minute.failed == 0 => {
            ("Not known", "The log does not say how requests were answered.".into())
        }
        _ => from_the_last_minute(status),
    };
    let is_alarming = !matches!(short, "Yes" | "Not known");
    Reply { question: "Are my visitors being served?", short: short.into(), lines: vec![line], is_alarming }
}

fn by_share(served: u64, all: u64) -> &'static str {
    match served as f64 / all as f64 {
        SERVED_SHARE.. => "Yes",
        UNSERVED_SHARE.. => "Not all",
        _ => "No",
    }
}

fn of_visitors(fates: Fates, when: &str) -> (&'static str, String) {
    let [served, challenged, shed] = [fates.served, fates.challenged, fates.shed].map(grouped);
    let all = counted(fates.all(), "request");
    // A person passes a challenge in a moment, so that is not yet a no.
    let short = match by_share(fates.served, fates.all()) {
        "Yes" => "Yes",
        _ if by_share(fates.served + fates.challenged, fates.all()) == "Yes" => "After a challenge",
        _ => by_share(fates.served + fates.challenged, fates.all()),
    };
    (
        short,
        format!("Of {all} from earlier visitors {when}: {served} served, {challenged} challenged, {shed} turned away."),
    )
}

fn under_strain(application: &ApplicationStatus) -> (&'static str, String) {
    match &application.strain {
        _ if application.is_observed => ("At risk", "The application is overloaded, and nothing is held back.".into()),
        Some(strain) if strain.known.all() > 0 => of_visitors(strain.known, "in this strain"),
        _ => ("Not known", "No earlier visitor has come in this strain. Newcomers may be challenged.".into()),
    }
}

fn from_the_last_minute(status: &Status) -> (&'static str, String) {
    let (minute @ Load { answered, refused, failed, .. }, visitors) = (status.present.minute, status.present.visitors);
    let speed = minute.mean_seconds().map_or(String::new(), |mean| format!(" Answers took {}.", seconds(mean)));
    let line = format!(
        "Of {} in the last minute: {} answered, {} refused, {} failed.{speed}",
        counted(minute.requests, "request"),
        grouped(answered),
        grouped(refused),
        grouped(failed)
    );
    let by_failures = if failed < FEW_FAILURES && answered > 0 { "Yes" } else { by_share(answered, answered + failed) };
    match status.trouble() {
        _ if failed > 0 && by_failures != "Yes" => (by_failures, line),
        Some(trouble) => ("Not well", format!("{} {line}", words::trouble_headline(&trouble))),
        None if visitors.challenged + visitors.shed > 0 => of_visitors(visitors, "in the last minute"),
        // Those that were refused may all be bots, or not.
        None if answered == 0 => ("Not known", line),
        None => ("Yes", line),
    }
}

/// Whether the largest sender only seems to be people. The accounts are of minutes, so they do not show a flood that has
/// just begun, and addresses that each come once leave no behaviour to judge.
pub fn may_hide_bots(status: &Status) -> bool {
    let is_strained = status.applications.iter().any(|one| one.condition == Condition::Strained);
    let is_in_doubt = status.incident.as_ref().is_some_and(|one| one.is_swarm() || one.is_undecided());
    (is_strained || is_in_doubt) && status.accounts.senders.first().is_some_and(|it| it.behaviour == Behaviour::People)
}

pub fn who_takes_the_time(status: &Status) -> Reply {
    let senders = &status.accounts.senders;
    let share = |behaviour| senders.iter().filter(|one| one.behaviour == behaviour).map(|one| one.share).sum::<f64>();
    let (people, bots) = (share(Behaviour::People), share(Behaviour::Bots));
    let strained = status.applications.iter().find(|one| one.condition == Condition::Strained);
    let is_swarm = status.incident.as_ref().is_some_and(|incident| incident.is_swarm());
    let is_thin = senders.iter().map(|one| one.requests).sum::<u64>() < FEW_REQUESTS;
    let largest = senders.first().filter(|largest| !is_thin || largest.behaviour != Behaviour::Unclear);
    let short = match largest.map(|largest| largest.behaviour) {
        None => "Not known",
        Some(Behaviour::Bots) => "Mostly bots",
        Some(Behaviour::People) if is_swarm => "Perhaps bots",
        Some(Behaviour::People) if may_hide_bots(status) => "Not known yet",
        Some(Behaviour::People) => "Mostly people",
        Some(_) => "Perhaps bots",
    };
    let line = match (strained.and_then(|one| one.report.causes.first()), largest) {
        (Some(route), _) if !short.starts_with("Mostly") => {
            format!("{} of the extra demand is for {}.", percent(route.share), route.name)
        }
        (_, None) => "There have been too few requests to tell.".into(),
        (_, Some(largest)) if largest.behaviour != Behaviour::People => {
            format!("{}: {}.", shortened(&largest.words, SENDER_CHARACTERS), about_percent(largest.share))
        }
        _ if is_swarm => "Addresses that each come once send much of the load.".into(),
        _ if may_hide_bots(status) => "The load has only just risen.".into(),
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

/// What the operator should do now. `is_flooded` while an alarming incident's load goes on.
pub fn tasks(status: &Status, is_flooded: bool) -> Vec<String> {
    let mut tasks: Vec<String> = status.problems().iter().map(|problem| format!("Problem: {problem}.")).collect();
    tasks.extend(status.refused_config.iter().map(|why| format!("Mend the config, and reload: {why}.")));
    if status.cache.as_ref().is_some_and(|cache| !cache.advice.is_empty()) {
        tasks.push("Say whether the cache may copy the pages that are named below.".into());
    }
    let has = |condition| status.applications.iter().any(|one| one.condition == condition);
    let is_unanswered = status.incident.as_ref().is_some_and(|incident| !incident.has_answer());
    let task = if has(Condition::Failing) {
        "Check that the application runs, and read its log."
    } else if status.is_observing && (is_flooded || has(Condition::Strained)) {
        "Nothing is held back. To protect the site, start the proxy without --observe."
    } else if status.trouble().is_some() && status.incident.is_none() && status.applications.is_empty() {
        "The site is in trouble, and no flood explains it: read the application’s log."
    } else if is_flooded && status.enforcers().is_empty() && status.holds_suspects && status.bans > 0 {
        "Nothing applies the bans. Configure a list file with a format, or nftables."
    } else if is_flooded && status.enforcers().is_empty() && !status.holds_suspects {
        "Nothing applies botbuster’s answer. Put “botbuster proxy” before the site, or configure an enforcer."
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
    let (gate, strains) = (status.gate.unwrap_or_default(), status.applications.iter().map(|one| &one.report));
    let shed: u64 = strains.map(|report| report.known.shed + report.new.shed).sum();
    let seen = match gate.given + gate.limited + gate.refused + shed {
        _ if !status.problems().is_empty() => ", but something does not work: see below".into(),
        0 if status.bans_seen_refused > 0 => ". The log shows banned addresses being refused".into(),
        0 if status.bans > 0 => ". No banned address has been seen refused yet, which a firewall does not show".into(),
        0 => ". It has not had to turn anyone away yet".into(),
        requests => format!(". It has challenged or turned away {} so far", counted(requests, "request")),
    };
    format!("botbuster is set to enforce through {enforcers}{seen}.")
}

/// A headline for a flood whose load has fallen away. The detector waits some minutes before it closes the incident.
pub fn flood_has_stopped(status: &Status, incident: &Incident) -> Option<String> {
    // A log that is not read, or an application that hangs, is as silent as a flood that has stopped.
    let is_failing = status.applications.iter().any(|one| one.condition == Condition::Failing);
    let now = status.present.rate.filter(|_| status.problems().is_empty() && !is_failing && !incident.is_scraping())?;
    let usual = usual_rate(status, incident);
    let ordinary = (ORDINARY_TIMES * usual).max((REMNANT_SHARE * incident.peak_rate).min(usual + REMNANT_RATE));
    // A botnet that hides in the usual load cannot be seen to leave.
    (now <= ordinary && incident.peak_rate >= ORDINARY_TIMES * ordinary).then(|| {
        let (now, peak) = (rate(now), rate(incident.peak_rate));
        format!("The flood seems to have stopped: {now} requests a second now, after a peak of {peak}.")
    })
}

/// That of all hosts together, as the present rate is.
fn usual_rate(status: &Status, incident: &Incident) -> f64 {
    let before =
        status.traffic.buckets.iter().take_while(|&&(start, _)| start + status.traffic.width <= incident.onset);
    let (requests, first): (u64, _) = (before.clone().map(|(_, count)| count).sum(), before.clone().next());
    match first {
        Some((first, _)) if !incident.hosts.is_empty() => requests as f64 / (incident.onset - first) as f64,
        _ => incident.usual_rate.unwrap_or(0.0),
    }
}

#[cfg(test)]
mod tests {
    use botbuster_core::detector::Accounts;

    use super::*;

    fn after(statuses: &[(u16, u64)], visitors: Fates) -> (String, String) {
        let mut status = Status::default();
        for &(code, count) in statuses {
            (0..count).for_each(|_| status.present.minute += Load::of_one(code, Some(0.25)));
        }
        status.present.visitors = visitors;
        let mut reply = are_visitors_served(&status);
        (reply.short, reply.lines.remove(0))
    }

    #[test]
    fn visitors_count_as_served_only_if_they_were_seen_to_be() {
        let none = Fates::default();
        let line = "Of 1,100 requests in the last minute: 98 answered, 1,000 refused, 2 failed. Answers took 250 ms.";
        assert_eq!(after(&[(200, 98), (429, 1000), (502, 2)], none), ("Yes".into(), line.into()));
        for (statuses, short) in [
            (&[][..], "Not known"),
            (&[(0, 50)], "Not known"),
            (&[(403, 50)], "Not known"),
            (&[(200, 80), (499, 20)], "Not all"),
            (&[(200, 20), (504, 80)], "No"),
            (&[(502, 1)], "No"),
        ] {
            assert_eq!(after(statuses, none).0, short, "{statuses:?}");
        }
        assert_eq!(after(&[(200, 9)], Fates { served: 9, challenged: 9, shed: 0 }).0, "After a challenge");
        assert_eq!(after(&[(200, 9)], Fates { served: 9, challenged: 0, shed: 10 }).0, "No");
    }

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
            let reply = who_takes_the_time(&status);
            format!("{}. {}", reply.short, reply.lines[0])
        };
        let mixed = [("people", 0.5), ("bots", 0.2), ("people", 0.1), ("bots", 0.1), ("unclear", 0.1)];
        assert_eq!(reply(&mixed), "Mostly people. People take about 60%, and bots about 30%.");
        assert_eq!(reply(&[("bots", 0.7), ("people", 0.3)]), "Mostly bots. These: about 70%.");
        assert_eq!(reply(&[("unclear", 0.7), ("people", 0.3)]), "Perhaps bots. These: about 70%.");
        assert_eq!(reply(&[("unclear", 0.03)]), "Not known. There have been too few requests to tell.");
    }

    #[test]
    fn a_flood_has_stopped_only_if_the_load_is_seen_to_be_ordinary() {
        let mut incident: Incident =
            serde_json::from_str(include_str!("../../../tests/fixtures/incident-2.json")).unwrap();
        let mut has_stopped = |usual, peak, now, fault: Option<&str>| {
            let mut status = Status::default();
            status.faults.extend(fault.map(|fault| ("reading the log", fault.into())));
            (incident.usual_rate, incident.peak_rate, status.present.rate) = (Some(usual), peak, now);
            flood_has_stopped(&status, &incident).is_some()
        };
        assert!(has_stopped(10.0, 1000.0, Some(20.0), None) && has_stopped(0.1, 100.0, Some(6.0), None));
        assert!(!has_stopped(10.0, 1000.0, Some(90.0), None), "a tenth of it is left");
        assert!(!has_stopped(100.0, 150.0, Some(100.0), None), "it hides in the usual load");
        assert!(!has_stopped(10.0, 1000.0, None, None) && !has_stopped(10.0, 1000.0, Some(0.0), Some("it is gone")));
    }
}
