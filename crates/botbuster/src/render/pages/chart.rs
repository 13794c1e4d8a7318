//! A plot that stretches to any width while its text keeps its size.

use std::fmt::Write;

use askama::Template;

use crate::text::timestamp;

/// Places are percentages, from the top left.
#[derive(Template)]
#[template(path = "chart.html")]
pub struct Chart {
    x: Axis,
    y: Axis,
    across: String,
    upward: &'static str,
    x_ticks: Vec<(f64, String)>,
    y_ticks: Vec<(f64, String)>,
    shapes: Vec<Shape>,
    marks: Vec<(f64, String)>,
}

struct Shape {
    name: String,
    class: String,
    path: String,
}

#[derive(Clone, Copy)]
pub enum Axis {
    Linear(f64, f64),
    /// From 1 up to this.
    Log(f64),
    Time(i64, i64),
}

impl Axis {
    /// From 0 to a round number above `most`.
    pub fn up_to(most: f64) -> Self {
        let step = round_step(most.max(0.01) / 5.0);
        Self::Linear(0.0, (most * 1.1 / step).ceil().max(1.0) * step)
    }

    fn place(self, value: f64) -> f64 {
        let share = match self {
            Self::Linear(low, high) => (value - low) / (high - low),
            Self::Log(high) => value.max(1.0).ln() / high.max(10.0).ln(),
            Self::Time(start, end) => (value - start as f64) / (end - start) as f64,
        };
        (share.clamp(0.0, 1.0) * 10_000.0).round() / 100.0
    }

    fn ticks(self) -> Vec<(f64, String)> {
        let multiples = |low: f64, high: f64, step: f64| {
            ((low / step).ceil() as i64..=(high / step + 1e-9).floor() as i64).map(move |n| n as f64 * step)
        };
        match self {
            Self::Linear(low, high) => {
                multiples(low, high, round_step((high - low) / 6.0)).map(|value| (value, short_number(value))).collect()
            }
            Self::Log(high) => (0..=high.max(10.0).log10() as i32)
                .map(|power| 10_f64.powi(power))
                .map(|value| (value, short_number(value)))
                .collect(),
            Self::Time(start, end) => {
                let rough = (end - start) / 5;
                let steps = [60, 120, 300, 600, 1800, 3600, 7200, 21_600, 43_200];
                let step = steps.into_iter().find(|&step| step >= rough).unwrap_or((rough / 86_400 + 1) * 86_400);
                let label = |time: f64| {
                    timestamp(time as i64).strftime(if time % 86_400.0 == 0.0 { "%-d %b" } else { "%R" }).to_string()
                };
                multiples(start as f64, end as f64, step as f64).map(|time| (time, label(time))).collect()
            }
        }
    }
}

/// The first of 1, 2 and 5 times a power of ten that is at least `least`.
fn round_step(least: f64) -> f64 {
    let power = 10_f64.powf(least.log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power).find(|&step| step >= least).unwrap_or(10.0 * power)
}

fn short_number(value: f64) -> String {
    let (scaled, unit) = match value {
        1e6.. => (value / 1e6, "M"),
        1e4.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    format!("{}{unit}", (scaled * 1000.0).round() / 1000.0)
}

impl Chart {
    pub fn new((across, x): (impl Into<String>, Axis), (upward, y): (&'static str, Axis)) -> Self {
        let x_ticks = x.ticks().into_iter().map(|(value, label)| (x.place(value), label)).collect();
        let y_ticks = y.ticks().into_iter().map(|(value, label)| (100.0 - y.place(value), label)).collect();
        Self { x, y, across: across.into(), upward, x_ticks, y_ticks, shapes: Vec::new(), marks: Vec::new() }
    }

    /// `class` begins with `line`, or with `area` for an outline that is filled.
    pub fn draw(
        &mut self,
        name: impl Into<String>,
        class: impl Into<String>,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) {
        let mut path = String::new();
        for (x, y) in points {
            let verb = if path.is_empty() { 'M' } else { 'L' };
            _ = write!(path, "{verb}{} {:.1}", self.x.place(x), 100.0 - self.y.place(y));
        }
        self.shapes.push(Shape { name: name.into(), class: class.into(), path });
    }

    pub fn mark(&mut self, x: f64, label: impl Into<String>) {
        self.marks.push((self.x.place(x), label.into()));
    }
}

/// The tops of columns of one `width` that begin at `start`.
pub fn steps(start: f64, width: f64, heights: &[f64]) -> impl DoubleEndedIterator<Item = (f64, f64)> {
    heights
        .iter()
        .enumerate()
        .flat_map(move |(n, &height)| [n, n + 1].map(|edge| (start + edge as f64 * width, height)))
}
