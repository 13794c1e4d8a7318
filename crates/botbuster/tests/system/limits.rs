//! Rate limits, tried in nginx on port 80, and in HAProxy: loaded as a file on port 81, and pasted on port 82.

use std::collections::BTreeSet;

use serde_json::json;

use crate::common::floods::bot;
use crate::common::watch::until;
use crate::common::{Folder, assert_has, lines};
use crate::in_isolation;

const PORTS: [u16; 3] = [80, 81, 82];
/// A site with settings of its own, and with lines copied from the file as it is and as it was.
const NGINX: &str = r"pid nginx.pid; events {} http { access_log off; log_not_found off; root .;
    map_hash_bucket_size 128;
    limit_req_zone $binary_remote_addr zone=own:1m rate=100000r/s;
    limit_req zone=own burst=10000 nodelay;
    include limits.conf;
    limit_req_status 429;
    server { listen [::]:80;
        if ($botbuster_denied) { return 403; }
        location /own/ { limit_req zone=own burst=10000 nodelay; limit_req zone=botbuster burst=10 nodelay; }
        location /earlier/ {
            limit_req zone=botbuster_suspect burst=50 nodelay;
            limit_req zone=botbuster_rule1 burst=10 nodelay;
            limit_req zone=botbuster_rule32 burst=10 nodelay;
        }
        location ~ ^/file/(.*)$ { try_files /$1 =404; }
    }
    server { listen [::]:8080; location ~ ^/file/(.*)$ { try_files /$1 =404; } }
}";
const HAPROXY: &str = "defaults\n mode http\n timeout client 9s\n timeout connect 9s\n timeout server 9s
frontend web\n bind :::81\n stick-table type ipv6 size 1k store conn_cnt\n http-request track-sc0 src\n default_backend app
backend app from botbuster\n timeout connect 9s\n timeout server 9s\n http-request return status 404
";
const NGINX_FLAGS: &str = "-e error.log -p $PWD -c nginx.conf";

/// Starts the servers with `limits.conf` and `limits.cfg`. All answer 404 to whatever they let through.
fn start(folder: &Folder) {
    folder.write("nginx.conf", NGINX);
    folder.write("haproxy.cfg", HAPROXY);
    let pasted = folder.read("limits.cfg");
    folder.write(
        "pasted.cfg",
        format!("frontend web\n mode http\n timeout client 9s\n bind :::82\n{pasted} http-request return status 404\n"),
    );
    let warnings = folder.ok(&format!(
        "chmod a+rx .; nginx {NGINX_FLAGS}; nginx -qt -e stderr -p $PWD -c nginx.conf 2>&1
         haproxy -D -p haproxy.pid -f limits.cfg -f haproxy.cfg 2>&1; haproxy -D -f pasted.cfg 2>&1"
    ));
    assert_eq!(warnings, "");
}

/// Starts them with what `command` writes.
fn serve(folder: &Folder, command: &str) {
    folder.ok(&format!("{command} --rate-limit nginx > limits.conf; {command} --rate-limit haproxy > limits.cfg"));
    start(folder);
}

/// The statuses of 1,000 requests for `target` and a number.
fn statuses(folder: &Folder, port: u16, curl_flags: &str, target: &str) -> String {
    let flags = format!("--path-as-is --resolve 'localhost:{port}:[::1]' {curl_flags}");
    folder
        .run(&format!(
            "curl -s -m 60 -o /dev/null -w '%{{http_code}}\\n' {flags} 'http://localhost:{port}{target}[1-1000]'"
        ))
        .stdout
}

#[track_caller]
fn expect_statuses(folder: &Folder, curl_flags: &str, target: &str, wanted: &str) {
    for port in PORTS {
        let wanted: BTreeSet<String> = wanted.split(' ').map(String::from).collect();
        assert_eq!(lines(&statuses(folder, port, curl_flags, target)), wanted, "{port} {curl_flags} {target}");
    }
}

/// Expects each server to limit these requests, or not.
#[track_caller]
fn expect(folder: &Folder, curl_flags: &str, target: &str, is_limited: bool) {
    expect_statuses(folder, curl_flags, target, if is_limited { "404 429" } else { "404" });
}

/// Gives this machine the address of a bot, and returns the flag that makes curl use it.
fn from_bot(folder: &Folder, number: u32) -> String {
    folder.ok(&format!("ip address add {} dev lo nodad", bot(number)));
    format!("--interface {}", bot(number))
}

#[test]
fn a_rule_slows_a_swarms_requests_and_no_others() {
    in_isolation(|| {
        let folder = Folder::with_swarm("/a.b;$x/history?commit=");
        serve(&folder, "botbuster scan flood.log");
        expect(&folder, "", "/a.b;$x/history?commit=", true);
        expect(&folder, "", "/product/", false);
    });
}

#[test]
fn suspects_are_slowed_and_other_clients_are_not() {
    in_isolation(|| {
        let folder = Folder::with_doubt();
        folder.ok(&format!("ip address add {} dev lo nodad", bot(299)));
        serve(&folder, "botbuster scan flood.log");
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
        serve(&folder, "botbuster bans --state state");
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
        serve(&folder, "botbuster bans --state state");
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
        serve(&folder, "botbuster scan flood.log");
        expect(&folder, "", "/product/", false);
    });
}

#[test]
fn the_files_of_watch_stay_loaded_through_a_rule_an_allowance_a_flood_and_their_ends() {
    in_isolation(|| {
        let folder = Folder::with_doubt();
        let (suspect, allowed) = (from_bot(&folder, 7), from_bot(&folder, 8));
        folder.write(
            "nginx.sh",
            format!("[ ! -e started ] || {{ nginx -t {NGINX_FLAGS} && nginx -s reload {NGINX_FLAGS}; }}"),
        );
        folder.write(
            "haproxy.sh",
            "[ ! -e started ] || haproxy -D -p haproxy.pid -f limits.cfg -f haproxy.cfg -sf $(cat haproxy.pid)",
        );
        let file = |(server, path): (&str, &str)| {
            format!(
                "[[file]]\npath = '{path}'\nrate_limit = '{server}'\nreload = ['sh', '{server}.sh']\nmin_interval = '1s'\n"
            )
        };
        folder.write("c.toml", [("nginx", "limits.conf"), ("haproxy", "limits.cfg")].map(file).concat());
        let _watch = folder.watch("access.log --from-start -c c.toml");
        until("the files", || folder.path("limits.conf").exists() && folder.path("limits.cfg").exists());
        assert_has(&folder.read("state.err"), "suspects and rules as rate limits");
        start(&folder);
        folder.write("started", "");
        let wait_for = |from: &str, target: &str, wanted: &str| {
            for (port, place) in [(80, "/"), (80, "/own/"), (80, "/earlier/"), (81, "/")] {
                let target = format!("{place}{target}");
                let has_them = || lines(&statuses(&folder, port, from, &target)) == lines(wanted);
                until(&format!("{wanted:?} from {port} {from} {target}"), has_them);
            }
        };
        wait_for(&suspect, "a", "404");

        folder.give_rule(9, json!({ "target": "costly" }));
        wait_for(&allowed, "costly", "404\n429");
        folder.ok(&format!("botbuster bans --state state allow {}", bot(8)));
        wait_for(&allowed, "costly", "404");
        wait_for("", "costly", "404\n429");
        let state = rusqlite::Connection::open(folder.path("state/botbuster.db")).unwrap();
        state.execute("UPDATE rules SET until = 0", []).unwrap();
        wait_for("", "costly", "404");

        folder.ok("cp flood.log access.log");
        wait_for(&suspect, "a", "404\n429");
        wait_for("", "a", "404");
        folder.ok("botbuster holds --state state crowd 1");
        wait_for(&suspect, "a", "404");
        assert!(!folder.read("error.log").contains("[emerg]"), "{}", folder.read("error.log"));
    });
}

#[test]
fn limits_that_the_server_refuses_are_taken_back() {
    let folder = Folder::new();
    let reload = "['sh', '-c', '! grep -q refused limits']";
    folder.write(
        "c.toml",
        format!("[[file]]\npath = 'limits'\nrate_limit = 'nginx'\nreload = {reload}\nmin_interval = '1s'"),
    );
    let watch = folder.watch("access.log -c c.toml");
    until("the file", || folder.path("limits").exists());
    let (calm, mut process) = (folder.read("limits"), watch.process);
    folder.give_rule(1, json!({ "target": "^/refused" }));
    until("the failure", || folder.read("state.err").contains("sh ended with"));
    folder.ok(&format!("kill {}", process.0.id()));
    process.0.wait().unwrap();
    assert_eq!(folder.read("limits"), calm);
}

#[test]
fn the_operators_rules_allow_limit_and_deny() {
    in_isolation(|| {
        let folder = Folder::new();
        let (office, allowed) = (from_bot(&folder, 1), from_bot(&folder, 2));
        folder.ok(&format!(
            "botbuster bans --state state allow {}
            add() {{ botbuster holds --state state add-rule \"$@\"; }}
            add /admin --action deny
            add / --agent Slow --action limit --budget 2
            add / --agent Lazy --action limit --budget 3
            add /feed --action allow --budget 5000
            add --agent git --action allow --budget 1
            add --network {} --action allow
            add /login --action challenge
            add /search --action deny --under-strain",
            bot(2),
            bot(1)
        ));
        serve(&folder, "botbuster bans --state state");
        for target in ["/admin", "/%61dmin", "//admin"] {
            expect_statuses(&folder, "-A git", target, "403");
        }
        for (flags, target) in [("-A Slow", "/a"), ("-A Lazy", "/feed/../a"), ("-A Slow/git", "/a")] {
            expect(&folder, flags, target, true);
        }
        for (flags, target) in [("-A Slow", "/feed/"), ("-A git", "/a"), ("", "/login"), ("", "/search")] {
            expect(&folder, flags, target, false);
        }
        expect(&folder, &format!("{office} -A Slow"), "/admin", false);
        expect(&folder, &allowed, "/admin", false);
        for why in ["can challenge", "only while the site is strained"] {
            assert_has(&folder.read("limits.conf"), why);
        }
    });
}

#[test]
fn a_budget_is_let_by_in_full_and_a_location_keeps_its_captures() {
    in_isolation(|| {
        let folder = Folder::new();
        folder.ok("botbuster bans --state state allow; echo here > page");
        folder.give_rule(1, json!({ "method": "^GET$", "target": "^/file/", "agent": "bot", "calm_rate": 10.0 }));
        serve(&folder, "botbuster bans --state state");
        // A part of a rule matches on the server that lacks the `if`, and all of it on the other.
        assert_eq!(
            folder.ok("curl -s 'http://[::1]:8080/file/page'; curl -sA bot 'http://[::1]/file/page'"),
            "here\nhere\n"
        );
        for port in PORTS {
            // That is 30 a second, for 10 s ahead.
            assert!(statuses(&folder, port, "-A bot", "/file/").matches("404").count() >= 300, "{port}");
        }
    });
}
