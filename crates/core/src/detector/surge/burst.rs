//! On a machine that is nearly idle, one person at work or one scanner is many times the usual load. That is no incident.

use ahash::AHashMap;

use crate::detector::traffic::{Samples, WINDOW_S};
use crate::detector::tuning;

/// The addresses that are counted are the busiest, which together send this share of the requests.
const SENT_SHARE: f64 = 0.9;

/// Whether the last minutes hold no more than a few addresses' bursts, which any machine takes in its stride.
/// `usual` is the requests a second in calm times.
pub fn is_small(usual: Option<f32>, samples: &Samples, now: u32, tuning: &tuning::Burst) -> bool {
    if usual.is_none_or(|usual| usual >= tuning.idle_rate) {
        return false;
    }
    let (mut by_client, mut seconds) = (AHashMap::<_, f64>::new(), 0.0);
    for sample in samples.recent.iter().filter(|sample| sample.event.time + WINDOW_S >= now) {
        *by_client.entry(&sample.client).or_default() += f64::from(sample.text.weight);
        seconds += sample.text.seconds.map_or(0.0, |_| sample.cost());
    }
    let mut sent: Vec<f64> = by_client.into_values().collect();
    sent.sort_unstable_by(|a, b| b.total_cmp(a));
    let (all, of_a_few): (f64, f64) = (sent.iter().sum(), sent.iter().take(tuning.addresses).sum());
    of_a_few >= SENT_SHARE * all && all < tuning.requests && seconds < tuning.working_s
}
