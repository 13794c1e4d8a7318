//! The data of one figure.

pub struct Figure {
    /// The file's name, without an ending.
    pub name: String,
    pub title: String,
    pub x: Scale,
    pub y_label: &'static str,
    pub curves: Vec<Curve>,
}

pub enum Scale {
    Linear(&'static str),
    /// Doubles at each step.
    Doubling(&'static str),
    /// An x is a place in this list.
    Names(Vec<&'static str>),
}

pub struct Curve {
    pub name: String,
    pub colour: usize,
    pub dashed: bool,
    pub points: Vec<Point>,
}

/// A mean, with its 95% confidence interval.
#[derive(Clone, Copy)]
pub struct Point {
    pub x: f64,
    pub mean: f64,
    pub margin: f64,
}

impl Curve {
    /// The mean of `trials`, each of which has a value for each of `xs`. What is not finite is left out.
    pub fn averaged(
        name: impl Into<String>,
        colour: usize,
        xs: &[f64],
        trials: impl Iterator<Item = Vec<f64>>,
    ) -> Self {
        let trials: Vec<Vec<f64>> = trials.collect();
        let point = |(place, &x): (usize, &f64)| {
            let values: Vec<f64> = trials.iter().map(|trial| trial[place]).filter(|value| value.is_finite()).collect();
            let count = values.len() as f64;
            let mean = values.iter().sum::<f64>() / count;
            let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0);
            (values.len() > 1).then(|| Point { x, mean, margin: 1.96 * (variance / count).sqrt() })
        };
        Self { name: name.into(), colour, dashed: false, points: xs.iter().enumerate().filter_map(point).collect() }
    }

    /// What the theory predicts.
    pub fn predicted(name: impl Into<String>, colour: usize, xs: &[f64], y: impl Fn(f64) -> f64) -> Self {
        Self {
            name: name.into(),
            colour,
            dashed: true,
            points: xs.iter().map(|&x| Point { x, mean: y(x), margin: 0.0 }).collect(),
        }
    }

    pub fn dashed(self) -> Self {
        Self { dashed: true, ..self }
    }
}

impl Figure {
    pub fn csv(&self) -> String {
        let mut text = String::from("series,x,mean,low,high\n");
        for curve in &self.curves {
            for &Point { x, mean, margin } in &curve.points {
                let x = if let Scale::Names(names) = &self.x {
                    names[x as usize].into()
                } else {
                    format!("{}", (x * 1e4).round() / 1e4)
                };
                text +=
                    &format!("\"{}\",{x},{mean:.4},{:.4},{:.4}\n", curve.name, (mean - margin).max(0.0), mean + margin);
            }
        }
        text
    }
}
