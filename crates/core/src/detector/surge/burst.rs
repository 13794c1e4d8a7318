//! On a machine that is nearly idle, one person at work or one scanner is many times the usual load. That is no incident.

use ahash::AHashMap;

use crate::detector::traffic::{Sample, Samples, WINDOW_S};
use crate::detector::tuning;

/// A few addresses send a burst if the busiest send this share of what is more than usual.
const SENT_SHARE: f64 = 0.9;

/// Whether the time from `onset` holds no more than a few addresses' bursts, which any machine takes in its stride.
/// `usual` is the requests a second in calm times.
pub fn is_small(usual: Option<f32>, samples: &Samples, onset: u32, now: u32, tuning: &tuning::Burst) -> bool {
    let Some(usual) = usual.filter(|&usual| usual < tuning.idle_rate) else { return false };
    let since = |time: u32| samples.recent.iter().filter(move |sample| sample.event.time >= time);
    let of_late = || since(now.saturating_sub(WINDOW_S));
    let requests: f64 = of_late().map(|sample| f64::from(sample.text.weight)).sum();
    let seconds: f64 = of_late().filter(|sample| sample.text.seconds.is_some()).map(Sample::cost).sum();
    let mut by_client = AHashMap::<_, f64>::new();
    since(onset).for_each(|sample| *by_client.entry(&sample.client).or_default() += f64::from(sample.text.weight));
    let mut sent: Vec<f64> = by_client.into_values().collect();
    sent.sort_unstable_by(|a, b| b.total_cmp(a));
    let (all, of_a_few): (f64, f64) = (sent.iter().sum(), sent.iter().take(tuning.addresses).sum());
    let excess = all - f64::from(usual) * f64::from(now.saturating_sub(onset));
    of_a_few >= SENT_SHARE * excess && requests < tuning.requests && seconds < tuning.working_s
}
