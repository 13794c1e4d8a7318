//! The gate holds under the flood that it is for, and is never passed by in silence.

use std::io::Read;
use std::net::TcpStream;
use std::time::Duration;

use crate::common::application::Application;
use crate::common::client::{Client, PAGE, get, request};
use crate::common::watch::{Background, until};
use crate::common::{Folder, assert_has};
use crate::gate::{APP_PORT, SITE_PORT};
use crate::gate_recipes::nginx_includes;
use crate::in_isolation;

const GATE_PORT: u16 = 8377;
const WATCH: &str = "access.log --gate --listen 8377";
const BANNED: &str = "192.0.2.9";

/// `lines` are its whole `server` block.
fn nginx(folder: &Folder, lines: &str) -> Background {
    let [http, _] = nginx_includes();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 16000; }}
        http {{ {http} access_log access.log; root .; set_real_ip_from 127.0.0.1; real_ip_header X-Forwarded-For;
            server {{ listen {SITE_PORT} backlog=4096; {lines} }} }}"
    );
    folder.write("nginx.conf", config);
    let nginx = folder.spawn("prlimit --nofile=$(ulimit -Hn) nginx -e server.log -p $PWD -c nginx.conf");
    until("nginx", || TcpStream::connect(("127.0.0.1", SITE_PORT)).is_ok());
    nginx
}

fn ask_gate(address: &str, headers: &str) -> u16 {
    get(GATE_PORT, address, "/gate", headers).status
}

#[test]
fn a_banned_client_is_refused_over_thousands_of_connections() {
    in_isolation(|| {
        let (folder, [_, recipe]) = (Folder::new(), nginx_includes());
        folder.ok(&format!("echo hello > page; botbuster bans --state state add {BANNED}"));
        let (_nginx, _watch) =
            (nginx(&folder, &recipe), folder.start_with("prlimit --nofile=1024:", "watch", "state", WATCH));
        for connections in [1000, 3000] {
            let wrk = format!(
                "wrk -t1 -c{connections} -d5s -H 'X-Forwarded-For: {BANNED}' http://127.0.0.1:{SITE_PORT}/page?{connections}"
            );
            folder.ok(&format!("ulimit -n $(ulimit -Hn); {wrk}"));
            let log = folder.read("access.log");
            let [served, refused] =
                [200, 403].map(|status| log.matches(&format!("?{connections} HTTP/1.1\" {status}")).count());
            println!("{connections} connections: {served} served, {refused} refused");
            assert!(refused > connections && served * 100 < refused, "{served} served, {refused} refused");
        }
    });
}

#[test]
fn idle_and_unfinished_connections_stop_nothing_and_are_closed() {
    in_isolation(|| {
        let folder = Folder::new();
        folder.ok(&format!(
            "botbuster bans --state state add {BANNED}; prlimit --pid {} --nofile=$(ulimit -Hn)",
            std::process::id()
        ));
        let watch = folder.start_with("prlimit --nofile=1024:1024", "watch", "state", WATCH);
        let mut idle: Vec<Client> = (0..1100).map(|_| Client::connect(GATE_PORT)).collect();
        idle.iter_mut()
            .skip(1000)
            .for_each(|client| _ = client.send(format!("GET /gate HTTP/1.1\r\nX: {}", "x".repeat(60_000))));
        assert_eq!((ask_gate(BANNED, ""), watch.call("GET", "/health", "").0), (403, 200));
        folder.ok("botbuster simulate --bots 0 --calm 20 --duration 0 > access.log");
        until("the log's reader", || watch.get("/api/v1/status")["lines"] != 0);
        for mut client in idle {
            let is_reset = |error: std::io::Error| error.kind() == std::io::ErrorKind::ConnectionReset;
            assert!(client.0.read(&mut [0]).map_or_else(is_reset, |read| read == 0));
        }
    });
}

#[test]
fn a_reload_closes_no_port_and_forgets_no_ban() {
    in_isolation(|| {
        let folder = Folder::new();
        folder.ok(&format!("touch c.toml; seq 50000 | awk '{{ printf \"2001:db8:%x::1\\n\", $1 }}' | xargs botbuster bans --state state add {BANNED} > /dev/null"));
        let (watch, mut kept) = (folder.watch(&format!("{WATCH} -c c.toml")), Client::connect(GATE_PORT));
        folder.write("c.toml", "[gate]\ncontact = 'help@example.org'");
        watch.signal("HUP");
        while !folder.read("state.err").contains("new config is in use") {
            assert_eq!((ask_gate(BANNED, ""), kept.send(request(BANNED, "/gate", "")).answer().status), (403, 403));
            assert!(!folder.read("state.err").contains("old config"));
        }
        assert_has(&kept.send(request(BANNED, "/gate", "")).answer().body, "help@example.org");
    });
}

#[test]
fn a_missing_recipe_shows_in_health_the_dashboard_and_doctor() {
    in_isolation(|| {
        let (folder, [_, recipe]) = (Folder::new(), nginx_includes());
        let (app, _application) =
            (format!("location / {{ proxy_pass http://127.0.0.1:{APP_PORT}; }}"), Application::start(APP_PORT, 2));
        let (server, watch) = (nginx(&folder, &app), folder.watch(WATCH));
        until("the problem", || {
            get(SITE_PORT, "192.0.2.1", "/", PAGE).status == 200 && watch.page("/health").contains("never asked")
        });
        assert_has(&watch.page("/"), "The site is not protected");
        let doctor = format!("cd /; botbuster doctor --site http://127.0.0.1:{SITE_PORT}");
        let run = folder.run(&doctor);
        assert!(
            run.code == Some(2) && run.stdout.contains("never asked") && run.stdout.contains("without asking the gate"),
            "{}",
            run.stdout
        );

        drop(server);
        let _server = nginx(&folder, &format!("{recipe} {app}"));
        until("good health", || {
            get(SITE_PORT, "192.0.2.1", "/", PAGE).status == 200 && watch.call("GET", "/health", "").0 == 200
        });
        assert_has(&folder.run(&doctor).stdout, "asks the gate, and obeys it");
    });
}

#[test]
fn a_server_that_asks_and_does_not_obey_shows_in_health() {
    in_isolation(|| {
        let (folder, [_, recipe]) = (Folder::new(), nginx_includes());
        folder.ok(&format!("echo hello > page; botbuster bans --state state add {BANNED}"));
        let disobeys = "location /page { error_page 403 = @anyway; } location @anyway { return 200; }";
        let (_nginx, watch) = (nginx(&folder, &format!("{recipe} {disobeys}")), folder.watch(WATCH));
        until("the problem", || {
            get(SITE_PORT, BANNED, "/page", "").status == 200 && watch.page("/health").contains("held were served")
        });
    });
}

#[test]
fn a_servers_own_rewrites_leave_the_gate_alone() {
    in_isolation(|| {
        let (folder, [_, recipe], application) = (Folder::new(), nginx_includes(), Application::start(APP_PORT, 2));
        folder.ok(&format!("botbuster bans --state state add {BANNED}"));
        let (app, _watch) = (format!("location / {{ proxy_pass http://127.0.0.1:{APP_PORT}; }}"), folder.watch(WATCH));
        let (front_controller, slash) =
            ("if (!-e $request_filename) { rewrite ^ /index.php last; }", "rewrite ^(.*[^/])$ $1/ permanent;");
        let any_order =
            [front_controller, slash].map(|rewrite| [format!("{recipe} {rewrite}"), format!("{rewrite} {recipe}")]);
        for lines in any_order.concat().into_iter().chain([format!("{recipe} rewrite ^ /index.php last;")]) {
            let (_nginx, before) = (nginx(&folder, &format!("{lines} {app}")), application.saw(""));
            assert_eq!(get(SITE_PORT, "192.0.2.1", "/a/", PAGE).status, 200, "{lines}");
            assert_eq!(application.saw(""), before + 1, "{lines}");
            until(&lines, || get(SITE_PORT, BANNED, "/a/", PAGE).body.contains("This address is blocked"));
        }
    });
}

#[test]
fn only_challenges_that_were_surely_seen_earn_a_ban() {
    in_isolation(|| {
        let folder = Folder::new();
        let _watch = folder.watch(WATCH);
        folder.ok("botbuster holds --state state everyone");
        let unseen = [
            "Accept: text/html,*/*\r\n".into(),
            "Accept: text/html\r\nSec-Fetch-Dest: empty\r\nSec-Fetch-Mode: cors\r\n".into(),
            "Accept: text/html\r\nSec-Fetch-Dest: iframe\r\n".into(),
            format!("{PAGE}Sec-Fetch-Site: cross-site\r\n"),
            format!("{PAGE}Sec-Purpose: prefetch\r\n"),
        ];
        until("the rule", || ask_gate("192.0.2.1", PAGE) == 403);
        // Challenges count once in two seconds.
        for _ in 0..40 {
            unseen.iter().zip(10..).for_each(|(headers, host)| _ = ask_gate(&format!("192.0.2.{host}"), headers));
            ask_gate(BANNED, PAGE);
            std::thread::sleep(Duration::from_secs(2));
        }
        assert_eq!(Vec::from_iter(folder.bans()), [BANNED]);
        assert_has(&get(GATE_PORT, BANNED, "/gate", PAGE).body, "never finished the browser check");
    });
}
