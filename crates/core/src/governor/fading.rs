//! A sum that forgets.

/// What was added `span` seconds ago counts for 1/e of itself. So the sum over the span is a recent rate.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fading {
    sum: f64,
    at: f64,
}

impl Fading {
    pub fn sum(&self, span: f64, now: f64) -> f64 {
        self.sum * ((self.at - now).min(0.0) / span).exp()
    }

    /// A second.
    pub fn rate(&self, span: f64, now: f64) -> f64 {
        self.sum(span, now) / span
    }

    pub fn add(&mut self, amount: f64, span: f64, now: f64) {
        *self = Self { sum: self.sum(span, now) + amount, at: now };
    }

    pub fn refund(&mut self, amount: f64, span: f64, now: f64) {
        *self = Self { sum: (self.sum(span, now) - amount).max(0.0), at: now };
    }
}

#[test]
fn a_steady_stream_gives_its_rate_and_then_fades() {
    let mut fading = Fading::default();
    (0..1000).for_each(|tenth| fading.add(0.3, 5.0, f64::from(tenth) / 10.0));
    assert!((fading.rate(5.0, 100.0) - 3.0).abs() < 0.05);
    assert!(fading.rate(5.0, 150.0) < 0.001);
}
