//! An incident in a sentence. No headline or announcement holds the clients' text, since chat programs render it.

use botbuster_core::detector::{Sender, Verdict};

use super::accounts::MAX_SENDER_CHARACTERS;
use crate::incident::{Held, Incident, IncidentExt};
use crate::text::{about_percent, counted, duration, listed, moment, rate, shortened};

/// In place of the headline of scrapers that are no emergency, while the site is in trouble.
pub const BESIDE_TROUBLE: &str = "A scraper takes some of its time, as told below.";

/// The detector keeps an incident open for minutes after its load has fallen. After this many seconds, that is told.
const FALLEN_S: i64 = 30;
/// A flood that was never this many times the usual load cannot be seen to leave.
const VISIBLE_TIMES: f64 = 4.0;

pub fn verdict(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Attack => "attack",
        Verdict::Doubt => "doubt",
        Verdict::Crowd => "crowd",
    }
}

/// Its verdict, unless there is a better word for it.
pub fn kind(incident: &Incident) -> &'static str {
    match incident.verdict {
        _ if incident.is_only_strain => "strain",
        _ if incident.is_scraping() => "scraper",
        _ if incident.is_a_job() => "downloads",
        _ if incident.is_only_harmless() => "rise",
        other => verdict(other),
    }
}

pub fn headline(incident: &Incident) -> String {
    worded(incident, incident.ended)
}

/// The headline of an incident whose load has stopped, though it may not be closed yet.
pub fn headline_in_the_past(incident: &Incident) -> String {
    worded(incident, true)
}

fn worded(incident: &Incident, is_over: bool) -> String {
    let onset = moment(incident.onset);
    let when = match is_over {
        true => format!("for {} from {onset}", duration((incident.last_seen - incident.onset).max(1))),
        false => format!("since {onset}"),
    };
    let who = match incident.scrapers.len() {
        1 => "a scraper".into(),
        several => counted(several as u64, "scraper"),
    };
    let have = if incident.scrapers.len() == 1 { "has" } else { "have" };
    match (incident.verdict, is_over) {
        (_, true) if incident.is_only_strain => {
            format!("Strain, now over: the application had more than it could work on {when}.")
        }
        _ if incident.is_only_strain => {
            format!("Strain: the application has had more than it can work on {when}, and it is too early to tell why.")
        }
        (_, true) if incident.is_overruled => format!("Crowd, on your word: the load was high {when}."),
        _ if incident.is_overruled => format!("Crowd, on your word: the load has been high {when}."),
        (_, true) if incident.is_a_job() => {
            format!("Downloads, not an attack: machines fetched files once each {when}.")
        }
        _ if incident.is_a_job() => format!("Downloads, not an attack: machines have fetched files once each {when}."),
        (_, true) if incident.is_only_harmless() => format!("A rise: the load was higher than usual {when}."),
        _ if incident.is_only_harmless() => format!("A rise: the load has been higher than usual {when}."),
        (_, true) if incident.is_scraping() => format!("Scraping, now over: {who} took this site's time {when}."),
        _ if incident.is_no_emergency() => format!("No emergency: {who} {have} been taking this site's time {when}."),
        _ if incident.is_scraping() => format!("Scraping: {who} {have} been weighing on this site {when}."),
        (Verdict::Attack, false) => format!("Attack: bots have been flooding this site {when}."),
        (Verdict::Attack, true) => format!("Attack, now over: bots flooded this site {when}."),
        (Verdict::Doubt, false) if incident.is_undecided() => {
            format!("Doubt: the load has been high {when}, and it is too early to tell why.")
        }
        (Verdict::Doubt, false) => format!("Doubt: this site may be under attack {when}."),
        (Verdict::Doubt, true) => format!("Doubt, now over: this site may have been under attack {when}."),
        (Verdict::Crowd, false) => format!("Crowd, not an attack: people have kept this site busy {when}."),
        (Verdict::Crowd, true) => format!("Crowd, not an attack: people kept this site busy {when}."),
    }
}

/// The same, when the log's time is `now`.
pub fn headline_at(incident: &Incident, now: i64) -> String {
    let was_visible = incident.usual_rate.is_some_and(|usual| incident.peak_rate >= VISIBLE_TIMES * usual);
    let has_fallen = was_visible && !incident.ended && now - incident.last_seen >= FALLEN_S;
    let past = match incident.verdict {
        _ if !incident.ended && (incident.is_scraping() || incident.is_only_strain) => {
            let has_stopped = now - incident.last_seen >= incident.silence_s().max(FALLEN_S);
            return worded(incident, has_stopped);
        }
        _ if !has_fallen || incident.is_overruled || incident.is_a_job() || incident.is_only_harmless() => {
            return headline(incident);
        }
        Verdict::Attack => "Attack: bots flooded this site",
        Verdict::Doubt => "Doubt: this site may have been under attack",
        Verdict::Crowd => "Crowd, not an attack: people kept this site busy",
    };
    format!("{past} from {}. The load has not been high since {}.", moment(incident.onset), moment(incident.last_seen))
}

/// The headline of a live site that has no incident. `is_unsure` if a flood could have been missed.
pub fn without_incident(has_botnet: bool, is_unsure: bool) -> &'static str {
    match (has_botnet, is_unsure) {
        (true, _) => "Attack: a botnet is still here.",
        (false, true) => "No flood found so far.",
        (false, false) => "All is well: the load is ordinary, and no botnet is attacking.",
    }
}

/// What the verdict means for the reader.
pub fn meaning(incident: &Incident) -> &'static str {
    match incident.verdict {
        _ if incident.is_only_strain => {
            "No flood or scraper was found to explain it, so nobody is banned or suspected."
        }
        _ if incident.is_a_job() => "Installers, updaters and mirrors do that, and then leave. Block nobody.",
        _ if incident.is_only_harmless() => "Nothing shows whether people or bots send it, and nobody is held.",
        _ if incident.is_no_emergency() => "It costs you capacity, but nothing needs doing now.",
        _ if incident.is_scraping() => "These requests take much of the server's time, and are unlike those of people.",
        Verdict::Attack => "No person or honest app sends such requests.",
        Verdict::Doubt if !incident.scrapers.is_empty() => "The load is like a scraper's, and unlike your visitors'.",
        Verdict::Doubt if incident.is_undecided() => "It may yet be a crowd of people, so nobody is held.",
        Verdict::Doubt => "The load is unlike your usual traffic, but honest clients could send the same requests.",
        Verdict::Crowd => "Block nobody. If the site is slow, cache what they ask for, or add capacity.",
    }
}

/// For a `sender` that behaves as bots do, and has not been watched for long enough to get a rule.
pub fn too_early(sender: &Sender) -> [String; 2] {
    let (who, share) = (shortened(&sender.words, MAX_SENDER_CHARACTERS), about_percent(sender.share));
    [
        format!("Too early to tell: what may be a scraper has {share} of the load."),
        format!("If the site suffers, a rule that challenges these would help. {who}."),
    ]
}

/// `200 bans, 30 suspects and 1 rule`.
pub fn answers(incident: &Incident) -> String {
    held(Held::of(incident))
}

pub fn held(Held { bans, suspects, rules }: Held) -> String {
    let counts = [(bans, "ban"), (suspects, "suspect"), (rules, "rule")];
    let given: Vec<String> =
        counts.into_iter().filter(|&(count, _)| count > 0).map(|(count, noun)| counted(count, noun)).collect();
    if given.is_empty() { "nobody held".into() } else { listed(&given) }
}

/// One line of a list of incidents.
pub fn one_line(incident: &Incident) -> String {
    format!(
        "Incident {} ({}): {} for {}, up to {} requests a second; {}.",
        incident.id,
        kind(incident),
        moment(incident.onset),
        duration((incident.last_seen - incident.onset).max(1)),
        rate(incident.peak_rate),
        answers(incident)
    )
}

/// For the messages of `watch`, and its webhook.
pub fn announcement(incident: &Incident) -> String {
    if incident.is_scraping() {
        // Their shares may overlap, or be of different times, so they cannot be added up.
        let share = about_percent(incident.scrapers.iter().map(|scraper| scraper.share).fold(0.0, f64::max));
        return format!("{} Incident {}: {share} of the load; {}.", headline(incident), incident.id, answers(incident));
    }
    let usual = incident.usual_rate.map_or(String::new(), |usual| format!(", where {} is usual", rate(usual)));
    format!(
        "{} Incident {}: up to {} requests a second{usual}; {}.",
        headline(incident),
        incident.id,
        rate(incident.peak_rate),
        answers(incident)
    )
}
