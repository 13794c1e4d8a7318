//! The answer, in words, for the terminal and the dashboard.

use anyhow::Result;
use askama::Template;
use botbuster_core::Client;
use botbuster_core::detector::{Detector, Settings, Sign, Standing};

use crate::incident::Botnet;
use crate::render::words;
use crate::store::{Evidence, State, Store};
use crate::text::{counted, moment, now, printable, shortened, timestamp};

#[derive(Template)]
#[template(path = "explanation.html")]
pub struct Explanation {
    client: Client,
    banned: bool,
    verdict: String,
    pub(super) details: Vec<String>,
    weighed: Vec<(i64, Option<String>, f32)>,
}

/// Time, request and weight.
type Row = (String, String, String);

impl Explanation {
    /// `verdict` follows the client's name.
    pub(super) fn new(client: &Client, verdict: &str) -> Self {
        let verdict = printable(&format!("{client} {verdict}."));
        Self { client: client.clone(), banned: false, verdict, details: Vec::new(), weighed: Vec::new() }
    }

    pub(super) fn with_evidence(mut self, ban: Evidence, botnet: Option<&Botnet>) -> Self {
        let sign = botnet.map_or(String::new(), |botnet| format!(": {}", words::sign(botnet)));
        self.details.push(format!("At {} it behaved like the members of botnet {}{sign}.", moment(ban.at), ban.group));
        // These bans come of no weighing of single requests.
        if botnet.is_some_and(|botnet| matches!(botnet.sign, Sign::Pace | Sign::Suspected)) {
            self.details.push(format!("It was judged on {}.", counted(ban.requests.into(), "request")));
            return self;
        }
        self.details.push(weight(ban.requests, ban.evidence, ban.threshold));
        if ban.weighed.is_empty() {
            self.details.push(
                "Its requests were not stored, since thousands of closer calls were banned at that moment.".into(),
            );
        }
        Self { weighed: ban.weighed, ..self }
    }

    pub(super) fn with_standing(mut self, standing: &Standing) -> Self {
        let why = standing
            .spared
            .map_or("no decision fell due while it looked like a bot".into(), |spared| spared.to_string());
        self.details.push(format!("What spared it a ban at {}: {why}.", moment(standing.at)));
        self.details.push(weight(standing.requests, standing.evidence, standing.threshold));
        Self { weighed: Evidence::weighed(&standing.weighed), ..self }
    }

    pub fn from_state(store: &Store, name: &str) -> Result<Self> {
        let client = store.resolve(name)?;
        let (entry, exemption) = (store.entry(&client)?, store.shield()?.exemption(&client));
        let suspicion = store.suspect(&client)?;
        let verdict = match (&entry, exemption) {
            (Some(ban), _) if ban.is_in_force(now()) => {
                format!("is banned from {} until {}: {}", moment(ban.since), moment(ban.until), ban.reason)
            }
            (_, Some(exemption)) => format!("is not banned, and never will be: it is {}", exemption.reason()),
            _ if let Some(held) = &suspicion => {
                format!("is not banned, but is a suspect in incident {} until {}", held.incident, moment(held.until))
            }
            (Some(entry), _) if entry.state == State::Pending => {
                "will be banned unless DNS shows that it is a search engine".into()
            }
            (Some(entry), _) if entry.state == State::Pardoned && entry.until > now() => {
                format!("is not banned, and is left alone until {}: {}", moment(entry.until), entry.reason)
            }
            (Some(entry), _) if entry.strikes > 0 => {
                format!("is not banned: its last ban ended at {}", moment(entry.until))
            }
            _ => "is not banned, and is no suspect".into(),
        };
        let mut this =
            Self { banned: entry.as_ref().is_some_and(|ban| ban.is_in_force(now())), ..Self::new(&client, &verdict) };
        if let Some(evidence) = entry.and_then(|entry| entry.evidence()).filter(|_| suspicion.is_none()) {
            // In a fleet the number may be another worker's, and mean some other botnet here.
            let is_in_fleet = store.bytes("fleet_mirror")?.is_some();
            let botnet = store.botnet(evidence.group)?.filter(|_| !is_in_fleet);
            return Ok(this.with_evidence(evidence, botnet.as_ref()));
        }
        for rule in store.rules()?.iter().filter(|_| !this.banned) {
            this.details.push(format!(
                "Like anyone's, its requests fall under a rule if they match {}.",
                words::rule_patterns(rule)
            ));
        }
        let snapshot = store.bytes("detector")?.filter(|_| !this.banned);
        let Some(detector) = snapshot.map(|bytes| Detector::restore(&bytes, Settings::default())).transpose()? else {
            return Ok(this);
        };
        if let Some(involvement) = detector.involvement(&client) {
            this.details.extend(words::involvement(&involvement, store.incident(involvement.incident)?.as_ref()));
        }
        if let Some(standing) = detector.standing(&client) {
            return Ok(this.with_standing(&standing));
        }
        this.details.push("None of its requests are among those saved of the last five minutes.".into());
        Ok(this)
    }

    /// The weightiest requests on each side that has any.
    fn sides(&self) -> Vec<(&'static str, Vec<Row>)> {
        let row = |(time, request, weight): &(i64, Option<String>, f32)| {
            let request = shortened(request.as_deref().unwrap_or("(its text is no longer known)"), 90);
            (timestamp(*time).strftime("%T").to_string(), request, format!("{weight:+.1}"))
        };
        let bot = self.weighed.iter().filter(|one| one.2 > 0.0).map(row).collect();
        let visitor = self.weighed.iter().rev().filter(|one| one.2 <= 0.0).map(row).collect();
        let sides: [(_, Vec<Row>); 2] = [("Most like a bot", bot), ("Most like a visitor", visitor)];
        sides.into_iter().filter(|(_, rows)| !rows.is_empty()).collect()
    }

    pub fn text(&self) -> String {
        let mut text = format!("{}\n", self.verdict);
        text.extend(self.details.iter().map(|detail| format!("{detail}\n")));
        for (title, rows) in self.sides() {
            text += &format!("\n{title}:\n");
            text.extend(rows.iter().map(|(time, request, weight)| format!("  {weight:>5}  {time}  {request}\n")));
        }
        text
    }
}

fn weight(requests: u32, evidence: f32, threshold: f32) -> String {
    let requests = counted(requests.into(), "request");
    format!(
        "Its {requests} gave evidence of {evidence:.1}. Above 0 is more like a bot than a visitor, and a ban needs over {threshold:.0}."
    )
}
