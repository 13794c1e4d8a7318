//! What a reverse proxy must carry, and the traps that it must not fall into.

use std::io::{BufRead, Read};

use super::{Site, VISITOR};
use crate::common::application::{Application, header};
use crate::common::client::{Client, get, request};
use crate::common::watch::until;
use crate::common::{assert_has, json_lines};

const POST: &str = "POST /form HTTP/1.1\r\nHost: a\r\n";
const WEBSOCKET: &str = "Connection: Upgrade\r\nUpgrade: websocket\r\n";

#[test]
fn it_carries_pages_heads_ranges_and_large_bodies_on_one_connection() {
    let (site, upload) = (Site::start("", ""), "y".repeat(5 << 20));
    let mut client = site.client();
    assert_has(&client.send(request(VISITOR, "/a%20b?c=//d", "")).answer().body, "GET /a%20b?c=//d HTTP/1.1\r\n");
    assert!(
        header(&client.send("HEAD / HTTP/1.1\r\nHost: a\r\n\r\n").head(), "content-length")
            .is_some_and(|length| length != "0")
    );
    let part = client.send(request(VISITOR, "/part", "Range: bytes=2-3\r\n")).answer();
    assert_eq!((part.status, header(&part.head, "content-range"), &part.body[..]), (206, Some("bytes 2-3/9"), "23"));
    assert_eq!(
        (site.application.saw("Range: bytes=2-3"), client.send(request(VISITOR, "/big", "")).answer().body.len()),
        (1, 64 << 20)
    );
    assert_has(
        &client.send(format!("{POST}Content-Length: {}\r\n\r\n{upload}", upload.len())).answer().body,
        "5242880 bytes",
    );
    let chunked =
        format!("{POST}Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{upload}\r\n1\r\nz\r\n0\r\n\r\n", upload.len());
    assert_has(&client.send(chunked).answer().body, "5242881 bytes");
    assert_eq!(site.ask("OPTIONS / HTTP/1.0\r\n\r\n").status, 200);
}

#[test]
fn it_streams_both_ways() {
    let (site, mut line) = (Site::start("", ""), String::new());
    let mut listener = site.client();
    listener.send(request(VISITOR, "/events", "")).head();
    while !line.contains("data: first") {
        assert!(listener.0.read_line(&mut line).unwrap() > 0);
    }
    let mut sender = site.client();
    sender.send(format!("{POST}Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n"));
    until("the upload's start", || site.application.saw("POST /form") == 1);
    assert_has(&sender.send("2\r\ncd\r\n0\r\n\r\n").answer().body, "4 bytes: abcd");
}

#[test]
fn the_application_says_whether_a_large_body_is_wanted() {
    let site = Site::start("", "");
    let expecting = |target, length| {
        format!("PUT {target} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: {length}\r\n\r\n")
    };
    assert_eq!(site.ask(&expecting("/full", 2_000_000)).status, 413);
    for length in [2, 2_000_000] {
        let mut client = site.client();
        assert_has(&client.send(expecting("/file", length)).head(), "100 Continue");
        assert_has(&client.send("a".repeat(length)).answer().body, &format!("{length} bytes: aa"));
    }
}

#[test]
fn bytes_are_tunnelled_only_after_the_applications_101() {
    let (site, mut echo) = (Site::start("", ""), String::new());
    let mut client = site.client();
    assert_has(&client.send(request(VISITOR, "/socket", WEBSOCKET) + "early\n").head(), " 101 ");
    client.send("late\n").0.by_ref().take(11).read_to_string(&mut echo).unwrap();
    assert_eq!(echo, "early\nlate\n");

    site.folder.ok("botbuster bans --state state add 192.0.2.9");
    until("the ban", || get(site.port, "192.0.2.9", "/", "").status == 403);
    let mut client = site.client();
    assert_eq!(
        client.send(request(VISITOR, "/plain", WEBSOCKET) + &request("192.0.2.9", "/smuggled", "")).answer().status,
        200
    );
    assert!(client.try_answer().ok().is_none_or(|answer| answer.status == 403));
    assert_eq!((site.application.saw("/smuggled"), get(site.port, VISITOR, "/socket", "").status), (0, 502));
}

#[test]
fn connect_and_h2c_open_no_tunnel() {
    let site = Site::start("", "");
    assert_eq!(site.ask("CONNECT a:80 HTTP/1.1\r\nHost: a:80\r\n\r\n").status, 405);
    let h2c = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n";
    let seen = get(site.port, VISITOR, "/", h2c).body.to_lowercase();
    assert!(seen.contains("get /") && !seen.contains("upgrade") && !seen.contains("http2"), "{seen}");
    assert_eq!((get(site.port, VISITOR, "/socket", h2c).status, site.application.saw("CONNECT")), (502, 0));
}

#[test]
fn the_application_never_reads_another_framing() {
    let (site, inner) = (Site::start("", ""), "GET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n");
    let chunked = format!("{:x}\r\n{inner}\r\n0\r\n\r\n", inner.len());
    for both in ["Content-Length: 4\r\nTransfer-Encoding: chunked", "Transfer-Encoding: chunked\r\nContent-Length: 4"] {
        let answer = site.ask(&format!("{POST}{both}\r\n\r\n{chunked}"));
        let is_one_body =
            answer.body.contains(&format!("Length: {}\r\n", inner.len())) && !answer.body.contains("chunked");
        assert!(answer.status == 400 || is_one_body, "{}", answer.body);
    }
    for wrong in
        ["Content-Length: 0\r\nContent-Length: 40", "Transfer-Encoding: gzip, chunked", "Transfer-Encoding : chunked"]
    {
        assert!([400, 501].contains(&site.ask(&format!("{POST}{wrong}\r\n\r\n{chunked}")).status), "{wrong}");
    }
    let hidden_length = format!(
        "GET / HTTP/1.1\r\nHost: a\r\nConnection: Content-Length\r\nContent-Length: {}\r\n\r\n{inner}",
        inner.len()
    );
    assert_has(&site.ask(&hidden_length).body, "bytes: GET /smuggled");
    assert_eq!(site.application.saw("/smuggled"), 0);
}

#[test]
fn nothing_of_the_dashboard_is_served_to_visitors() {
    let site = Site::start("", "");
    for target in ["/", "/metrics", "/health", "/api/v1/bans", "/gate", &format!("{}/metrics", site.proxy.url)] {
        assert_has(&site.ask(&format!("GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n")).body, "The app got");
    }
    assert_has(&site.folder.refused("botbuster proxy --from 8080 --to localhost:8377"), "is botbuster's dashboard");
    // One proxy cannot know another's dashboard, which takes a forwarded request for a stranger's.
    let other = crate::common::Folder::new();
    let (_proxy, port) = other.proxy(&format!("--to {}", site.proxy.url));
    assert_eq!(Client::connect(port).send("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").answer().status, 401);
}

#[test]
fn rules_and_the_application_see_the_same_host_and_path() {
    let folder = crate::common::Folder::new();
    let other = Application::start_on_socket(&folder.path("app.sock"));
    let site =
        Site::start_in(folder, "[[proxy.application]]\nhosts = ['B.test', '*.c.test']\nto = 'unix:app.sock'", "");
    let seen = site.ask("GET http://b.test?x HTTP/1.1\r\nHost: a.test\r\n\r\n").body;
    assert!(
        seen.contains("GET /?x HTTP") && header(&seen, "host") == Some("b.test") && !seen.contains("a.test"),
        "{seen}"
    );
    for host in ["b.TEST.:8080", "x.c.test", "c.test", "xb.test"] {
        site.ask(&format!("GET /routed HTTP/1.1\r\nHost: {host}\r\n\r\n"));
    }
    assert_eq!([other.saw("/?x"), other.saw("/routed"), site.application.saw("/routed")], [1, 2, 2]);
    until("two governors", || site.proxy.get("/api/v1/status")["applications"].as_array().unwrap().len() == 2);
    for wrong in ["", "Host: a\r\nHost: b\r\n", "Host: a b\r\n", "Host: u@a\r\n"] {
        assert_eq!(site.ask(&format!("GET / HTTP/1.1\r\n{wrong}\r\n")).status, 400, "{wrong}");
    }
    site.folder.ok("botbuster holds --state state add-rule /held");
    until("the rule", || {
        get(site.port, VISITOR, "http://a.test/x/../%68eld", "Accept: text/html,*/*\r\n").status == 403
    });
}

#[test]
fn headers_of_one_hop_go_no_further_and_cannot_hide_the_sender() {
    let site = Site::start("", "");
    let hop = "Connection: X-Forwarded-For, X-Real-IP, Host\r\nKeep-Alive: 5\r\nTE: gzip\r\n";
    let forged = "X-Real-IP: 192.0.2.66\r\nX_Forwarded_For: 192.0.2.66\r\nX-Forwarded-Proto: https\r\n";
    let answer = get(site.port, VISITOR, "/", &format!("{hop}{forged}"));
    let seen = |name| header(&answer.body, name);
    assert_eq!(["keep-alive", "te", "connection", "x_forwarded_for"].map(seen), [None; 4]);
    let kept = ["x-forwarded-for", "x-real-ip", "x-forwarded-proto", "host"].map(seen);
    assert_eq!(kept, [VISITOR, VISITOR, "https", "site.test"].map(Some));
    assert_eq!([header(&answer.head, "x-private"), header(&answer.head, "keep-alive")], [None; 2]);
}

#[test]
fn a_kept_connection_that_closes_is_tried_again_only_where_that_is_safe() {
    let site = Site::start("", "");
    let is_hung_up_on = |next: &str, target: &str, times, status| {
        let before = site.application.saw(target);
        // Each of the proxy's threads keeps connections of its own.
        let mut client = site.client();
        client.send(request(VISITOR, "/first", "")).answer();
        client.send(request(VISITOR, "/last", "")).answer();
        client.send(next).answer().status == status && site.application.saw(target) - before == times
    };
    // On a busy machine the keep-alive connection may have been closed already, so each is tried until it is seen.
    until("one retry", || is_hung_up_on("GET /again HTTP/1.1\r\nHost: a\r\n\r\n", "/again", 2, 200));
    until("no retry", || is_hung_up_on(&format!("{POST}Content-Length: 1\r\n\r\nx"), "/form", 1, 502));
}

#[test]
fn its_access_log_is_read_back_whatever_a_client_writes() {
    let site = Site::start("", "--access-log access.log");
    let agent = r#"a" 200 5 "-" "b" rt=9.000 \"#;
    get(site.port, VISITOR, "/work/50?q=%22x%22", &format!("User-Agent: {agent}\r\nReferer: \"\r\n"));
    site.ask("GET /next HTTP/1.1\r\nHost: 192.0.2.66\r\nX-Forwarded-For: 2001:db8::7\r\n\r\n");
    until("the lines", || site.folder.run("cat access.log").stdout.lines().count() == 2);
    let lines = json_lines(&site.folder.ok("botbuster parse access.log"));
    assert_eq!(
        ["client", "host", "target", "agent"].map(|field| lines[0][field].clone()),
        [VISITOR, "site.test", "/work/50?q=%22x%22", agent]
    );
    assert!((0.05..9.0).contains(&lines[0]["response_time"].as_f64().unwrap()), "{}", lines[0]);
    assert_eq!((&lines[1]["client"], &lines[1]["status"]), (&"2001:db8::7".into(), &200.into()));
    site.folder.ok("botbuster scan access.log; mv access.log access.log.1");
    get(site.port, VISITOR, "/rotated", "");
    until("a new file", || site.folder.run("cat access.log").stdout.contains("/rotated"));
}
