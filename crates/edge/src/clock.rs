/// Seconds since 1970 by this machine's clock, with their fraction.
pub fn seconds() -> f64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}
