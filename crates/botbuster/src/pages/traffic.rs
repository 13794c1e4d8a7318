//! Requests over time, split into visitors and botnets.

use std::ops::Range;

use super::chart::{Axis, Chart, steps};
use crate::incident::{Incident, Series};
use crate::text::timestamp;

const MAX_COLUMNS: i64 = 300;
/// The style sheet has this many colours for botnets. The last stands for all that are left.
const COLOURS: usize = 6;

/// `incidents` come largest first. `hypothetical` says that their bans were never applied.
pub fn traffic(all: &Series, incidents: &[Incident], period: Range<i64>, hypothetical: bool) -> Chart {
    let incidents: Vec<&Incident> =
        incidents.iter().filter(|one| one.last_seen >= period.start && one.onset < period.end).collect();
    let mut width =
        incidents.iter().flat_map(|one| [one.before_ban.width, one.after_ban.width]).fold(all.width.max(10), i64::max);
    while (period.end - period.start) / width > MAX_COLUMNS {
        width *= 2;
    }
    let start = period.start - period.start.rem_euclid(width);
    let columns = ((period.end - start + width - 1) / width).max(1) as usize;
    let rates = |series: &mut dyn Iterator<Item = &Series>| {
        let mut rates = vec![0.0; columns];
        for &(time, count) in series.flat_map(|series| &series.buckets).filter(|bucket| bucket.0 >= start) {
            rates
                .get_mut(((time - start) / width) as usize)
                .into_iter()
                .for_each(|rate| *rate += count as f64 / width as f64);
        }
        rates
    };
    let of = |some: &[&Incident]| rates(&mut some.iter().flat_map(|one| [&one.before_ban, &one.after_ban]));
    let total = rates(&mut [all].into_iter());
    let less =
        |part: Vec<f64>| -> Vec<f64> { total.iter().zip(part).map(|(all, part)| (all - part).max(0.0)).collect() };
    let tops = |heights: &[f64]| steps(start as f64, width as f64, heights).collect::<Vec<_>>();

    let across = format!("time (UTC), from {}", timestamp(start).strftime("%-d %B %Y"));
    let upward = Axis::up_to(total.iter().copied().fold(0.0, f64::max));
    let mut chart =
        Chart::new((across, Axis::Time(start, start + columns as i64 * width)), ("requests a second", upward));
    let mut floor = vec![0.0; columns];
    for layer in 0..=incidents.len().min(COLOURS) {
        let is_rest = layer == COLOURS && incidents.len() > COLOURS;
        let ceiling = less(of(if is_rest { &[] } else { &incidents[layer..] }));
        let (name, class) = match layer {
            0 => ("Visitors".into(), "area visitors".into()),
            _ if is_rest => ("Other botnets".into(), format!("area b{}", layer - 1)),
            _ => (format!("Botnet {}", incidents[layer - 1].id), format!("area b{}", layer - 1)),
        };
        chart.draw(name, class, tops(&ceiling).into_iter().chain(tops(&floor).into_iter().rev()));
        floor = ceiling;
    }
    if let Some(first) = incidents.iter().min_by_key(|one| one.onset) {
        if hypothetical {
            chart.draw(
                "Load left if the bans are applied",
                "line",
                tops(&less(rates(&mut incidents.iter().map(|one| &one.after_ban)))),
            );
        }
        let first_ban = incidents.iter().map(|one| one.first_ban).min().unwrap_or(first.first_ban);
        for (time, label) in [(first.onset, "attack begins"), (first_ban, "first ban")] {
            if time >= start {
                chart.mark(time as f64, label);
            }
        }
    }
    chart
}
