//! The proxy is in the path of every request, so it must be the last thing to fail.

use std::io::Read;
use std::net::{TcpListener, TcpStream};

use super::{Site, VISITOR};
use crate::common::application::Application;
use crate::common::client::{get, request};
use crate::common::watch::until;
use crate::common::{Folder, assert_has, lines};

/// A port of loopback that nobody listens on.
fn closed_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

#[test]
fn a_reload_drops_no_connection_and_a_stop_lets_answers_finish() {
    let mut site = Site::start("", "");
    let (mut kept, mut slow) = (site.client(), site.client());
    assert_eq!(kept.send(request(VISITOR, "/", "")).answer().status, 200);
    for (config, message) in [
        ("[detection]\nallow = ['192.0.2.9']", "new config is in use"),
        ("[gate]\ndifficulty = 3", "old config is kept"),
    ] {
        slow.send(request(VISITOR, "/work/500", ""));
        site.folder.write("c.toml", config);
        site.proxy.signal("HUP");
        until(message, || {
            kept.send(request(VISITOR, "/", "")).answer().status == 200
                && site.folder.read("state.err").contains(message)
        });
        assert_eq!((slow.answer().status, site.proxy.call("GET", "/api/v1/bans", "").0), (200, 200));
    }
    slow.send(request(VISITOR, "/work/3000", ""));
    until("the request", || site.application.saw("/work/3000") == 1);
    site.proxy.signal("TERM");
    assert_eq!(slow.answer().status, 200);
    assert!(site.proxy.process.0.wait().unwrap().success());
}

#[test]
fn with_a_damaged_state_it_serves_says_so_and_recovers() {
    let folder = Folder::new();
    folder.ok("mkdir state; echo secret > state/token; head -c 20000 /dev/zero | tr '\\0' x > state/botbuster.db");
    let site = Site::start_in(folder, "", "");
    assert_eq!(get(site.port, VISITOR, "/", "").status, 200);
    let (status, health) = site.proxy.call("GET", "/health", "");
    assert!(status == 503 && health.contains("The state is damaged"), "{health}");
    site.folder.write("c.toml", "[detection]\nallow = ['192.0.2.8']");
    site.proxy.signal("HUP");
    until("the reload", || site.folder.read("state.err").contains("its other parts still fail"));
    assert!(!site.folder.read("state.err").contains("config is in use"));
    site.folder.ok("rm state/botbuster.db");
    until("the dashboard", || site.proxy.page("/").contains("was started again"));
    site.folder.ok("botbuster bans --state state add 192.0.2.9");
    until("a ban", || get(site.port, "192.0.2.9", "/", "").status == 403);
}

#[test]
fn with_a_dead_nats_or_a_full_disk_it_serves_and_says_so() {
    for (flags, problem) in
        [(format!("--nats 127.0.0.1:{}", closed_port()), "NATS"), ("--access-log /dev/full".into(), "No space left")]
    {
        let site = Site::start("", &flags);
        until(problem, || {
            get(site.port, VISITOR, "/", "").status == 200 && site.proxy.page("/health").contains(problem)
        });
    }
}

#[test]
fn a_dead_application_gets_a_clear_502_and_is_no_flood() {
    let (folder, closed) = (Folder::new(), closed_port());
    let (proxy, port) = folder.proxy(&format!("--to {closed}"));
    for host in 1..200 {
        let answer = get(port, &format!("192.0.2.{host}"), "/", crate::common::client::PAGE);
        assert!(answer.status == 502 && answer.body.contains("cannot be reached"), "{}", answer.body);
        assert!(answer.body.contains("try again by itself") && answer.head.contains("Retry-After: "));
    }
    until("the dashboard", || proxy.page("/").contains("<h1>The application is failing."));
    assert!(!folder.read("state.err").contains("under strain"));
    let _application = Application::start(closed, 2);
    until("its recovery", || {
        get(port, VISITOR, "/", "").status == 200 && folder.read("state.err").contains("answers again")
    });
}

#[test]
fn idle_and_unfinished_connections_make_room_for_a_visitor() {
    let site = Site::start("[proxy]\nmax_connections = 32", "");
    let mut idle: Vec<_> = (0..200).map(|_| site.client()).collect();
    idle.iter_mut().skip(190).for_each(|client| _ = client.send("GET / HTTP/1.1\r\nHo"));
    assert_eq!(get(site.port, VISITOR, "/", "").status, 200);
    // The first were closed to make room, and the last are for being slow.
    for mut client in idle {
        assert!(
            client
                .0
                .read(&mut [0])
                .map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |read| read == 0)
        );
    }
}

#[test]
fn it_raises_its_own_limit_on_files() {
    let (folder, application) = (Folder::new(), Application::start(0, 2));
    let proxy =
        folder.start_with("prlimit --nofile=64:4096", "proxy", "state", &format!("--from 0 --to {}", application.port));
    assert_has(
        &folder.ok(&format!("grep 'open files' /proc/{}/limits | tr -s ' '", proxy.process.0.id())),
        "4096 4096",
    );
    assert!(TcpStream::connect(proxy.url.trim_start_matches("http://")).is_ok());
}

#[test]
fn it_learns_a_logs_past_and_bans_the_botnet_in_it_when_that_returns() {
    let site = Site::start_in(Folder::with_flood(), "", "--learn flood.log");
    let bot = lines(&site.folder.read("flood.log.bots")).pop_first().unwrap().replace("/64", "");
    until("the past", || site.folder.read("state.err").contains("but no costs"));
    until("the ban", || get(site.port, &bot, "/", "").body.contains("took part in a flood"));
    assert_eq!(get(site.port, VISITOR, "/", "").status, 200);
}

#[test]
fn a_wrong_set_up_is_refused_with_its_cause() {
    let folder = Folder::new();
    folder.write("twice.toml", "[[proxy.application]]\nhosts = ['a.test', 'A.test']\nto = '3000'");
    for (flags, cause) in [
        ("--to 3000", "with --from"),
        ("--from 8080", "with --to"),
        ("--from 8080 --to ftp://app.test", "neither HTTP nor HTTPS"),
        ("--from 8080 --to 8080", "the proxy itself"),
        ("--from 8080 --to 3000 access.log", "--learn LOG"),
        ("--from 8080 --to 3000 --learn none.log", "cannot read none.log"),
        ("--from 8080 -c twice.toml", "has two applications"),
    ] {
        assert_has(&folder.refused(&format!("timeout 60 botbuster proxy --state state {flags}")), cause);
    }
}

#[test]
fn flags_may_be_environment_variables_and_the_command_line_wins() {
    let (folder, application) = (Folder::new(), Application::start(0, 1));
    let variables =
        format!("BOTBUSTER_TO={} BOTBUSTER_FROM=nowhere BOTBUSTER_ALLOW=192.0.2.1,192.0.2.2", application.port);
    let proxy = folder.start_with(&format!("{variables} BOTBUSTER_OBSERVE=true"), "proxy", "state", "--from 0");
    assert_has(&folder.read("state.err"), &format!(", for http://127.0.0.1:{}", application.port));
    assert_eq!(proxy.get("/api/v1/status")["enforcing"], false);
    assert_has(&folder.refused("BOTBUSTER_STATE=state botbuster bans add 192.0.2.2"), "on the allowlist");
    assert_has(&folder.refused("BOTBUSTER_OBSERVE=maybe botbuster proxy"), "BOTBUSTER_OBSERVE must be true or false");
}
