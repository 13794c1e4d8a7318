//! A request's target, in its normal form and before a denial and an allowance of `/a/`.
#![no_main]

use std::sync::LazyLock;

use botbuster_access::{Action, Matcher, Origin, Rule, target};
use botbuster_core::{Request, Trait};

static RULES: LazyLock<Matcher> = LazyLock::new(|| {
    let rule = |action| {
        let (id, name, when, budget, since, until) = Default::default();
        let selector = [(Trait::Target, "^/a/".into())].into_iter().collect();
        Rule {
            id,
            name,
            selector,
            conditions: Default::default(),
            action,
            when,
            budget,
            since,
            until,
            origin: Origin::Config,
        }
    };
    Matcher::new(&[rule(Action::Deny), rule(Action::Allow)]).unwrap()
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let sent = target::without_origin(bytes);
    let normal = target::normalized(&sent);
    let path = target::split(&normal).0;
    let segments = Vec::from_iter(path.split(|&byte| byte == b'/'));
    assert!(segments[0].is_empty() && segments.len() > 1);
    assert!(
        !segments[1..segments.len() - 1].contains(&&b""[..]) && !segments.iter().any(|it| matches!(*it, b"." | b".."))
    );
    // A percent sign that was itself escaped would be read a second time.
    assert!(normal.contains(&b'%') || target::normalized(&normal) == normal);

    let matched = RULES.matches(&Request::new(0, "192.0.2.1".into(), b"GET", bytes));
    assert!(!path.starts_with(b"/a/") || matched.contains(&0), "a spelling gets past the denial");
    let mut readings = target::other_readings(&sent).into_iter().chain([sent.to_vec()]);
    assert!(
        !matched.contains(&1) || readings.all(|it| it.starts_with(b"/a/")),
        "a spelling leads out of the allowance"
    );
});
