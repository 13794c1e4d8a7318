//! Why one client was treated as it was, for the terminal and the dashboard.

use askama::Template;
use botbuster_core::Client;
use botbuster_core::detector::{Sign, Standing};

use crate::incident::{Botnet, Evidence, WeighedRequest};
use crate::render::words;
use crate::text::{counted, moment, printable, shortened, timestamp};

#[derive(Template)]
#[template(path = "explanation.html")]
pub struct Explanation {
    client: Client,
    pub banned: bool,
    verdict: String,
    /// What keeps its ban from taking effect.
    pub caveat: Option<String>,
    /// The rules that bear on its requests.
    pub rules: Vec<String>,
    pub details: Vec<String>,
    weighed: Vec<WeighedRequest>,
    /// What was done to it, the oldest first.
    pub lately: Vec<String>,
    /// For the dashboard's buttons: whose ban holds it, and which entries of the allowlist.
    pub ban: Option<Client>,
    pub allowances: Vec<String>,
    pub is_suspect: bool,
    pub is_exempt: bool,
}

struct Row {
    time: String,
    request: String,
    weight: String,
}

impl Explanation {
    /// `verdict` follows the client's name.
    pub fn new(client: &Client, verdict: &str) -> Self {
        let verdict = printable(&format!("{client} {verdict}."));
        let (banned, details, weighed, lately, ban, allowances, is_suspect, is_exempt) = Default::default();
        Self {
            client: client.clone(),
            banned,
            verdict,
            caveat: None,
            rules: Vec::new(),
            details,
            weighed,
            lately,
            ban,
            allowances,
            is_suspect,
            is_exempt,
        }
    }

    pub fn with_evidence(mut self, ban: Evidence, botnet: Option<&Botnet>) -> Self {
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

    pub fn with_standing(mut self, standing: &Standing) -> Self {
        let why = standing
            .spared
            .map_or("no decision fell due while it looked like a bot".into(), |spared| spared.to_string());
        self.details.push(format!("What spared it a ban at {}: {why}.", moment(standing.at)));
        self.details.push(weight(standing.requests, standing.evidence, standing.threshold));
        Self { weighed: standing.weighed.iter().map(WeighedRequest::from).collect(), ..self }
    }

    /// The weightiest requests on each side that has any.
    fn sides(&self) -> Vec<(&'static str, Vec<Row>)> {
        let row = |WeighedRequest { time, request, weight }: &WeighedRequest| {
            let request = shortened(request.as_deref().unwrap_or("(its text is no longer known)"), 90);
            Row { time: timestamp(*time).strftime("%T").to_string(), request, weight: format!("{weight:+.1}") }
        };
        let bot = self.weighed.iter().filter(|one| one.weight > 0.0).map(row).collect();
        let visitor = self.weighed.iter().rev().filter(|one| one.weight <= 0.0).map(row).collect();
        let sides: [(_, Vec<Row>); 2] = [("Most like a bot", bot), ("Most like a visitor", visitor)];
        sides.into_iter().filter(|(_, rows)| !rows.is_empty()).collect()
    }

    pub fn text(&self) -> String {
        let mut text = format!("{}\n", self.verdict);
        text.extend(self.rules.iter().chain(&self.details).map(|detail| format!("{detail}\n")));
        if !self.lately.is_empty() {
            text += &format!("\nWhat was done to it lately:\n  {}\n", self.lately.join("\n  "));
        }
        for (title, rows) in self.sides() {
            text += &format!("\n{title}:\n");
            text.extend(rows.iter().map(|Row { time, request, weight }| format!("  {weight:>5}  {time}  {request}\n")));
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
