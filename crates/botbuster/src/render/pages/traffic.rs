//! Requests over time, stacked by cohort or by host.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use botbuster_core::detector::{CohortKind, Timeline, Verdict};

use super::chart::{Axis, Chart, steps};
use crate::incident::{Botnet, Cohort, Incident, Series};
use crate::render::words;
use crate::text::{shortened, timestamp};

const MAX_COLUMNS: i64 = 300;
const MIN_WIDTH_S: i64 = 10;
/// The style sheet has this many colours for layers, besides those for visitors and crowds.
const COLOURS: usize = 6;
/// Less than this many requests a second is what is left of a subtraction.
const ROUNDING: f64 = 1e-9;

/// The load by who sends it. `incidents` come gravest first. The bans of `unapplied` botnets are drawn as a line.
pub fn by_cohort(all: &Series, incidents: &[Incident], unapplied: &[Botnet], period: Range<i64>) -> Chart {
    let is_shown = |onset, last_seen| last_seen >= period.start && onset < period.end;
    let incidents: Vec<&Incident> = incidents.iter().filter(|one| is_shown(one.onset, one.last_seen)).collect();
    // A report draws an incident as coarsely as the dashboard draws it from the store.
    let coarse = |timeline: &Timeline| Series::whole(&timeline.coarse());
    let stopped: Vec<Series> = unapplied
        .iter()
        .filter(|one| is_shown(one.onset, one.last_seen))
        .map(|botnet| coarse(&botnet.after_ban))
        .collect();
    let cohorts: Vec<(&Cohort, Series)> =
        incidents.iter().flat_map(|incident| &incident.cohorts).map(|cohort| (cohort, coarse(&cohort.load))).collect();
    let columns = Columns::new(&period, cohorts.iter().map(|(_, load)| load).chain(&stopped).chain([all]));

    // Crowds of every kind are one layer.
    let mut loads: BTreeMap<(Reverse<Verdict>, Option<CohortKind>), Vec<&Series>> = BTreeMap::new();
    for (cohort, load) in &cohorts {
        let kind = Some(cohort.kind).filter(|_| cohort.verdict > Verdict::Crowd);
        loads.entry((Reverse(cohort.verdict), kind)).or_default().push(load);
    }
    let layer = |((Reverse(verdict), kind), loads): ((_, Option<CohortKind>), Vec<&Series>)| {
        let name = kind.map_or("Crowd".into(), |kind| {
            format!("Addresses that {} ({})", words::cohort_kind(kind), words::verdict(verdict))
        });
        Layer { name, colour: colour(verdict, kind).into(), rates: columns.rates(loads) }
    };
    let layers: Vec<Layer> = loads.into_iter().map(layer).collect();
    let total = columns.rates([all]);
    let mut chart = columns.stack(&total, layers, if cohorts.is_empty() { "All requests" } else { "Other requests" });
    if !stopped.is_empty() {
        chart.draw("Load left if the bans are applied", "line", columns.tops(&less(&total, &columns.rates(&stopped))));
    }
    if let Some(gravest) = incidents.first() {
        for (time, label) in [(gravest.onset, "begins"), (gravest.noticed, "noticed")] {
            if period.contains(&time) {
                chart.mark(time as f64, label);
            }
        }
    }
    chart
}

/// The same in every chart.
fn colour(verdict: Verdict, kind: Option<CohortKind>) -> &'static str {
    match (verdict, kind) {
        (Verdict::Crowd, _) => "calm",
        (Verdict::Attack, Some(CohortKind::Fast)) => "b5",
        (Verdict::Attack, _) => "b0",
        (_, Some(CohortKind::Unusual)) => "b1",
        (_, Some(CohortKind::Fast)) => "b2",
        (_, Some(CohortKind::Scripted)) => "b4",
        _ => "b3",
    }
}

/// The load by the host that it is sent to, if there are several.
pub fn by_host(all: &Series, hosts: &[(String, Series)], period: Range<i64>) -> Option<Chart> {
    let columns = Columns::new(&period, hosts.iter().map(|(_, load)| load).chain([all]));
    let mut layers: Vec<Layer> = hosts
        .iter()
        .map(|(name, load)| Layer { name: shortened(name, 40), colour: String::new(), rates: columns.rates([load]) })
        .filter(|layer| highest(&layer.rates) > 0.0)
        .collect();
    // By peak, so that a small host under a flood is among those shown.
    layers.sort_by(|a, b| highest(&b.rates).total_cmp(&highest(&a.rates)));
    layers.truncate(COLOURS);
    layers.iter_mut().enumerate().for_each(|(place, layer)| layer.colour = format!("b{place}"));
    (layers.len() > 1).then(|| columns.stack(&columns.rates([all]), layers, "Other hosts"))
}

struct Layer {
    name: String,
    colour: String,
    rates: Vec<f64>,
}

/// A period, cut into columns of `width` seconds.
struct Columns {
    start: i64,
    end: i64,
    width: i64,
    count: usize,
}

impl Columns {
    /// No column is narrower than a bucket of any of `series`.
    fn new<'a>(period: &Range<i64>, series: impl Iterator<Item = &'a Series>) -> Self {
        let mut width = series.map(|series| series.width).fold(MIN_WIDTH_S, i64::max);
        while (period.end - period.start) / width > MAX_COLUMNS {
            width *= 2;
        }
        let start = period.start - period.start.rem_euclid(width);
        Self { start, end: period.end, width, count: ((period.end - start + width - 1) / width).max(1) as usize }
    }

    /// The requests a second in each column, of all of `series` together.
    fn rates<'a>(&self, series: impl IntoIterator<Item = &'a Series>) -> Vec<f64> {
        let mut rates = vec![0.0; self.count];
        for &(time, count) in series.into_iter().flat_map(|series| &series.buckets) {
            let column = (time - self.start).div_euclid(self.width);
            if let Some(rate) = rates.get_mut(column as usize).filter(|_| time < self.end) {
                // The last column may be short, and must not look like a drop.
                *rate +=
                    count as f64 / (self.end - self.start - column * self.width).clamp(MIN_WIDTH_S, self.width) as f64;
            }
        }
        rates
    }

    fn tops(&self, heights: &[f64]) -> Vec<(f64, f64)> {
        steps(self.start as f64, self.width as f64, heights).collect()
    }

    /// Hangs `layers` from the `total`, so that the outline is true even where they are estimates.
    fn stack(&self, total: &[f64], layers: Vec<Layer>, rest: &str) -> Chart {
        let across = format!("time (UTC), from {}", timestamp(self.start).strftime("%-d %B %Y"));
        let time = Axis::Time(self.start, self.start + self.count as i64 * self.width);
        let mut chart = Chart::new((across, time), ("requests a second", Axis::up_to(highest(total))));
        let band =
            |ceiling: &[f64], floor: &[f64]| self.tops(ceiling).into_iter().chain(self.tops(floor).into_iter().rev());
        let mut ceiling = total.to_vec();
        for Layer { name, colour, rates } in layers {
            let floor = less(&ceiling, &rates);
            chart.draw(name, format!("area {colour}"), band(&ceiling, &floor));
            ceiling = floor;
        }
        if highest(&ceiling) > ROUNDING {
            chart.draw(rest, "area visitors", band(&ceiling, &vec![0.0; self.count]));
        }
        chart
    }
}

fn less(whole: &[f64], part: &[f64]) -> Vec<f64> {
    whole.iter().zip(part).map(|(whole, part)| (whole - part).max(0.0)).collect()
}

fn highest(rates: &[f64]) -> f64 {
    rates.iter().copied().fold(0.0, f64::max)
}
