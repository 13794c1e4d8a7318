//! The governor behind each web server, which knows from that server's log when a request ends.

use std::sync::Arc;
use std::time::Duration;

use crate::common::application::Application;
use crate::common::client::{PAGE, Swarm, get};
use crate::common::watch::{Background, Watch, until};
use crate::common::{Folder, assert_has};
use crate::gate::{APP_PORT, Recipes, SITE_PORT, prepare};
use crate::gate_recipes::{caddy, nginx, nginx_includes, traefik};
use crate::in_isolation;

const VISITOR: &str = "192.0.2.1";
/// Any faster, and the visitor would take more than a share of so small an application.
const PACE: Duration = Duration::from_secs(1);
/// No header may get a flood past the governor.
const AS_A_WEBSOCKET: &str = "Accept: text/html,*/*\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n";
/// Clients are named in X-Forwarded-For, as by a load balancer on loopback.
const WATCH: &str = "access.log --gate --listen 8377 --trusted-proxy 127.0.0.1";

fn is_up() -> bool {
    std::net::TcpStream::connect(("127.0.0.1", SITE_PORT)).is_ok()
}

/// nginx with the recipe, and `lines` in its `server` block.
fn nginx_with(folder: &Folder, lines: &str) -> Background {
    let [http, server] = nginx_includes();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 4000; }}
        http {{ {http} set_real_ip_from 127.0.0.1; real_ip_header X-Forwarded-For;
            server {{ listen {SITE_PORT}; {server} {lines} location / {{ proxy_pass http://127.0.0.1:{APP_PORT}; }} }} }}"
    );
    folder.write("nginx.conf", config);
    folder.spawn("nginx -e server.log -p $PWD -c nginx.conf")
}

fn start(folder: &Folder, flags: &str) -> (Arc<Application>, Watch) {
    let started = (Application::start(APP_PORT, 2), folder.watch(&format!("{WATCH} {flags}")));
    until("the server", || is_up() && get(SITE_PORT, VISITOR, "/work/20", PAGE).status == 200);
    started
}

/// Floods two workers with five times what they can do. The flood must not pile up in the application.
fn keeps_the_application_up(server: impl FnOnce(&Folder) -> Background) {
    in_isolation(|| {
        let folder = Folder::new();
        prepare(&folder);
        let (_server, (application, watch)) = (server(&folder), start(&folder, ""));
        until("an earlier visitor", || {
            std::thread::sleep(PACE);
            let metrics = watch.page("/metrics");
            let is_known =
                metrics.lines().any(|line| line.contains("\"earlier\",fate=\"served\"") && !line.ends_with(" 0"));
            get(SITE_PORT, VISITOR, "/work/20", PAGE).status == 200 && is_known
        });
        let _flood = Swarm::start(SITE_PORT, 50, AS_A_WEBSOCKET, |number| format!("/search/200?q={number}"));
        until("the strain", || watch.page("/").contains("<h1>Under strain"));
        for _ in 0..15 {
            assert_eq!(get(SITE_PORT, VISITOR, "/work/20", PAGE).status, 200);
            std::thread::sleep(PACE);
        }
        // With no governor, 600 would be waiting by now.
        assert!(application.most_waiting() < 100, "{}\n{}", application.most_waiting(), folder.read("state.err"));
        assert!(folder.bans().is_empty());
    });
}

#[test]
fn nginx_with_a_plain_log_keeps_it_up() {
    keeps_the_application_up(|folder| nginx_with(folder, "access_log access.log;"));
}

#[test]
fn caddy_keeps_it_up() {
    keeps_the_application_up(|folder| caddy(folder, Recipes::Present));
}

#[test]
fn traefik_keeps_it_up() {
    keeps_the_application_up(|folder| traefik(folder, Recipes::Present));
}

/// Sends more than the first limit at once, time and again, until health names `problem`. Nobody may be turned away.
fn is_open_until(watch: &Watch, problem: &str) {
    until(problem, || {
        let ask =
            |host| std::thread::spawn(move || get(SITE_PORT, &format!("198.51.100.{host}"), "/work/1", PAGE).status);
        let asked: Vec<_> = (0..20).map(ask).collect();
        assert!(asked.into_iter().all(|asking| asking.join().unwrap() == 200));
        watch.page("/health").contains(problem)
    });
}

#[test]
fn a_log_that_is_buffered_or_never_written_does_not_shut_the_site() {
    in_isolation(|| {
        let _application = Application::start(APP_PORT, 50);
        for (log, problem) in [("access.log combined buffer=1m flush=6s", "lines come late"), ("off", "does not show")]
        {
            let folder = Folder::new();
            folder.ok("touch access.log");
            let (_server, watch) = (nginx_with(&folder, &format!("access_log {log};")), folder.watch(WATCH));
            until("nginx", is_up);
            is_open_until(&watch, problem);
            assert_has(&watch.page("/"), "the governor lets every request by");
        }
    });
}

#[test]
fn a_log_that_stops_is_noticed_and_the_site_opens_again() {
    in_isolation(|| {
        let folder = Folder::new();
        let (_server, (_application, watch)) = (nginx_with(&folder, "access_log access.log;"), start(&folder, ""));
        until("the governor", || {
            get(SITE_PORT, VISITOR, "/work/20", PAGE).status == 200 && watch.page("/").contains("At work")
        });
        // nginx writes on into a file that nobody can see.
        folder.ok("ln -sf /dev/null access.log; kill -USR1 $(cat nginx.pid)");
        let _visitors = Swarm::start(SITE_PORT, 20, PAGE, |_| "/work/20".into());
        until("the problem", || watch.page("/health").contains("does not show"));
        assert!((0..20).all(|host| get(SITE_PORT, &format!("198.51.100.{host}"), "/work/1", PAGE).status == 200));
    });
}

#[test]
fn a_config_key_turns_it_off() {
    in_isolation(|| {
        let folder = Folder::new();
        prepare(&folder);
        folder.write("c.toml", "[gate]\ngovernor = false");
        let (_server, (application, watch)) = (nginx(&folder, Recipes::Present), start(&folder, "-c c.toml"));
        let _flood = Swarm::start(SITE_PORT, 50, PAGE, |number| format!("/search/200?q={number}"));
        until("the whole flood", || application.most_waiting() > 200);
        assert!(!watch.page("/").contains("Under strain"));
    });
}
