//! Draws a figure.

use anyhow::Result;
use plotters::prelude::*;

use super::figure::{Figure, Point, Scale};

const WIDTH: u32 = 960;
const HEIGHT: u32 = 440;
const LEGEND_WIDTH: u32 = 260;
/// Okabe and Ito's, which need no telling of red from green.
const COLOURS: [RGBColor; 5] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167), BLACK];

pub fn draw(figure: &Figure) -> Result<String> {
    let place = |x: f64| if let Scale::Doubling(_) = figure.x { x.log2() } else { x };
    let points = || figure.curves.iter().flat_map(|curve| &curve.points);
    let top = points().map(|point| point.mean + point.margin).fold(1.0, f64::max) * 1.05;
    // Rates are compared with one another, and shares with nothing.
    let lowest = points().map(|point| point.mean - point.margin).fold(top, f64::min);
    let bottom = if lowest > 0.4 * top { 0.95 * lowest } else { 0.0 };
    let (first, last) =
        points().map(|point| place(point.x)).fold((f64::MAX, 1.0_f64), |(low, high), x| (low.min(x), high.max(x)));
    let (across, x_label, ticks) = match &figure.x {
        Scale::Linear(label) => (0.0..last, *label, 10),
        Scale::Doubling(label) => (first..last, *label, (last - first) as usize + 1),
        Scale::Names(names) => (-0.5..names.len() as f64 - 0.5, "", names.len() + 1),
    };
    let name_x = |&x: &f64| match &figure.x {
        Scale::Linear(_) => format!("{x:.0}"),
        Scale::Doubling(_) => format!("{:.0}", x.exp2()),
        Scale::Names(names) => names.get(x.round() as usize).copied().unwrap_or_default().into(),
    };

    let mut svg = String::new();
    let whole = SVGBackend::with_string(&mut svg, (WIDTH, HEIGHT)).into_drawing_area();
    whole.fill(&WHITE)?;
    whole.draw_text(&figure.title, &("sans-serif", 20).into(), (12, 10))?;
    let (plot, legend) = whole.split_horizontally(WIDTH - LEGEND_WIDTH);
    let mut chart = ChartBuilder::on(&plot)
        .margin(14)
        .margin_top(44)
        .x_label_area_size(42)
        .y_label_area_size(56)
        .build_cartesian_2d(across, bottom..top)?;
    let small = ("sans-serif", if let Scale::Names(_) = figure.x { 13 } else { 16 });
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.1)).label_style(small).axis_desc_style(("sans-serif", 16));
    mesh.x_desc(x_label)
        .y_desc(figure.y_label)
        .x_labels(ticks)
        .x_label_formatter(&name_x)
        .y_label_formatter(&|y| format!("{}", (y * 100.0).round() / 100.0))
        .draw()?;

    for (row, curve) in figure.curves.iter().enumerate() {
        let colour = COLOURS[curve.colour % COLOURS.len()];
        let (stroke, at) = (colour.stroke_width(2), |point: &Point, side: f64| {
            (place(point.x), (point.mean + side * point.margin).max(0.0))
        });
        let key_y = 60 + 22 * row as i32;
        let (line, key) = (curve.points.iter().map(|point| at(point, 0.0)), [0, 26].map(|x| (x, key_y)));
        if let Scale::Names(_) = figure.x {
            let (width, fill) =
                (0.8 / figure.curves.len() as f64, colour.mix(if curve.dashed { 0.35 } else { 1.0 }).filled());
            let shifted = |(x, y): (f64, f64), part: f64| (x - 0.4 + width * (row as f64 + part), y);
            chart
                .draw_series(line.map(|(x, y)| Rectangle::new([shifted((x, 0.0), 0.0), shifted((x, y), 1.0)], fill)))?;
            chart.draw_series(
                curve
                    .points
                    .iter()
                    .map(|point| PathElement::new([-1.0, 1.0].map(|side| shifted(at(point, side), 0.5)), BLACK)),
            )?;
            legend.draw(&Rectangle::new([(0, key_y - 6), (26, key_y + 6)], fill))?;
        } else {
            let band = curve
                .points
                .iter()
                .map(|point| at(point, 1.0))
                .chain(curve.points.iter().rev().map(|point| at(point, -1.0)));
            chart.draw_series([Polygon::new(band.collect::<Vec<_>>(), colour.mix(0.2))])?;
            let dash = if curve.dashed { 7 } else { 100_000 };
            chart.draw_series(DashedLineSeries::new(line, dash, 4, stroke))?;
            legend.draw(&plotters::element::DashedPathElement::new(key, dash, 4, stroke))?;
        }
        legend.draw_text(&curve.name, &("sans-serif", 15).into(), (32, key_y - 6))?;
    }
    whole.present()?;
    drop((chart, plot, legend, whole));
    Ok(svg)
}
