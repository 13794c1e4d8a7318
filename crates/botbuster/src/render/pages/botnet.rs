//! The case against one botnet.

use askama::Template;
use botbuster_core::detector::{Innovation, Portrait, Sign};

use super::chart::{Axis, Chart, steps};
use super::{Facts, Ranking};
use crate::incident::Botnet;
use crate::render::words;
use crate::text::{about_percent, duration, grouped, moment, rate, roughly};

/// The histogram's range and the width of its bars. Evidence beyond the range is in the last bar.
const EVIDENCE: (i32, i32, i32) = (-30, 40, 2);
/// A curve follows its line if it ends within this ratio of it. The line comes from a count of repeats, which is noisy.
const ON_THE_LINE: f32 = 1.25;

#[derive(Template)]
#[template(path = "botnet.html")]
pub struct BotnetPart {
    pub id: u32,
    story: String,
    /// What the pictures of a shared dictionary show.
    comparison: Option<String>,
    has_visitors: bool,
    has_sample: bool,
    facts: Facts,
    bots: Chart,
    visitors: Chart,
    threshold: f32,
    judged: String,
    evidence: Chart,
    rankings: [Ranking; 3],
}

impl From<&Botnet> for BotnetPart {
    fn from(botnet: &Botnet) -> Self {
        let portrait = &botnet.portrait;
        Self {
            id: botnet.id,
            story: format!(
                "It arrived at {}, and its first members were banned {} later, because {}.",
                moment(botnet.onset),
                duration(botnet.first_ban - botnet.onset),
                words::sign(botnet)
            ),
            comparison: comparison(portrait).filter(|_| botnet.sign == Sign::Dictionary),
            has_visitors: !portrait.visitors.is_empty(),
            has_sample: !portrait.evidence.is_empty(),
            facts: facts(botnet),
            bots: innovation(&portrait.bots, "b0"),
            visitors: innovation(&portrait.visitors, "calm"),
            threshold: botnet.threshold,
            judged: moment(portrait.at),
            evidence: evidence(botnet),
            rankings: [
                Ranking::new(["What it asks for", "Target", "Requests (at least)"], &botnet.targets),
                Ranking::new(["What it claims to be", "User agent", "Requests (at least)"], &botnet.agents),
                Ranking::new(["Where it comes from", "Network", "Bans (at least)"], &botnet.networks),
            ],
        }
    }
}

fn facts(botnet: &Botnet) -> Facts {
    let rates = botnet.indicators();
    let mut facts = vec![
        ("Bans", grouped(botnet.clients)),
        ("Requests a second", format!("about {}", rate(rates.lambda))),
        ("Share of the load", about_percent(botnet.share)),
    ];
    if botnet.sign == Sign::Dictionary {
        facts.push(("Targets in its list", format!("about {}", roughly(botnet.dictionary_size.round() as u64))));
        facts.push(("New targets a second", format!("about {}", rate(rates.alpha))));
    }
    Facts { tiles: facts }
}

/// Reads the ends of the curves, so that the caption can claim nothing that they do not show.
fn comparison(portrait: &Portrait) -> Option<String> {
    let reading = |who: &str, end: &Innovation| {
        let place = match end.distinct as f32 / end.one_dictionary {
            ratio if ratio < 1.0 / ON_THE_LINE => {
                "fall below that line, as they repeat one another more than themselves"
            }
            ratio if ratio > ON_THE_LINE => "rise above that line, as they repeat themselves more than one another",
            _ => "follow that line",
        };
        format!(
            "The sampled {who} {place}: {} different targets in {} requests, where it predicts {}.",
            grouped(end.distinct.into()),
            grouped(end.requests.into()),
            grouped(end.one_dictionary.round() as u64),
        )
    };
    let visitors = portrait.visitors.last().map_or(String::new(), |end| reading("visitors", end));
    Some(format!("{} {visitors}", reading("bots", portrait.bots.last()?)))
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

fn evidence(botnet: &Botnet) -> Chart {
    let (low, high, width) = EVIDENCE;
    let shares = |counts: &[(i32, u32)]| {
        let (mut bars, all) =
            (vec![0.0; ((high - low) / width) as usize], counts.iter().map(|&(_, count)| count).sum::<u32>());
        for &(evidence, count) in counts {
            bars[((evidence.clamp(low, high - 1) - low) / width) as usize] += 100.0 * f64::from(count) / f64::from(all);
        }
        bars
    };
    let (during, calm) = (shares(&botnet.portrait.evidence), shares(&botnet.portrait.calm_evidence));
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
    if !botnet.portrait.calm_evidence.is_empty() {
        chart.draw("Clients of the calm period", "line calm", outline(&calm));
    }
    chart.mark(botnet.threshold.into(), "ban threshold");
    chart
}
