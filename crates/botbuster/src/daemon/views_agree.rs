//! Over random histories of requests, restarts and buttons: no two views disagree, the figures add up to the requests that
//! were made, and no button erases history.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::ConnectInfo;
use botbuster_edge::gate::Gate;
use botbuster_logs::handling::{Group, Handling, Outcome};
use botbuster_logs::{Batch, Peer, Request, Tally};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use regex::Regex;
use serde_json::{Value, json};
use tower::ServiceExt;

use crate::feed::Input;
use crate::history::{self, History, Writer};
use crate::incident::{Incident, IncidentExt, Outcomes};
use crate::render::words::outcomes::title;
use crate::state::site_status::SiteState;
use crate::state::{Role, Service, Store};
use crate::text::{grouped, now};
use crate::web;

/// The parts of a proxy that keep the record and show it.
struct Running {
    service: Arc<Service>,
    history: History,
    writer: Writer,
    routes: Router,
    since: i64,
}

struct World {
    rng: ChaCha8Rng,
    store: Store,
    running: Running,
    now: i64,
    /// Every request that was made, as the access log would have it.
    log: Vec<(i64, Outcome)>,
    runtime: tokio::runtime::Runtime,
}

fn start(store: &Store, now: i64) -> Running {
    let service = Arc::new(Service::new(Role::Watch, vec!["the proxy".into()], Arc::default()));
    service.status().gate = Some(Default::default());
    let gate = Some(Arc::new(Gate::new(Default::default()).unwrap()));
    let settings = history::Settings { gate, ipv6_prefix: 64, is_proxy: true, has_webhook: true };
    let history = History::new(settings, Arc::default(), store, service.clone(), now).unwrap();
    let address = SocketAddr::from(([127, 0, 0, 1], 0));
    let settings = web::Settings { address, is_required: true, crowdsec_keys: Vec::new(), captcha_suspects: false };
    let routes = web::routes(settings, store.folder(), store.reopen().unwrap(), service.clone()).unwrap();
    Running { service, history, writer: Writer::default(), routes, since: now }
}

impl World {
    fn call(&self, path: &str, body: Option<Value>) -> String {
        let token = std::fs::read_to_string(web::token_file(self.store.folder())).unwrap();
        let request = axum::http::Request::builder()
            .method(if body.is_some() { "POST" } else { "GET" })
            .uri(path)
            .header("authorization", format!("Bearer {}", token.trim()))
            .header("content-type", "application/json")
            .extension(ConnectInfo(SocketAddr::from(([127, 0, 0, 1], 1))));
        let request = request.body(Body::from(body.map_or(String::new(), |body| body.to_string()))).unwrap();
        self.runtime.block_on(async {
            let response = self.running.routes.clone().oneshot(request).await.unwrap();
            String::from_utf8(to_bytes(response.into_body(), usize::MAX).await.unwrap().into()).unwrap()
        })
    }

    fn json(&self, path: &str) -> Value {
        serde_json::from_str(&self.call(path, None)).unwrap()
    }

    fn logged(&self, seconds: Range<i64>) -> Outcomes {
        let mut outcomes = Outcomes::default();
        self.log.iter().filter(|(time, _)| seconds.contains(time)).for_each(|&(_, outcome)| outcomes[outcome] += 1);
        outcomes
    }

    /// Some seconds of a random load. Returns the kinds of request that it had.
    fn pass_time(&mut self) -> Vec<(Group, Outcome)> {
        let (rng, mut kinds) = (&mut self.rng, Vec::new());
        for _ in 0..rng.random_range(1..4) {
            let outcome = if rng.random() { Outcome::Served } else { *Outcome::ALL.choose(rng).unwrap() };
            kinds.push((*Group::ALL.choose(rng).unwrap(), outcome));
        }
        let (first, most) = (self.now, *[10, 30, 100].choose(rng).unwrap());
        for _ in 0..rng.random_range(8..25) {
            let mut batch = Batch::default();
            for &(group, outcome) in kinds.iter().cycle().take(kinds.len() * rng.random_range(5..most)) {
                let client = Peer::Address([198, 18, rng.random(), rng.random()].into());
                let handling = Some(Handling { group, is_retry: rng.random(), ..Handling::new(outcome) });
                batch.push(&Request {
                    handling,
                    status: 200,
                    ..Request::new(self.now * 1_000_000, client, b"GET", b"/")
                });
                self.log.push((self.now, outcome));
            }
            self.running.history.see(&Input::of(batch, Tally::default()), self.now);
            self.now += 1;
            self.running.service.status().now = Some(self.now);
            self.running.writer.write(&self.running.history, &self.store, self.now).unwrap();
        }
        if self.rng.random_bool(0.4) {
            self.report_incident(first);
        }
        kinds
    }

    /// As the engine would: a new incident for the seconds since `onset`.
    fn report_incident(&mut self, onset: i64) {
        let mut incident: Incident =
            serde_json::from_str(include_str!("../../tests/fixtures/incident-2.json")).unwrap();
        (incident.id, incident.ended) = (self.store.last_number().unwrap() + 1, false);
        (incident.onset, incident.noticed, incident.last_seen) = (onset, self.now, self.now);
        (incident.requests, incident.botnets, incident.hosts) = (0, Vec::new(), Vec::new());
        self.store.put_incident(&incident, None).unwrap();
        self.running.service.status().incidents = vec![Arc::new(incident)];
    }

    fn press_a_button(&mut self) {
        let incident = self.store.last_number().unwrap().to_string();
        let (client, rule) =
            (format!("192.0.2.{}", self.rng.random_range(1..3)), 1_000_000_000 + self.rng.random_range(1..3));
        let changes = [
            "ban",
            "unban",
            "allow",
            "disallow",
            "call-crowd",
            "take-back-crowd",
            "unban-incident",
            "add-rule",
            "lift-rule",
            "purge-cache",
        ];
        let order = json!({
            "change": changes.choose(&mut self.rng), "confirmed": true, "client": client, "incident": incident,
            "rule": rule.to_string(), "duration": "1h", "action": "deny", "path": "/",
        });
        self.call("/change", Some(order));
    }

    fn timeline(&self) -> Vec<String> {
        self.store.latest_notes(u32::MAX).unwrap().into_iter().rev().map(|note| note.text).collect()
    }

    /// Returns the state that they all give.
    fn check_status(&self) -> String {
        let (page, metrics, site) =
            (self.call("/", None), self.call("/metrics", None), self.json("/health")["site"].take());
        let (state, headline) = (site["state"].as_str().unwrap(), site["headline"].as_str().unwrap());
        assert_eq!(self.json("/api/v1/status")["site"], site);
        assert!(
            page.replace("&#39;", "'").contains(&format!("data-state=\"{state}\">\n  <h1>{headline}</h1>")),
            "{site}"
        );
        assert!(page.contains(&format!("being served?</span> {}</h2>", site["visitors_served"].as_str().unwrap())));
        for other in SiteState::ALL.map(SiteState::name) {
            assert!(
                metrics.contains(&format!("botbuster_site_state{{state=\"{other}\"}} {}\n", u8::from(other == state)))
            );
        }
        let (minute, ever) =
            (self.logged(self.running.since.max(self.now - 60)..self.now), self.logged(self.running.since..self.now));
        for outcome in Outcome::ALL {
            assert_eq!(site["last_minute"][outcome.name()], minute[outcome]);
            assert!(metrics.contains(&format!(
                "botbuster_requests_total{{outcome=\"{}\"}} {}\n",
                outcome.name(),
                ever[outcome]
            )));
        }
        let table = page.split_once(r#"class="outcomes""#).unwrap().1.split_once("</table>").unwrap().0;
        let cells = Regex::new(r#"<td class="number">([0-9,]+)<"#).unwrap();
        let sum: u64 = cells.captures_iter(table).map(|cell| cell[1].replace(',', "").parse::<u64>().unwrap()).sum();
        assert_eq!(sum, minute.all());
        state.into()
    }

    fn check_incidents(&self) {
        let markup = Regex::new(r"(<[^>]*>|\s)+").unwrap();
        for public in self.json("/api/v2/incidents").as_array().unwrap() {
            let incident = self.store.incident(public["id"].as_u64().unwrap() as u32).unwrap().unwrap();
            let (logged, page) =
                (self.logged(incident.period()), self.call(&format!("/incidents/{}", incident.id), None));
            let words = markup.replace_all(&page, " ");
            assert_eq!(public["requests"], logged.all());
            for total in [
                format!("Requests to all hosts {}", grouped(logged.all())),
                format!("{} requests in all", grouped(logged.all())),
            ] {
                assert!(words.contains(&total), "{total}: {words}");
            }
            for outcome in Outcome::ALL {
                assert_eq!(public["outcomes"][outcome.name()], logged[outcome]);
                let tile = format!("{} {} ", &title(outcome)[1..], grouped(logged[outcome]));
                assert!(logged[outcome] == 0 || words.contains(&tile), "{tile}: {words}");
            }
        }
    }

    /// The webhook and the timeline have had the same words, and the last of them tell of the present `state`.
    fn check_news(&self, state: &str) {
        let timeline = self.timeline();
        let mut last = None;
        while let Some((id, call)) = self.store.next_call().unwrap() {
            let call: Value = serde_json::from_str(&call).unwrap();
            assert!(timeline.iter().any(|text| call["text"] == *text), "{call}");
            last = Some(call["site"]["state"].clone());
            self.store.call_delivered(id).unwrap();
        }
        let harms = |state: &str| SiteState::ALL.iter().any(|one| one.name() == state && one.harms_visitors());
        // Each load has lasted long enough for a harm to be told, though its end takes longer.
        assert!(last.is_none_or(|told| !harms(state) || harms(told.as_str().unwrap())), "{state}");
    }
}

#[test]
fn no_two_views_disagree_the_figures_add_up_and_no_button_erases_history() {
    let mut states = std::collections::BTreeSet::new();
    for seed in 0..6 {
        let (folder, now) = (tempfile::tempdir().unwrap(), now() - 3600);
        let (store, runtime) =
            (Store::create(folder.path()).unwrap(), tokio::runtime::Builder::new_current_thread().build().unwrap());
        let (rng, running) = (ChaCha8Rng::seed_from_u64(seed), start(&store, now));
        let mut world = World { rng, store, running, now, log: Vec::new(), runtime };
        for _ in 0..15 {
            let before = world.timeline();
            if world.rng.random_bool(0.2) {
                world.running = start(&world.store, world.now);
            }
            world.running.service.status().learning = world.rng.random_bool(0.3);
            let kinds = world.pass_time();
            (0..3).for_each(|_| world.press_a_button());

            let state = world.check_status();
            world.check_incidents();
            world.check_news(&state);
            assert!(world.timeline().starts_with(&before));
            assert_eq!(world.store.load_in(0..world.now).unwrap().0.outcomes, world.logged(0..world.now));
            let has = |wanted| kinds.iter().any(|&(_, outcome)| outcome == wanted);
            assert_eq!(state == "failing", has(Outcome::Failed), "{kinds:?}");
            let is_mostly_served =
                2 * kinds.iter().filter(|(_, outcome)| *outcome == Outcome::Served).count() >= kinds.len();
            assert!(state != "well" || is_mostly_served, "{kinds:?}");
            states.insert(state);
        }
    }
    assert!(states.len() >= 5, "{states:?}");
}
