//! Certificates from Pebble, Let's Encrypt's authority for tests, which checks each challenge for real.

use std::net::TcpStream;

use super::{VISITOR, certify, curl, machine, metric};
use crate::browser::Browser;
use crate::common::application::Application;
use crate::common::watch::{Background, http, until, wait_for};
use crate::common::{Folder, assert_has};
use crate::in_isolation;

const AUTHORITY: &str = "--acme-directory https://localhost:14000/dir --acme-ca ca.pem";
const EXPIRY: &str = r#"certificate_expiry_timestamp_seconds{name="site.test"}"#;

/// Its certificates live for so many seconds, and their root is in `root.pem`. It finds every name at [`VISITOR`].
fn start_pebble(folder: &Folder, life_s: u32) -> [Background; 2] {
    certify(folder, "pebble", "DNS:localhost", 1);
    let config = serde_json::json!({ "pebble": {
        "listenAddress": "127.0.0.1:14000", "managementListenAddress": "127.0.0.1:15000", "certificate": "pebble.pem",
        "privateKey": "pebble.key", "httpPort": 80, "tlsPort": 443, "certificateValidityPeriod": life_s,
    } });
    folder.write("pebble.json", config.to_string());
    let others = "-http01 '' -https01 '' -tlsalpn01 ''";
    let dns =
        folder.spawn(&format!("pebble-challtestsrv -defaultIPv4 {VISITOR} -defaultIPv6 '' {others} > dns.log 2>&1"));
    let strictly = "PEBBLE_VA_NOSLEEP=1 PEBBLE_AUTHZREUSE=0 PEBBLE_WFE_NONCEREJECT=0";
    let pebble =
        folder.spawn(&format!("env {strictly} pebble -config pebble.json -dnsserver 127.0.0.1:8053 > pebble.log 2>&1"));
    until("Pebble", || {
        folder.run("curl -sf --cacert ca.pem https://localhost:15000/roots/0 > root.pem").code == Some(0)
    });
    until("its DNS", || TcpStream::connect("127.0.0.1:8055").is_ok());
    [dns, pebble]
}

fn orders(folder: &Folder) -> usize {
    folder.read("pebble.log").matches("Added order").count()
}

#[test]
fn one_command_gets_a_certificate_that_chromium_opens_over_http2_and_a_restart_keeps() {
    in_isolation(|| {
        let folder = machine();
        let (_pebble, _application) = (start_pebble(&folder, 86_400), Application::start(3000, 2));
        let start =
            || folder.start("proxy", "state", &format!("--domain site.test --to http://127.0.0.1:3000 {AUTHORITY}"));
        let (proxy, curl) = (start(), curl("root.pem"));
        until("the certificate", || folder.run(&format!("{curl} https://site.test")).code == Some(0));
        assert_has(&folder.read("state.err"), "accepts its terms: data:");
        assert_eq!(folder.ok("stat -c %a state/acme-1/* state/acme-1/*/*"), "700\n600\n600\n");

        // These are the groups that a browser offers.
        let handshake =
            folder.ok("openssl s_client -groups X25519:P-256:P-384 -connect 127.0.0.1:443 < /dev/null 2>&1");
        ["Server Temp Key: X25519", "Server public key is 256 bit"]
            .iter()
            .for_each(|cheap| assert_has(&handshake, cheap));

        let browser = Browser::start(&folder);
        browser.open("http://site.test/page");
        assert_has(&browser.text(), "X-Forwarded-Proto: https");
        assert_eq!(browser.evaluate("performance.getEntriesByType('navigation')[0].nextHopProtocol"), "h2");
        assert_eq!(folder.run(&format!("{curl} https://made-up.test")).code, Some(60));

        drop(proxy);
        let _proxy = start();
        folder.ok(&format!("{curl} https://site.test"));
        assert_has(&folder.run("botbuster doctor").stdout, "the certificate for site.test is good until");
        assert_eq!(orders(&folder), 1);
    });
}

#[test]
fn a_short_lived_certificate_is_renewed_under_load_and_past_a_ban_with_no_failed_request() {
    in_isolation(|| {
        let folder = machine();
        let ([_dns, pebble], _application) = (start_pebble(&folder, 24), Application::start(3000, 2));
        folder.write(
            "c.toml",
            "[[rule]]\nname = 'closed'\naction = 'deny'\npath = '/.well-known'\n[gate]\nopen_paths = []",
        );
        let proxy = folder.start(
            "proxy",
            "state",
            &format!("-c c.toml --allow 198.18.0.2/31 --nftables --domain site.test --to 3000 {AUTHORITY}"),
        );
        let first = wait_for("the certificate", || metric(&proxy, EXPIRY));
        folder.ok(&format!("botbuster bans --state state add {VISITOR}"));
        let _load = folder.spawn("h2load -D 40 -c 4 -m 4 --rps 100 https://198.18.0.2/ > load.txt");
        let visit = curl("root.pem").replace(VISITOR, "198.18.0.3") + " -f https://site.test";
        until("the load's end", || !folder.ok(&visit).is_empty() && folder.read("load.txt").contains("status codes"));
        assert_has(&folder.read("load.txt"), " 0 failed, 0 errored");
        assert!(metric(&proxy, EXPIRY).unwrap() >= first + 24, "{}", folder.read("state.err"));

        // With its authority gone it says so, and serves on with the certificate that it has.
        drop(pebble);
        until("the warning", || proxy.page("/health").contains("cannot reach the authority"));
        assert_has(&proxy.page("/health"), "the certificate for site.test ");
        folder.ok(&format!("{visit} --insecure"));
    });
}

#[test]
fn a_name_that_does_not_point_here_is_told_and_tried_seldom_and_stops_no_other() {
    in_isolation(|| {
        let folder = machine();
        let _pebble = start_pebble(&folder, 86_400);
        for (host, address) in [("nobody.test", "198.18.0.2"), ("elsewhere.test", "198.18.0.3")] {
            http(
                "POST",
                "http://127.0.0.1:8055/add-a",
                &[],
                &format!(r#"{{"host": "{host}", "addresses": ["{address}"]}}"#),
            );
        }
        let _other_server = folder.spawn("caddy respond --listen 198.18.0.3:80 hello > caddy.log 2>&1");
        until("the other server", || TcpStream::connect("198.18.0.3:80").is_ok());
        let names = "--domain nobody.test --domain elsewhere.test --domain Site.Test.";
        let proxy = folder.start("proxy", "state", &format!("--from {VISITOR}:80 {names} --to 3000 {AUTHORITY}"));
        wait_for("the certificate", || metric(&proxy, EXPIRY));
        let health = proxy.page("/health");
        assert_has(&health, "nobody.test: the authority cannot connect to port 80 at that name");
        assert_has(&health, "elsewhere.test: something else answers on port 80");
        assert_has(&folder.read("state.err"), "The next try is in 15 s");
        std::thread::sleep(std::time::Duration::from_secs(3));
        assert!(orders(&folder) <= 5, "{}", folder.read("state.err"));
    });
}

#[test]
fn a_fleet_orders_one_certificate_whichever_node_the_authority_asks() {
    in_isolation(|| {
        let folder = machine();
        let (_pebble, _nats) = (start_pebble(&folder, 86_400), folder.spawn("nats-server -js -sd nats 2> nats.log"));
        until("NATS", || TcpStream::connect("127.0.0.1:4222").is_ok());
        // The authority finds only the node at the first address. It answers the challenge of a name that it has not ordered.
        let start = |state: &str, number: u8, name: &str| {
            let ports = format!("--from 198.18.0.{number}:80 --tls-from 198.18.0.{number}:443");
            folder.start("proxy", state, &format!("{ports} --domain {name} --to 3000 --nats 127.0.0.1 {AUTHORITY}"))
        };
        let asked = start("asked", 1, "other.test");
        until("its own certificate", || asked.page("/metrics").contains("other.test"));
        let nodes = [start("second", 2, "site.test"), start("third", 3, "site.test")];
        nodes.iter().for_each(|node| _ = wait_for("the certificate", || metric(node, EXPIRY)));
        folder.ok("cmp second/acme-1/*/site.test.pem third/acme-1/*/site.test.pem");
        assert_eq!(orders(&folder), 2);
    });
}
