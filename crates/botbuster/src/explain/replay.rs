//! Runs the scan again with an eye on one client.

use anyhow::{Result, ensure};
use botbuster_core::Client;
use botbuster_core::detector::{Ban, Detector, Standing};

use super::{Args, Explanation};
use crate::input::{self, Reading};
use crate::shield::Shield;
use crate::text::{counted, moment};

/// A client that is not banned is judged this long after a request. Each look fits the models, so
/// there are only so many, in calm times and in attacks each.
const LOOK_AFTER_S: i64 = 30;
const MAX_LOOKS: u32 = 100;
/// An attack counts as going on for this long after a ban.
const ATTACK_S: i64 = 300;

struct Replay {
    client: Client,
    detector: Detector,
    ban: Option<Ban>,
    last_ban: Option<i64>,
    /// Its closest call, and whether that was in an attack.
    closest: Option<(bool, Standing)>,
    looks: [u32; 2],
    due: Option<i64>,
}

impl Replay {
    fn take_bans(&mut self) {
        for ban in self.detector.take_bans() {
            self.last_ban = Some(ban.at);
            self.ban = self.ban.take().or(Some(ban).filter(|ban| ban.client == self.client));
        }
    }

    fn look(&mut self) {
        let Some(due) = self.due.take() else { return };
        let in_attack = self.last_ban.is_some_and(|last| due - last < ATTACK_S);
        self.looks[usize::from(in_attack)] += 1;
        if self.looks[usize::from(in_attack)] <= MAX_LOOKS
            && let Some(standing) = self.detector.standing(&self.client)
        {
            let closeness = |in_attack, standing: &Standing| (in_attack, standing.requests > 2, standing.evidence);
            if self.closest.as_ref().is_none_or(|(then, old)| closeness(in_attack, &standing) > closeness(*then, old)) {
                self.closest = Some((in_attack, standing));
            }
        }
    }
}

pub fn explain(args: &Args) -> Result<(Explanation, Reading)> {
    let (options, prefix) = (args.input.options()?, args.detection.ipv6_prefix());
    let (shield, period) = (Shield::new(&args.detection.exempt(&options)?), args.period.seconds(&options)?);
    let client =
        args.client.parse().map_or_else(|_| args.client.as_str().into(), |address| Client::address(address, prefix));
    let is_name = args.client.contains(char::is_alphabetic)
        && !args.client.contains(['/', ':'])
        && !std::path::Path::new(&args.client).exists();
    ensure!(client.network().is_some() || is_name, "{} is not one address, IPv6 network or host name", args.client);
    let mut settings = args.detection.settings();
    settings.detailed_bans = usize::MAX;
    let mut replay = Replay {
        client,
        detector: Detector::new(settings),
        ban: None,
        last_ban: None,
        closest: None,
        looks: [0; 2],
        due: None,
    };
    let mut sent: Option<(u64, i64, i64)> = None;
    let reading = input::read(&args.logs, &options, |request| {
        let request = input::for_detector(&request, prefix);
        let (time, is_its) = (request.time, request.client == replay.client);
        if is_its && period.contains(&time) {
            sent =
                Some(sent.map_or((1, time, time), |(count, first, last)| (count + 1, first.min(time), last.max(time))));
        }
        if period.contains(&time) && replay.ban.is_none() {
            if replay.due.is_some_and(|due| time >= due) {
                replay.look();
            }
            replay.due = replay.due.or(is_its.then_some(time + LOOK_AFTER_S));
            replay.detector.observe(request);
            replay.take_bans();
        }
        Ok(())
    })?;
    reading.check_any()?;
    replay.detector.finish();
    replay.take_bans();
    replay.look();

    let Replay { client, ban, closest, last_ban, .. } = replay;
    let Some((count, first, last)) = sent else {
        return Ok((Explanation::new(&client, "is not in these logs, so it was not banned"), reading));
    };
    let verdict = match (shield.exemption(&client), &ban) {
        (Some(exemption), _) => format!("was not banned, and never is: it is {}", exemption.reason()),
        (None, Some(ban)) => format!("was banned as a member of botnet {}", ban.botnet),
        (None, None) if last_ban.is_none() => "was not banned, and no botnet was found".into(),
        (None, None) => "was not banned".into(),
    };
    let mut explanation = Explanation::new(&client, &verdict);
    explanation.details.push(format!(
        "It sent {}, from {} to {}.",
        counted(count, "request"),
        moment(first),
        moment(last)
    ));
    let explanation = match (ban, closest) {
        (Some(ban), _) => explanation.with_evidence((&ban).into()),
        (None, Some((_, standing))) => explanation.with_standing(&standing),
        (None, None) => explanation,
    };
    Ok((explanation, reading))
}
