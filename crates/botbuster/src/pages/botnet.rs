//! The case against one botnet.

use askama::Template;
use botbuster_core::detector::{Innovation, Sign};

use super::chart::{Axis, Chart, steps};
use super::{Facts, Ranking};
use crate::incident::Incident;
use crate::text::{duration, grouped, moment, percent, rate};

/// The histogram's range and the width of its bars. Evidence beyond the range is in the last bar.
const EVIDENCE: (i32, i32, i32) = (-30, 40, 2);

#[derive(Template)]
#[template(path = "botnet.html")]
pub struct BotnetPart {
    story: String,
    has_dictionary: bool,
    has_sample: bool,
    facts: Facts,
    bots: Chart,
    visitors: Chart,
    threshold: f32,
    judged: String,
    evidence: Chart,
    rankings: [Ranking; 3],
}

impl From<&Incident> for BotnetPart {
    fn from(incident: &Incident) -> Self {
        let (rates, portrait) = (incident.indicators(), &incident.portrait);
        Self {
            story: format!(
                "It arrived at {}, and its first members were banned {} later. It gave itself away because {}.",
                moment(incident.onset),
                duration(incident.first_ban - incident.onset),
                incident.sign()
            ),
            has_dictionary: incident.sign == Sign::Dictionary,
            has_sample: !portrait.evidence.is_empty(),
            facts: Facts(vec![
                ("Addresses", grouped(incident.clients)),
                ("Requests a second", rate(rates.lambda)),
                ("Share of the load", percent(incident.share)),
                ("Targets in its list", format!("about {}", grouped(incident.dictionary_size.round() as u64))),
                ("New targets a second", rate(rates.alpha)),
            ]),
            bots: innovation(&portrait.bots, "b0"),
            visitors: innovation(&portrait.visitors, "calm"),
            threshold: incident.threshold,
            judged: moment(portrait.at),
            evidence: evidence(incident),
            rankings: [
                Ranking::new(["What it asks for", "Target", "Requests"], &incident.targets),
                Ranking::new(["What it claims to be", "User agent", "Requests"], &incident.agents),
                Ranking::new(["Where it comes from", "Network", "Addresses"], &incident.networks),
            ],
        }
    }
}

fn innovation(points: &[Innovation], colour: &str) -> Chart {
    let most = Axis::Log(points.last().map_or(0.0, |last| last.requests.into()));
    let mut chart = Chart::new(("requests, as more of them are added", most), ("different targets", most));
    let curve = |height: fn(&Innovation) -> f64| points.iter().map(move |point| (point.requests.into(), height(point)));
    chart.draw("Measured", format!("line thick {colour}"), curve(|point| point.distinct.into()));
    chart.draw("Nothing shared", "line dotted", curve(|point| point.independent.into()));
    chart.draw("One shared list", "line dashed", curve(|point| point.one_dictionary.into()));
    chart
}

fn evidence(incident: &Incident) -> Chart {
    let (low, high, width) = EVIDENCE;
    let shares = |counts: &[(i32, u32)]| {
        let (mut bars, all) =
            (vec![0.0; ((high - low) / width) as usize], counts.iter().map(|count| count.1).sum::<u32>());
        for &(evidence, count) in counts {
            bars[((evidence.clamp(low, high - 1) - low) / width) as usize] += 100.0 * f64::from(count) / f64::from(all);
        }
        bars
    };
    let (during, calm) = (shares(&incident.portrait.evidence), shares(&incident.portrait.calm_evidence));
    let upward = Axis::up_to(during.iter().chain(&calm).copied().fold(0.0, f64::max));
    let across = "evidence: like a visitor to the left, like a bot to the right";
    let mut chart = Chart::new((across, Axis::Linear(low.into(), high.into())), ("% of clients", upward));
    let outline = |bars: &[f64]| {
        [(low.into(), 0.0)]
            .into_iter()
            .chain(steps(low.into(), width.into(), bars))
            .chain([(high.into(), 0.0)])
            .collect::<Vec<_>>()
    };
    chart.draw("All clients during the attack", "area b0", outline(&during));
    if !incident.portrait.calm_evidence.is_empty() {
        chart.draw("Clients of the calm period", "line calm", outline(&calm));
    }
    chart.mark(incident.threshold.into(), "ban threshold");
    chart
}
