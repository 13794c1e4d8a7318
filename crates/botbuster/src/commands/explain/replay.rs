//! Runs the scan again with an eye on one client.

use anyhow::{Result, ensure};
use botbuster_access::{Exemption, Exemptions};
use botbuster_core::Client;
use botbuster_core::detector::{Ban, Decision, Detector, Involvement, Request, Standing};

use super::Args;
use super::holds::Holds;
use crate::input::{self, Reading};
use crate::render::{Explanation, words};
use crate::text::{counted, grouped, moment};

/// A client that is not banned is judged this long after a request. Each look fits the models, so
/// there are only so many, in calm times and in incidents each.
const LOOK_AFTER_S: i64 = 30;
const MAX_LOOKS: u32 = 100;

struct Replay {
    client: Client,
    detector: Detector,
    sent: Option<Sent>,
    ban: Option<Ban>,
    holds: Holds,
    in_incident: bool,
    /// Its closest call for a ban, and whether that was in an incident.
    closest: Option<(bool, Standing)>,
    /// Its closest call for a suspicion.
    involvement: Option<Involvement>,
    looks: [u32; 2],
    due: Option<i64>,
}

struct Sent {
    requests: u64,
    first: i64,
    last: i64,
}

impl Replay {
    fn observe(&mut self, request: Request<'_>) {
        let (time, own) = (request.time, (request.client == self.client).then(|| request.clone()));
        if self.ban.is_none() {
            if self.due.is_some_and(|due| time >= due) {
                self.look();
            }
            self.detector.observe(request);
            self.take_decisions();
        }
        if let Some(own) = own {
            let sent = self.sent.get_or_insert(Sent { requests: 0, first: time, last: time });
            *sent = Sent { requests: sent.requests + 1, first: sent.first.min(time), last: sent.last.max(time) };
            self.due.get_or_insert(time + LOOK_AFTER_S);
            self.holds.note_request(&own);
        }
    }

    fn take_decisions(&mut self) {
        for decision in self.detector.take_decisions() {
            self.holds.note_decision(&decision, &self.client);
            match decision {
                Decision::Incident(news) => self.in_incident = !news.ended,
                Decision::Ban(ban) if ban.client == self.client && self.ban.is_none() => self.ban = Some(ban),
                Decision::Suspect(suspect) if suspect.client == self.client => self.note_involvement(),
                _ => {}
            }
        }
    }

    fn note_involvement(&mut self) {
        let closeness = |one: &Involvement| (one.is_suspect, one.cohort.is_some(), one.likeness);
        if let Some(now) = self.detector.involvement(&self.client)
            && self.involvement.as_ref().is_none_or(|old| closeness(&now) >= closeness(old))
        {
            self.involvement = Some(now);
        }
    }

    fn look(&mut self) {
        if self.due.take().is_none() {
            return;
        }
        let looks = &mut self.looks[usize::from(self.in_incident)];
        if *looks >= MAX_LOOKS {
            return;
        }
        *looks += 1;
        self.note_involvement();
        if let Some(standing) = self.detector.standing(&self.client) {
            let closeness = |in_incident, standing: &Standing| (in_incident, standing.requests > 2, standing.evidence);
            let now = closeness(self.in_incident, &standing);
            if self.closest.as_ref().is_none_or(|(then, old)| now > closeness(*then, old)) {
                self.closest = Some((self.in_incident, standing));
            }
        }
    }

    /// Follows the client's name.
    fn verdict(&self, exemption: Option<Exemption>) -> String {
        let Holds { suspect, rule, cleared_at, .. } = &self.holds;
        match (exemption, &self.ban, self.holds.incident()) {
            (Some(exemption), ..) => format!("was not banned, and never is: it is {}", exemption.reason()),
            (_, Some(ban), _) => format!("was banned as a member of botnet {}", ban.botnet),
            (.., Some(id)) if let Some(at) = cleared_at => {
                format!(
                    "was not banned. It was held in incident {id} until {}, when that proved to be a crowd",
                    moment(*at)
                )
            }
            (.., Some(id)) if suspect.is_some() => format!("was not banned, but was a suspect in incident {id}"),
            (.., Some(id)) if rule.is_some() => format!("was not banned, but was matched by a rule of incident {id}"),
            _ => "was left alone: not banned, not suspected, and matched by no rule then in force".into(),
        }
    }

    fn explanation(self, exemption: Option<Exemption>) -> Explanation {
        let Some(Sent { requests, first, last }) = self.sent else {
            return Explanation::new(&self.client, "is not in these logs, so it was not banned");
        };
        let mut explanation = Explanation::new(&self.client, &self.verdict(exemption));
        let details = &mut explanation.details;
        details.push(format!("It sent {}, from {} to {}.", counted(requests, "request"), moment(first), moment(last)));
        if let Some(ban) = &self.ban {
            let botnets = self.detector.botnets();
            return explanation.with_evidence(ban.into(), botnets.iter().find(|botnet| botnet.id == ban.botnet));
        }
        if let Some(rule) = &self.holds.rule {
            let (matched, patterns) = (grouped(self.holds.matched), words::rule_patterns(rule));
            details.push(format!("A rule matched {matched} of them, as it would anyone's: {patterns}"));
            details.extend(words::rule_remarks(rule));
        }
        match &self.involvement {
            Some(involvement) => {
                let incidents = self.detector.incidents();
                let incident = incidents.iter().find(|one| one.id == involvement.incident);
                details.extend(words::involvement(involvement, incident));
            }
            None if self.holds.incident().is_none() => details.push("It had no part in any incident.".into()),
            None => {}
        }
        match &self.closest {
            Some((_, standing)) => explanation.with_standing(standing),
            None => explanation,
        }
    }
}

pub fn explain(args: &Args) -> Result<(Explanation, Reading)> {
    let (options, prefix) = (args.input.options()?, args.detection.ipv6_prefix());
    let (exemptions, period) = (Exemptions::new(&args.detection.exempt(&options)?), args.period.seconds(&options)?);
    let client =
        args.client.parse().map_or_else(|_| args.client.as_str().into(), |address| Client::address(address, prefix));
    let is_name = args.client.contains(char::is_alphabetic)
        && !args.client.contains(['/', ':'])
        && !std::path::Path::new(&args.client).exists();
    ensure!(client.network().is_some() || is_name, "{} is not one address, IPv6 network or host name", args.client);
    let mut settings = args.detection.settings();
    settings.detailed_bans = usize::MAX;
    let exemption = exemptions.exemption(&client);
    let mut replay = Replay {
        client,
        detector: Detector::new(settings),
        sent: None,
        ban: None,
        holds: Holds::default(),
        in_incident: false,
        closest: None,
        involvement: None,
        looks: [0; 2],
        due: None,
    };
    args.detection.give_owners(&mut replay.detector)?;
    let reading = input::read(&args.logs, &options, |request| {
        if period.contains(&request.seconds()) {
            replay.observe(botbuster_access::for_detector(&request, prefix));
        }
        Ok(())
    })?;
    reading.check_any()?;
    replay.detector.finish();
    replay.take_decisions();
    replay.look();
    Ok((replay.explanation(exemption), reading))
}
