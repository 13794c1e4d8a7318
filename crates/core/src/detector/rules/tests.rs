use super::*;
use crate::detector::traffic::Event;
use crate::detector::traffic::samples::Text;
use crate::{Client, Request};

const BROWSER: &str = "Mozilla/5.0 Chrome/140.0";

/// `line` gives each request's client, host, target and agent.
fn samples(count: usize, line: impl Fn(usize) -> [String; 4]) -> Vec<Sample> {
    let sample = |[client, host, target, agent]: [String; 4]| {
        let request = Request::new(0, Client::from(&*client), b"GET", target.as_bytes());
        let request = Request { agent: agent.as_bytes(), host: host.as_bytes(), ..request };
        Sample::new(request.client.clone(), Event::new(&request, 0), Text::new(&request, 1, false))
    };
    (0..count).map(line).map(sample).collect()
}

fn home(n: usize) -> String {
    format!("{}.{}.1.1", 20 + n % 70, n % 251)
}

/// The words of the rules for `flood`, on a site where one request in 20 has an `id`.
fn rules(flood: impl Fn(usize) -> [String; 4], budget: f64, owners: Option<&Owners>) -> Vec<String> {
    let target = |n: usize| {
        if n % 20 == 1 { format!("/?id={n}") } else { ["/".into(), format!("/team{n}/app/issues")][n % 2].clone() }
    };
    let calm = samples(400, |n| [home(n), ["a.example", "b.example"][n % 3 % 2].into(), target(n), BROWSER.into()]);
    let flood = samples(500, flood);
    let wanted = flood.iter().map(|sample| (sample, 1.0)).collect();
    let material = RuleSamples {
        fewest_spared: 30,
        wanted,
        total: 500.0,
        spared: calm.iter().collect(),
        budget,
        may_name_networks: true,
        owners,
    };
    choose(&material, 4, 0.05, &tuning::DEFAULT.rules).into_iter().map(|choice| choice.words).collect()
}

#[test]
fn one_rule_takes_what_the_flood_has_in_common_and_the_calm_has_not() {
    type Line = fn(usize) -> [String; 4];
    let floods: [(Line, &str); 7] = [
        (|n| [home(n), "".into(), format!("/team{n}/app/blame/{n:x}"), BROWSER.into()], "for paths under /*/*/blame"),
        (
            |n| [home(n), "b.example".into(), format!("/blame/{n}/x{n}"), BROWSER.into()],
            "for paths under /blame/, to b.example",
        ),
        (|n| [home(n), "".into(), "/".into(), "tool/1.0".into()], "from the program tool"),
        (
            |n| [home(n), "".into(), "/".into(), format!("Mozilla/5.0 Chrome/{}.0", 60 + n % 65)],
            "from browsers older than Chrome 130",
        ),
        (
            |n| [format!("198.51.{}.{}", 96 + n % 8, n / 2), "".into(), "/".into(), BROWSER.into()],
            "from 198.51.96.0/21",
        ),
        (|n| [format!("2001:db8:7:{:x}::/64", n * 131), "".into(), "/".into(), BROWSER.into()], "from 2001:db8:7::/48"),
        (
            |n| [format!("10{}.0.0.1", n % 3), "".into(), "/".into(), BROWSER.into()],
            "from 3 addresses, such as 100.0.0.1",
        ),
    ];
    for (flood, words) in floods {
        assert_eq!(rules(flood, 0.015, None), [format!("Requests {words}")]);
    }
}

#[test]
fn what_visitors_need_gets_a_rule_only_as_far_as_the_budget_goes() {
    let by_id = |n: usize| [home(n), "".into(), format!("/?id={n}"), BROWSER.into()];
    assert_eq!((rules(by_id, 0.015, None).len(), rules(by_id, 0.15, None).len()), (0, 1));
    assert_eq!(rules(|n| [home(n), "".into(), "/".into(), BROWSER.into()], 0.15, None), [""; 0]);
}

#[test]
fn scattered_ranges_of_one_owner_are_one_rule_with_its_name() {
    let owner =
        |address: IpAddr| address.to_string().contains(".0.").then(|| Owner::new(64500, "Hosts\n\u{1b}Ltd".into(), 24));
    let flood = |n: usize| [format!("{}.0.9.{}", 100 + n % 20, n / 2), "".into(), "/".into(), BROWSER.into()];
    let of_flood = move |address: IpAddr| owner(address).filter(|_| address.to_string().contains(".9."));
    assert_eq!(rules(flood, 0.015, Some(&of_flood)), ["Requests from AS64500 (HostsLtd)"]);
}

#[test]
fn a_rule_on_half_of_the_visitors_pages_is_not_made_cheap_by_their_pictures() {
    let line = |n, target| [home(n), String::new(), target, BROWSER.into()];
    let visited = |n: usize| ["/", "/code/"].get(n % 20).map_or(format!("/{n}.png"), |&page| page.into());
    let calm = samples(400, |n| line(n, visited(n)));
    let flood = samples(500, |n| line(n, format!("/code/f{n}{}", if n % 5 == 0 { "" } else { "?id=1" })));
    let (wanted, spared) = (flood.iter().map(|sample| (sample, 1.0)).collect(), calm.iter().collect());
    let material = RuleSamples {
        fewest_spared: 30,
        wanted,
        total: 500.0,
        spared,
        budget: 0.15,
        may_name_networks: false,
        owners: None,
    };
    let chosen = choose(&material, 4, 0.05, &tuning::DEFAULT.rules);
    assert!(!chosen.is_empty() && calm.iter().all(|sample| chosen.iter().all(|one| !matches(&one.matcher, sample))));
}
