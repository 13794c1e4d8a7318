//! `/metrics` and `/health`.

use std::sync::atomic::AtomicU64;

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use botbuster_access::Ruling;
use botbuster_core::detector::Verdict;
use botbuster_edge::cache::Obstacle;
use botbuster_edge::listen::ConnectionCounts;
use botbuster_logs::handling::Outcome;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use serde_json::Value;

use super::Shared;
use crate::incident::{ApplicationStatus, Condition};
use crate::render::{json, words};
use crate::state::fleet::Lost;
use crate::state::site_status::{self, SiteState, SiteStatus};
use crate::state::{CacheStatus, Status};

pub async fn health(State(site): Shared) -> impl IntoResponse {
    let status = site.service.status().clone();
    health_of(&status)
}

pub fn health_of(status: &Status) -> (StatusCode, Json<Value>) {
    // A failing application is no fault of ours, and restarting botbuster would not mend it.
    let (problems, site) = (status.problems(), SiteStatus::of(status));
    let (code, word) =
        if problems.is_empty() { (StatusCode::OK, "ok") } else { (StatusCode::SERVICE_UNAVAILABLE, "failing") };
    let mut answer = serde_json::json!({ "status": word, "problems": problems, "site": site_status::public(status) });
    if !status.applications.is_empty() {
        answer["applications"] = status.applications.iter().map(json::application).collect();
    }
    if matches!(site.state, SiteState::Struggling | SiteState::Failing) {
        answer["trouble"] = status.trouble().map_or(site.headline, |trouble| words::trouble(&trouble)).into();
    }
    (code, Json(answer))
}

pub async fn metrics(State(site): Shared) -> Response {
    let status = site.service.status().clone();
    let lost = site.service.duty().lost;
    render(status, lost)
}

pub fn render(status: Status, lost: Lost) -> Response {
    let mut registry = Registry::with_prefix("botbuster");
    let (gate, fleet) = (status.gate.unwrap_or_default(), status.fleet.clone().unwrap_or_default());
    let silent = fleet.nodes.iter().filter(|node| node.state() == "silent").count();
    let counters = [
        ("fleet_dropped_batches", "Batches that NATS dropped before a worker had read them", lost.batches),
        ("fleet_late_lines", "Lines that came too far behind the fleet's to be used", lost.late_lines),
        ("lines", "Log lines read", status.tally.lines),
        ("unread_lines", "Log lines that could not be understood", status.tally.skipped),
        ("dropped_datagrams", "Syslog messages that the kernel had no room for", status.tally.dropped_datagrams),
        ("shed_clients", "Clients forgotten early to bound memory", status.shed),
        ("challenges_given", "Challenges that the gate gave", gate.given),
        ("challenges_passed", "Challenges that were solved or waived", gate.passed),
        ("challenges_ignored", "Challenges that had no answer in half a minute", gate.ignored),
        ("gate_limited", "Requests that the gate turned away for a spent budget", gate.limited),
        ("gate_refused", "Requests that the gate refused for a ban or a denial", gate.refused),
    ];
    counters.into_iter().for_each(|(name, help, value)| registry.register(name, help, ConstCounter::new(value)));
    let gauges = [
        ("fleet_unwatched_partitions", "Partitions that no worker judges", fleet.unwatched.len() as f64),
        ("fleet_silent_nodes", "Nodes that have not been heard of late, and did not stop cleanly", silent as f64),
        ("problems", "Things that keep it from protecting the site, as in /health", status.problems().len() as f64),
        ("lag_seconds", "How long the oldest waiting line has waited", status.lag_s()),
        ("backlog_bytes", "Bytes of the followed files that are not yet read", status.backlog_bytes as f64),
        ("clients", "Clients that the detector is tracking", status.clients as f64),
        ("bans", "Bans in force", status.bans as f64),
        ("suspects", "Suspects in force", status.suspects as f64),
        ("rules", "Rules in force", status.rules as f64),
        ("incidents", "Botnets that are attacking now", status.botnets as f64),
    ];
    gauges.into_iter().for_each(|(name, help, value)| registry.register(name, help, ConstGauge::new(value)));
    let ([verdicts, states], site) = (<[Family<[(&str, &str); 1], Gauge>; 2]>::default(), SiteStatus::of(&status));
    for state in SiteState::ALL {
        states.get_or_create(&[("state", state.name())]).set((state == site.state).into());
    }
    registry.register("site_state", "1 for the site's present `state`, as on the dashboard", states);
    let outcomes = Family::<[(&str, &str); 1], Counter>::default();
    for outcome in Outcome::ALL {
        outcomes.get_or_create(&[("outcome", outcome.name())]).inc_by(status.present.totals[outcome]);
    }
    registry.register("requests", "Requests by `outcome`: served, cached, challenged, refused or failed", outcomes);
    for verdict in [Verdict::Attack, Verdict::Doubt, Verdict::Crowd] {
        let holds = site.judged_incident().is_some_and(|incident| incident.verdict == verdict);
        verdicts.get_or_create(&[("verdict", words::verdict(verdict))]).set(holds.into());
    }
    registry.register(
        "verdict",
        "1 for the `verdict` on the present incident. A crowd often begins as doubt, and a lasting scraper is one",
        verdicts,
    );
    let decisions = Family::<[(&str, &str); 2], Counter>::default();
    for (Ruling { decision, reason }, requests) in &status.rulings {
        decisions.get_or_create(&[("decision", decision.name()), ("reason", reason.name())]).inc_by(*requests);
    }
    registry.register(
        "decisions",
        "Requests by `decision` (admit, challenge, deny, limit, shed or waive) and by its `reason`",
        decisions,
    );
    status.cache.iter().for_each(|cache| register_cache(&mut registry, cache));
    status.connections.iter().for_each(|counts| register_connections(&mut registry, counts));
    register_applications(&mut registry, &status.applications);
    if !status.certificates.is_empty() {
        let expiries = Family::<[(&str, String); 1], Gauge>::default();
        for (name, expires) in &status.certificates {
            let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && !".-* ".contains(c), "_");
            expiries.get_or_create(&[("name", name)]).set(*expires);
        }
        registry.register(
            "certificate_expiry_timestamp_seconds",
            "When each certificate in use expires, by `name`",
            expiries,
        );
    }
    let [errors, repairs] = <[Family<[(&str, String); 1], Counter>; 2]>::default();
    for (name, health) in status.enforcers {
        errors.get_or_create(&[("enforcer", name.clone())]).inc_by(health.errors);
        repairs.get_or_create(&[("enforcer", name)]).inc_by(health.repairs);
    }
    registry.register(
        "enforcer_errors",
        "Failures to apply bans, to call the webhook or to reach NATS, by `enforcer`",
        errors,
    );
    registry.register("enforcer_repairs", "Times that bans were found removed, and were applied again", repairs);

    let mut text = String::new();
    _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    // That is OpenMetrics. The older format, which every scraper reads, names a counter in full in its comments.
    let names = Vec::from_iter(
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter")).map(String::from),
    );
    for name in names {
        text = text.replace(&format!(" {name} "), &format!(" {name}_total "));
    }
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response()
}

fn register_connections(registry: &mut Registry, counts: &ConnectionCounts) {
    let closed = Family::<[(&str, &str); 1], Counter>::default();
    let ConnectionCounts { for_room, for_share, for_ban, for_flood, .. } = *counts;
    for (why, count) in [("room", for_room), ("share", for_share), ("ban", for_ban), ("flood", for_flood)] {
        closed.get_or_create(&[("why", why)]).inc_by(count);
    }
    registry.register(
        "connections",
        "The proxy's open connections and HTTP/2 streams",
        ConstGauge::new(counts.open as f64),
    );
    registry.register("connections_closed", "Connections refused or closed early, by `why`: for want of room, past a client's share, for a ban, or for a flood of handshakes, resets or pings", closed);
}

fn register_cache(registry: &mut Registry, CacheStatus { view, counts, .. }: &CacheStatus) {
    let [hits, misses] = <[Family<[(&str, &str); 1], Counter>; 2]>::default();
    hits.get_or_create(&[("occasion", "load")]).inc_by(counts.hits_under_load);
    hits.get_or_create(&[("occasion", "outage")]).inc_by(counts.hits_in_outage);
    for obstacle in Obstacle::ALL.map(Some).into_iter().chain([None]) {
        let count = counts.misses.get(&obstacle).copied().unwrap_or(0);
        misses.get_or_create(&[("why", obstacle.map_or("no_copy_yet", Obstacle::name))]).inc_by(count);
    }
    registry.register("cache_hits", "Requests that a copy has answered, by `occasion`: load or outage", hits);
    registry.register("cache_misses", "Requests to read that had no copy under load, by `why`: the request's header, cookie or author; a page that is rare or has no_copy_yet; or the response's private, set_cookie, vary, status, too_large or stream", misses);
    registry.register("cache_fetches", "Requests that the cache has sent itself", ConstCounter::new(counts.fetches));
    let saved = ConstCounter::new(counts.saved.as_secs_f64());
    registry.register("cache_saved_seconds", "The application's time that hits under load would have taken", saved);
    registry.register("cache_pages", "Pages that have a copy", ConstGauge::new(view.pages as f64));
    registry.register("cache_bytes", "The memory that the cache takes", ConstGauge::new(view.bytes as f64));
}

fn register_applications(registry: &mut Registry, applications: &[ApplicationStatus]) {
    type Labels = Vec<(&'static str, String)>;
    let requests = Family::<Labels, Counter>::default();
    let [conditions, seconds, usual, limit, in_flight, waiting, routes] =
        <[Family<Labels, Gauge<f64, AtomicU64>>; 7]>::default();
    for ApplicationStatus { name, condition, report, requests: governed, .. } in applications {
        let labels = |more: &[(&'static str, &str)]| -> Labels {
            // The library escapes nothing.
            let plain = |value: &str| {
                value.replace(|character: char| character.is_control() || "\"\\".contains(character), "_")
            };
            [("application", &name[..])].iter().chain(more).map(|&(label, value)| (label, plain(value))).collect()
        };
        for one in Condition::ALL {
            conditions.get_or_create(&labels(&[("condition", one.name())])).set(f64::from(one == *condition));
        }
        for (group, counts) in [("earlier", governed.known), ("new", governed.new)] {
            for (fate, count) in Outcome::ALL.map(|outcome| (json::fate_name(outcome), counts[outcome])) {
                requests.get_or_create(&labels(&[("visitors", group), ("fate", fate)])).inc_by(count);
            }
        }
        let values = [
            (&seconds, report.recent_seconds),
            (&usual, report.usual_seconds),
            (&limit, Some(report.limit)),
            (&in_flight, Some(report.in_flight as f64)),
            (&waiting, Some(report.waiting as f64)),
        ];
        for (family, value) in values {
            value.inspect(|&value| _ = family.get_or_create(&labels(&[])).set(value));
        }
        for route in &report.routes {
            routes.get_or_create(&labels(&[("route", &route.name)])).set(route.share);
        }
    }
    registry.register(
        "governed_requests",
        "Requests that came to the governor of an `application`, by `visitors` (earlier or new) and `fate` (served, cached, challenged, shed or failed)",
        requests,
    );
    for (name, help, family) in [
        ("application_condition", "1 for the present `condition` of each `application`", conditions),
        ("application_answer_seconds", "What the application's recent responses took", seconds),
        ("application_usual_seconds", "What the same responses usually take", usual),
        ("application_limit", "Requests that the application is thought to work on at once", limit),
        ("application_in_flight", "Requests that the application has now", in_flight),
        ("application_waiting", "Requests that wait for a place", waiting),
        ("route_time_share", "The share of the application's recent time, by `route`, for the five busiest", routes),
    ] {
        registry.register(name, help, family);
    }
}
