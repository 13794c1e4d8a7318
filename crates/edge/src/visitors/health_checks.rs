//! Knows a load balancer's health checks, which must never be shed: it would take the server out of service.
//!
//! A user agent proves nothing. A check comes from a proxy or a private address, and repeats one request, seldom.

use botbuster_access::{Rate, TokenBucket};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::visit::Visit;

/// One address may have this many different checks. One is forgotten after this many seconds of silence.
const CHECKS: usize = 8;
const SILENT_S: f64 = 300.0;
/// A check is sent at most this often. More than that is a client that has come through a proxy which names nobody.
const PACE: Rate = Rate { per_second: 2.5, burst: 5.0 };

struct Check {
    request: u64,
    last: f64,
    has_repeated: bool,
    budget: TokenBucket,
    /// When it last came too often.
    hurried: f64,
}

/// Those of one address.
#[derive(Default)]
pub struct HealthChecks(Vec<Check>);

impl HealthChecks {
    /// `visit` must come from a proxy's own address, or a private one.
    pub fn is_one(&mut self, visit: &Visit, now: f64) -> bool {
        /// One that came too often is no check for this many seconds.
        const HURRIED_S: f64 = 10.0;
        if visit.is_page || !matches!(visit.method(), b"GET" | b"HEAD" | b"OPTIONS") {
            return false;
        }
        let request = xxh3_64_with_seed(visit.target(), xxh3_64(visit.agent()));
        let checks = &mut self.0;
        let Some(check) = checks.iter_mut().find(|check| check.request == request) else {
            // The requests of others come and go, and a check that has repeated stays.
            checks.retain(|check| now - check.last < SILENT_S);
            if checks.len() >= CHECKS
                && let Some(once) = checks.iter().rposition(|check| !check.has_repeated)
            {
                checks.remove(once);
            }
            let first =
                Check { request, last: now, budget: TokenBucket::default(), hurried: f64::MIN, has_repeated: false };
            let has_room = checks.len() < CHECKS;
            checks.extend(has_room.then_some(first));
            return has_room && checks.len() < CHECKS;
        };
        (check.last, check.has_repeated) = (now, true);
        if !check.budget.try_take(1.0, PACE, now) {
            check.hurried = now;
        }
        now - check.hurried >= HURRIED_S
    }
}

#[test]
fn a_check_stays_known_among_a_flood_from_its_own_address() {
    let (mut checks, headers) = (HealthChecks::default(), hyper::HeaderMap::new());
    let mut is_one = |target: &str, now| {
        checks.is_one(&Visit::new([10, 0, 0, 1].into(), 64, b"GET", target.as_bytes(), &headers), now)
    };
    assert!(is_one("/health", 0.0) && is_one("/health", 2.0));
    let mut let_by = 0;
    for step in 400..4000 {
        let now = f64::from(step) / 100.0;
        let_by += u32::from(is_one(&format!("/crawl/{step}"), now)) + u32::from(is_one("/costly", now));
        assert!(step % 200 != 0 || is_one("/health", now));
    }
    assert!(let_by < 20, "{let_by}");
}
