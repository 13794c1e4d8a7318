//! Several copies of an application behind the proxy, and a load balancer or a CDN before it.

use std::io::{BufReader, Write};
use std::net::TcpListener;
use std::time::Duration;

use super::{Site, VISITOR};
use crate::common::application::{Application, read_head};
use crate::common::client::{Client, get, request};
use crate::common::watch::until;
use crate::common::{Folder, assert_has, json_lines};

const JA4: &str = "t13d3112h2_e8f1e7e78f70_b26ce05bbdd6";

fn post(port: u16, target: &str) -> u16 {
    Client::connect(port).send(request(VISITOR, target, "").replace("GET", "POST")).answer().status
}

#[test]
fn the_least_busy_copy_is_chosen_under_one_governor() {
    let other = Application::start(0, 2);
    let site = Site::start("", &format!("--to {}", other.port));
    let both = [&site.application, &other];
    (0..10).for_each(|_| assert_eq!(get(site.port, VISITOR, "/even", "").status, 200));
    assert_eq!(both.map(|one| one.saw("/even")), [5, 5]);

    let mut stream = site.client();
    stream.send(request(VISITOR, "/events", "")).head();
    (0..10).for_each(|_| assert_eq!(get(site.port, VISITOR, "/uneven", "").status, 200));
    assert_eq!(both.map(|one| one.saw("/uneven")), both.map(|one| 10 - 10 * one.saw("/events")));
    until("one governor", || site.proxy.get("/health")["applications"].as_array().is_some_and(|all| all.len() == 1));
}

#[test]
fn a_dead_copy_loses_no_form_and_is_used_again_when_it_is_back() {
    let folder = Folder::new();
    let socket = folder.path("late.sock");
    let site = Site::start_in(folder, "", &format!("--to unix:{}", socket.display()));
    (0..10).for_each(|_| assert_eq!(post(site.port, "/form"), 200));
    assert_eq!(site.application.saw("/form"), 10);
    let late = Application::start_on_socket(&socket);
    until("its turn", || post(site.port, "/later") == 200 && late.saw("/later") > 0);
    until("the message", || site.folder.read("state.err").contains("late.sock is back"));
}

#[test]
fn a_copy_that_hangs_up_on_every_request_is_left_out() {
    let broken = TcpListener::bind("127.0.0.1:0").unwrap();
    let site = Site::start("", &format!("--to {}", broken.local_addr().unwrap()));
    std::thread::spawn(move || {
        broken.incoming().flatten().for_each(|stream| _ = read_head(&mut BufReader::new(stream)))
    });
    (0..10).for_each(|_| assert_eq!(get(site.port, VISITOR, "/page", "").status, 200));
    until("the message", || site.folder.read("state.err").contains("fails its requests, and is left out"));
    assert_eq!([(); 2].map(|()| post(site.port, "/form")), [200; 2]);
}

#[test]
fn only_a_named_load_balancer_speaks_the_proxy_protocol_and_it_must() {
    let site = Site::start("", "--proxy-protocol 127.0.0.1");
    let forged = request("192.0.2.66", "/", "");
    let answer = site.ask(&format!("PROXY TCP4 203.0.113.7 192.0.2.80 5000 80\r\n{forged}"));
    assert!(answer.body.contains("X-Forwarded-For: 203.0.113.7\r\n") && !answer.body.contains("192.0.2.66"));

    let mut client = site.client();
    let version_2 =
        [&b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c"[..], &[203, 0, 113, 8, 192, 0, 2, 80, 0, 1, 0, 80]].concat();
    client.0.get_mut().set_nodelay(true).unwrap();
    for byte in version_2 {
        client.0.get_mut().write_all(&[byte]).unwrap();
        std::thread::sleep(Duration::from_millis(2));
    }
    assert_has(&client.send(&forged).answer().body, "X-Real-Ip: 203.0.113.8");

    assert!(site.client().send(&forged).try_answer().is_err());
    until("the reason", || site.folder.read("state.err").contains("127.0.0.1 sends no PROXY header"));
    let other = Site::start("", "--proxy-protocol 10.0.0.5");
    assert_eq!(other.ask(&format!("PROXY TCP4 203.0.113.7 192.0.2.80 5000 80\r\n{forged}")).status, 400);
}

#[test]
fn a_cdns_fingerprint_is_in_rules_the_log_the_look_up_and_the_dashboard() {
    let rule = "[[rule]]\nname = 'script'\naction = 'deny'\nja4 = '_e8f1e7e78f70_'\n";
    let site = Site::start(&format!("[gate]\nja4_header = 'CF-JA4'\n{rule}"), "--access-log access.log");
    let status = |port, value: &str| get(port, VISITOR, "/", &format!("cf-ja4: {value}\r\n")).status;
    assert_eq!(["a_e8f1e7e78f70_\" b", JA4].map(|value| status(site.port, value)), [200, 403]);
    until("the log", || site.folder.run("cat access.log").stdout.lines().count() == 2);
    let lines = json_lines(&site.folder.ok("botbuster parse access.log"));
    assert_eq!([lines[0]["ja4"].as_str(), lines[1]["ja4"].as_str()], [None, Some(JA4)]);
    until("the look-up", || site.folder.ok(&format!("botbuster explain --state state {VISITOR}")).contains(JA4));
    until("the dashboard", || site.proxy.page("/").contains(&format!("<code>{JA4}</code>")));

    // A CDN that does not set the header would pass on a client's own.
    assert_eq!(status(Site::start(rule, "").port, JA4), 200);
}

#[test]
fn a_rule_on_a_fingerprint_is_kept_from_lists_that_promise_an_earlier_kind() {
    let site = Site::start("", "");
    site.folder.give_rule(1, serde_json::json!({ "target": "^/", "more": { "ja4": format!("^{JA4}$") } }));
    let counts = ["v1/rules", "v2/rules", "v2/rules/all"]
        .map(|list| site.proxy.get(&format!("/api/{list}")).as_array().unwrap().len());
    assert_eq!(counts, [0, 0, 1]);
}
