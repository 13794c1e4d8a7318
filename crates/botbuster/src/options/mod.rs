//! Groups of settings that several commands share, as flags and as tables of the config. Each is defined once, and turns
//! itself into plain values.

mod detector;
mod input;
mod output;
mod period;
mod ports;

pub use detector::DetectorFlags;
pub use input::InputFlags;
pub use output::Output;
pub use period::Period;
pub use ports::PortFlags;

pub const DEFAULT_STATE: &str = "/var/lib/botbuster";

/// Reads a number that must lie in `range`.
pub fn within(range: std::ops::RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}
