//! Rate limits, loaded into nginx on port 80 and HAProxy on port 81, and tried there.

use std::collections::BTreeSet;

use serde_json::json;

use crate::common::floods::bot;
use crate::common::watch::{Background, until};
use crate::common::{Folder, lines};
use crate::in_isolation;

const PORTS: [u16; 2] = [80, 81];

/// Loads what `command` writes for each server. Both answer 404 to whatever they let through.
fn serve(folder: &Folder, command: &str) -> Background {
    let [nginx, haproxy] = ["nginx", "haproxy"].map(|server| folder.ok(&format!("{command} --rate-limit {server}")));
    let server = "server { listen [::]:80; root .; log_not_found off; }";
    folder.write("nginx.conf", format!("pid nginx.pid; events {{}} http {{ access_log off;\n{nginx}\n{server} }}"));
    folder.write(
        "haproxy.cfg",
        format!("frontend web\n mode http\n bind :::81\n{haproxy} http-request return status 404\n"),
    );
    folder.ok("chmod a+rx .; nginx -e error.log -p $PWD -c nginx.conf; haproxy -c -f haproxy.cfg");
    let haproxy = folder.spawn("haproxy -q -db -f haproxy.cfg");
    until("HAProxy", || folder.ok("ss -Hltn").contains(":81 "));
    haproxy
}

/// Sends 1,000 requests for `target` and a number to each server, and expects it to limit them or not.
#[track_caller]
fn expect(folder: &Folder, curl_flags: &str, target: &str, is_limited: bool) {
    let wanted: BTreeSet<String> = lines(if is_limited { "404\n429" } else { "404" });
    for port in PORTS {
        let url = format!("http://localhost:{port}{target}[1-1000]");
        let flags = format!("--resolve 'localhost:{port}:[::1]' {curl_flags}");
        let codes = lines(&folder.ok(&format!("curl -s -m 60 -o /dev/null -w '%{{http_code}}\\n' {flags} '{url}'")));
        assert_eq!(codes, wanted, "{curl_flags} {url}");
    }
}

#[test]
fn a_rule_slows_a_swarms_requests_and_no_others() {
    in_isolation(|| {
        let folder = Folder::with_swarm("/a.b;$x/history?commit=");
        let _haproxy = serve(&folder, "botbuster scan flood.log");
        expect(&folder, "", "/a.b;$x/history?commit=", true);
        expect(&folder, "", "/product/", false);
    });
}

#[test]
fn suspects_are_slowed_and_other_clients_are_not() {
    in_isolation(|| {
        let folder = Folder::with_doubt();
        folder.ok(&format!("ip address add {} dev lo nodad", bot(299)));
        let _haproxy = serve(&folder, "botbuster scan flood.log");
        expect(&folder, &format!("--interface {}", bot(299)), "/product/", true);
        expect(&folder, "", "/product/", false);
    });
}

#[test]
fn a_stored_rule_needs_all_of_its_parts_and_each_rule_has_its_own_budget() {
    in_isolation(|| {
        let folder = Folder::new();
        folder.ok("botbuster bans --state state allow");
        for (id, target) in [(1, r"^/a\\t\.b\?(x|y)="), (2, "^/second")] {
            folder.give_rule(id, json!({ "method": "^GET$", "target": target, "agent": "-bot$" }));
        }
        let _haproxy = serve(&folder, "botbuster bans --state state");
        expect(&folder, "-A 'a, b-bot'", r"/a\t.b?y=", true);
        expect(&folder, "-A b-bot", "/second", true);
        expect(&folder, "-A b-bot", r"/a\t-b?y=", false);
        expect(&folder, "-A browser", "/second", false);
        expect(&folder, "-A b-bot -X POST", "/second", false);
    });
}

#[test]
fn a_rule_goes_by_host_referer_protocol_and_networks() {
    in_isolation(|| {
        let folder = Folder::new();
        folder.ok(&format!("botbuster bans --state state allow; ip address add {} dev lo nodad", bot(254)));
        let networks: Vec<String> = (0..255).map(|n| format!("2001:db8:f:{:x}::/64", n + 1)).collect();
        let networks = [&networks[..], &["198.51.96.0/21".into()]].concat();
        let more = json!({ "host": r"^git\.test$", "referer": "^$", "protocol": r"^HTTP/1\.1$", "networks": networks });
        folder.give_rule(1, json!({ "more": more }));
        folder.give_rule(2, json!({ "more": { "referer": r"^https://spam\." } }));
        folder.give_rule(3, json!({ "target": "^/product", "when": "strain" }));
        let _haproxy = serve(&folder, "botbuster bans --state state");
        let (from, host) = (format!("--interface {}", bot(254)), "-H 'Host: Git.test:80'");
        expect(&folder, &format!("{from} {host}"), "/", true);
        expect(&folder, "-e https://spam.test/", "/", true);
        for flags in [host, &from, &format!("{from} {host} -e /"), &format!("{from} {host} --http1.0")] {
            expect(&folder, flags, "/product/", false);
        }
    });
}

#[test]
fn with_nothing_to_limit_the_output_loads_and_limits_nothing() {
    in_isolation(|| {
        let folder = Folder::with_crowd();
        let _haproxy = serve(&folder, "botbuster scan flood.log");
        expect(&folder, "", "/product/", false);
    });
}
