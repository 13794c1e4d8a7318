//! The alert rules and the Grafana dashboard that the package ships.

use regex::Regex;
use serde_json::{Value, json};

use crate::common::Folder;
use crate::common::application::Application;
use crate::common::client::get;
use crate::common::watch::wait_for;

const MONITORING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../packaging/monitoring");

#[test]
fn each_alert_fires_for_its_trouble_and_none_in_calm() {
    Folder::new()
        .ok(&format!("cd '{MONITORING}'; promtool check rules alerts.yml; promtool test rules alerts-test.yml"));
}

#[test]
fn every_query_is_valid_and_asks_for_series_that_a_proxy_has() {
    let (folder, read) = (Folder::new(), |name| std::fs::read_to_string(format!("{MONITORING}/{name}")).unwrap());
    let dashboard: Value = serde_json::from_str(&read("grafana.json")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries: Vec<String> =
        targets.map(|one| one["expr"].as_str().unwrap().replace("$__rate_interval", "5m")).collect();
    let rules =
        queries.iter().enumerate().map(|(place, query)| json!({ "record": format!("panel:{place}"), "expr": query }));
    folder.write("rules.yml", json!({ "groups": [{ "name": "panels", "rules": Vec::from_iter(rules) }] }).to_string());
    folder.ok("promtool check rules rules.yml");

    let (proxy, port) = folder.proxy(&format!("--to {}", Application::start(0, 2).port));
    let metrics = wait_for("a busy route", || {
        get(port, "192.0.2.1", "/work/50", "");
        Some(proxy.page("/metrics")).filter(|metrics| metrics.contains("route_time_share{"))
    });
    let (asked, label) = (queries.concat() + &read("alerts.yml"), Regex::new(r#"\w+="[^"]*""#).unwrap());
    let series: Vec<_> = Regex::new(r"(botbuster_\w+)(\{[^}]*\})?").unwrap().captures_iter(&asked).collect();
    assert!(series.len() > queries.len());
    for one in series {
        let labels: Vec<&str> = label.find_iter(&one[0]).map(|found| found.as_str()).collect();
        let is_it =
            |line: &str| line.split([' ', '{']).next() == Some(&one[1]) && labels.iter().all(|it| line.contains(it));
        assert!(metrics.lines().any(is_it), "no {} in:\n{metrics}", &one[0]);
    }
}
