//! How the requests of an incident were answered, and how quickly.

use std::ops::Range;

use botbuster_logs::handling::Outcome;

use super::chart::{Axis, Chart, steps};
use crate::incident::{LOAD_S, Load};
use crate::render::words::outcomes::title;
use crate::text::timestamp;

const MAX_COLUMNS: i64 = 240;

/// Its name, its colour, and its part of a load.
type Layer = (&'static str, &'static str, fn(&Load) -> u64);

/// A period's loads, in columns of `width` seconds.
pub struct Answered {
    start: i64,
    width: i64,
    columns: Vec<Load>,
}

impl Answered {
    pub fn new(loads: &[(i64, Load)], period: &Range<i64>) -> Self {
        let width = LOAD_S * (1 + (period.end - period.start) / (LOAD_S * MAX_COLUMNS));
        let start = period.start - period.start.rem_euclid(LOAD_S);
        let mut columns = vec![Load::default(); ((period.end - start) / width).max(1) as usize];
        for &(time, load) in loads {
            if let Some(column) = columns.get_mut((time - start).div_euclid(width) as usize) {
                *column += load;
            }
        }
        Self { start, width, columns }
    }

    fn chart(&self, upward: &'static str, most: f64) -> Chart {
        let across = format!("time (UTC), from {}", timestamp(self.start).strftime("%-d %B %Y"));
        let time = Axis::Time(self.start, self.start + self.columns.len() as i64 * self.width);
        Chart::new((across, time), (upward, Axis::up_to(most)))
    }

    pub fn load_chart(&self) -> Chart {
        let rate = |count: u64| count as f64 / self.width as f64;
        let most = self.columns.iter().map(|load| load.requests).max().unwrap_or(0);
        let mut chart = self.chart("requests a second", rate(most));
        let layers: [Layer; 6] = [
            (title(Outcome::Served), "visitors", |load| load.outcomes[Outcome::Served]),
            (title(Outcome::Cached), "calm", |load| load.outcomes[Outcome::Cached]),
            (title(Outcome::Failed), "b0", |load| load.outcomes[Outcome::Failed]),
            (title(Outcome::Challenged), "b3", |load| load.outcomes[Outcome::Challenged]),
            (title(Outcome::Refused), "b1", |load| load.outcomes[Outcome::Refused]),
            ("No status in the log", "b5", |load| load.requests.saturating_sub(load.outcomes.all())),
        ];
        let tops = |heights: &[f64]| Vec::from_iter(steps(self.start as f64, self.width as f64, heights));
        let mut floor = vec![0.0; self.columns.len()];
        for (name, colour, count) in layers {
            let ceiling: Vec<f64> =
                self.columns.iter().zip(&floor).map(|(load, low)| low + rate(count(load))).collect();
            if ceiling != floor {
                let outline = tops(&ceiling).into_iter().chain(tops(&floor).into_iter().rev());
                chart.draw(name, format!("area {colour}"), outline);
            }
            floor = ceiling;
        }
        chart
    }

    /// `None` if the log has no response times.
    pub fn time_chart(&self) -> Option<Chart> {
        let middle = |place: usize| self.start as f64 + (place as f64 + 0.5) * self.width as f64;
        let means =
            self.columns.iter().enumerate().filter_map(|(place, load)| Some((middle(place), load.mean_seconds()?)));
        let mut chart = self.chart("seconds", means.clone().map(|(_, mean)| mean).reduce(f64::max)?);
        chart.draw("Mean response time, without the refusals", "line calm", means);
        Some(chart)
    }
}
