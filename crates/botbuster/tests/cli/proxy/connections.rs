//! No client can take the connections that the others need.

use std::io::Read;

use super::{Site, VISITOR};
use crate::common::assert_has;
use crate::common::client::{Client, Swarm, get, request};
use crate::common::watch::until;

const GREEDY: &str = "198.51.100.1";
const WEBSOCKET: &str = "Connection: Upgrade\r\nUpgrade: websocket\r\n";

impl Site {
    /// The connection, if the response has `status`.
    fn open(&self, address: &str, target: &str, headers: &str, status: u16) -> Option<Client> {
        let mut client = self.client();
        let head = client.send(request(address, target, headers)).head();
        head.contains(&format!(" {status} ")).then_some(client)
    }

    fn closed_for(&self, why: &str) -> u64 {
        let start = format!("botbuster_connections_closed_total{{why=\"{why}\"}} ");
        self.proxy.page("/metrics").lines().find_map(|line| line.strip_prefix(&start)?.parse().ok()).unwrap_or(0)
    }
}

fn is_closed(mut client: Client) -> bool {
    client.0.read_to_end(&mut Vec::new()).err().is_none_or(|error| error.kind() == std::io::ErrorKind::ConnectionReset)
}

#[test]
fn one_address_gets_a_share_of_the_streams_is_named_and_loses_them_with_a_ban() {
    let site = Site::start("[proxy]\nmax_connections = 160", "");
    let streams = Vec::from_iter((0..200).filter_map(|_| site.open(GREEDY, "/events", "", 200)));
    assert_eq!((streams.len(), get(site.port, GREEDY, "/", "").status), (40, 429));
    let page = get(site.port, GREEDY, "/", "Accept: text/html,*/*\r\nAccept-Language: de\r\n").body;
    assert_has(&page, "<p>Ihre Adresse hat zu viele offene Verbindungen");
    let own = site.open(VISITOR, "/events", "", 200).unwrap();
    until("the name", || site.proxy.page("/health").contains("198.51.100.1 held 40 of the 160 connections"));
    site.folder.ok(&format!("botbuster bans --state state add {GREEDY}"));
    assert!(streams.into_iter().all(is_closed));
    until("the count", || site.closed_for("ban") == 40);
    until("health", || !site.proxy.page("/health").contains(GREEDY));
    drop(own);
}

#[test]
fn a_few_addresses_that_hold_all_tunnels_or_all_connections_make_room_for_a_visitor() {
    let site = Site::start("[proxy]\nmax_connections = 160", "");
    let address = |number: u32| format!("198.51.100.{}", number % 4);
    let _tunnels =
        Vec::from_iter((0..100).filter_map(|number| site.open(&address(number % 2), "/socket", WEBSOCKET, 101)));
    let mut own = site.open(VISITOR, "/socket", WEBSOCKET, 101).unwrap();
    let _streams = Vec::from_iter((0..300).filter_map(|number| site.open(&address(number), "/events", "", 200)));
    (0..20).for_each(|_| assert_eq!(get(site.port, VISITOR, "/", "").status, 200));
    assert_has(&own.send("still open\r\n\r\n").head(), "still open");
}

#[test]
fn a_floods_waiting_requests_leave_connections_for_visitors() {
    let site = Site::start("[proxy]\nmax_connections = 64", "");
    (0..5).for_each(|_| assert_eq!(get(site.port, VISITOR, "/work/10", "").status, 200));
    let _flood = Swarm::start(site.port, 100, "", |number| format!("/search/300?q={number}"));
    until("the strain", || site.folder.read("state.err").contains("is under strain"));
    for number in 0..10 {
        assert_eq!(get(site.port, &format!("192.0.2.{number}"), "/work/10", "").status, 200);
    }
    assert!(!site.proxy.page("/health").contains("refuses connections"));
}

#[test]
fn large_headers_that_never_end_are_kept_few() {
    let site = Site::start("", "");
    let start = format!("GET / HTTP/1.1\r\nX-Long: {}", "a".repeat(20_000));
    let mut clients = Vec::from_iter((0..700).map(|_| site.client()));
    clients.iter_mut().for_each(|client| _ = client.send(&start));
    until("some to be closed", || site.closed_for("room") >= 700 - 512);
    let large = format!("Cookie: a={}\r\n", "a".repeat(20_000));
    assert_eq!(get(site.port, VISITOR, "/", &large).status, 200);
}
