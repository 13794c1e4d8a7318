//! Which TLS handshakes go with which browsers, as the site's own visitors have shown in calm times.
//!
//! Only the ciphers are compared, which a browser keeps from release to release and a script's library does not share.

use ahash::AHashMap;
use parking_lot::RwLock;

use crate::tls::Ja4;

/// What a browser's agent has before its version. Edge and Opera say Chrome too, and Safari says Version.
const FAMILIES: [&str; 3] = ["Firefox/", "Chrome/", "Version/"];
/// A version is known once so many visitors have had it, or a later one.
const LEAST_VISITORS: u32 = 10;
/// Ciphers go with a browser if one in so many of its visitors has them. Scripts come in calm times too.
const LEAST_PART: u32 = 50;
/// When a browser has had so many visitors, all its counts are halved. That forgets the past, and bounds the tables.
const MOST_VISITORS: u32 = 2000;

#[derive(Default)]
struct Family {
    visitors: u32,
    by_version: AHashMap<u32, u32>,
    by_ciphers: AHashMap<[u8; 12], u32>,
    /// The latest that is known.
    version: Option<u32>,
}

#[derive(Default)]
pub struct Browsers(RwLock<[Family; FAMILIES.len()]>);

impl Browsers {
    /// Give it each visitor once.
    pub fn learn(&self, agent: &[u8], ja4: Ja4) {
        let Some((place, version)) = claim(agent) else { return };
        let family = &mut self.0.write()[place];
        family.visitors += 1;
        *family.by_version.entry(version).or_default() += 1;
        *family.by_ciphers.entry(ja4.ciphers()).or_default() += 1;
        if family.visitors >= MOST_VISITORS {
            let halve = |count: &mut u32| std::mem::replace(count, *count / 2) > 1;
            family.visitors /= 2;
            family.by_version.retain(|_, count| halve(count));
            family.by_ciphers.retain(|_, count| halve(count));
        }
        let mut versions = Vec::from_iter(family.by_version.iter());
        versions.sort_unstable();
        let mut later = 0;
        family.version = versions.into_iter().rev().find_map(|(&version, visitors)| {
            later += visitors;
            (later >= LEAST_VISITORS).then_some(version)
        });
    }

    /// Whether `agent` names a known browser, and `ja4` is not that browser's. A later release may shake hands in any way.
    pub fn belies(&self, agent: &[u8], ja4: Ja4) -> bool {
        let Some((place, version)) = claim(agent) else { return false };
        let family = &self.0.read()[place];
        let alike = family.by_ciphers.get(&ja4.ciphers()).copied().unwrap_or(0);
        family.version.is_some_and(|known| version <= known) && alike * LEAST_PART < family.visitors
    }
}

/// The place of its family, and the first number of its version.
fn claim(agent: &[u8]) -> Option<(usize, u32)> {
    let agent = str::from_utf8(agent).ok()?;
    let version = |name| agent.split_once(name)?.1.split('.').next()?.parse().ok();
    FAMILIES.iter().enumerate().find_map(|(place, name)| Some((place, version(name)?)))
}

#[test]
fn a_script_that_claims_a_known_browser_is_belied_and_a_new_release_is_not() {
    let [chrome, resumed, script] = [
        b"t13d1516h2_8daaf6152771_e5627efa2ab1",
        b"t13d1517h2_8daaf6152771_b0da82dd1658",
        b"t13d3112h2_e8f1e7e78f70_b26ce05bbdd6",
    ]
    .map(|text| Ja4::parse(text).unwrap());
    let (browsers, agent) =
        (Browsers::default(), |name: &str| format!("Mozilla/5.0 {name}.0 Safari/537.36").into_bytes());
    (0..9).for_each(|_| browsers.learn(&agent("Chrome/140"), chrome));
    assert!(!browsers.belies(&agent("Chrome/140"), script), "too few have come");
    for visitor in 0..5000 {
        browsers.learn(&agent("Chrome/140"), if visitor % 100 == 0 { script } else { chrome });
    }
    (0..3).for_each(|_| browsers.learn(&agent("Chrome/141"), chrome));
    let belies = |(name, ja4)| browsers.belies(&agent(name), ja4);
    assert_eq!([("Chrome/140", script), ("Chrome/90", script)].map(belies), [true; 2]);
    let honest = [("Chrome/140", resumed), ("Chrome/141", script), ("Firefox/140", script), ("curl/8", script)];
    assert_eq!(honest.map(belies), [false; 4]);
}
