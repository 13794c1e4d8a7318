//! `watch` with real firewalls, servers and bouncers.

use rand::{Rng, SeedableRng};

use crate::common::watch::{http, until};
use crate::common::{Folder, assert_has, lines};
use crate::in_isolation;

const MANUAL: &str = include_str!("../../../../docs/operations.md");

/// Makes the benchmark and documentation ranges local, so that a client can send from any address in them.
pub fn own_addresses(folder: &Folder) {
    folder.ok("ip route add local 198.18.0.0/15 dev lo; ip address add 2001:db8::7 dev lo nodad");
}

/// The status that `client` gets, or 000 if it is cut off.
pub fn status(folder: &Folder, client: &str, port: u16) -> String {
    let server = if client.contains(':') { "[::1]" } else { "127.0.0.1" };
    folder
        .run(&format!("curl -sg -m 2 -o /dev/null -w '%{{http_code}}' --interface {client} http://{server}:{port}/"))
        .stdout
}

pub fn nginx(folder: &Folder, body: &str) {
    folder.write("nginx.conf", format!("pid nginx.pid; events {{}} http {{ {body} }}"));
    folder.ok("nginx -e error.log -p $PWD -c nginx.conf");
}

#[test]
fn bots_are_cut_off_visitors_are_served_and_bans_expire() {
    in_isolation(|| {
        let (folder, mut rng) = (Folder::new(), rand_chacha::ChaCha8Rng::seed_from_u64(1));
        own_addresses(&folder);
        nginx(&folder, "access_log access.log; server { listen 80; listen 2222; return 200; }");
        let _watch = folder.watch("access.log --nftables --ban-for 25s");
        let client = |address: &str, rate: &str, targets: Vec<String>| {
            let urls: String = targets.iter().map(|target| format!(" http://127.0.0.1/{target}")).collect();
            folder.spawn(&format!("curl -s -m 5 --fail-early -w '%{{http_code}}\\n' --rate {rate} --interface {address} {urls} > {address}"))
        };
        let visitors: Vec<String> = (1..=12).map(|n| format!("198.19.0.{n}")).collect();
        let visit = |n: usize| {
            ["", "a.css", "a.js"]
                .map(String::from)
                .into_iter()
                .chain((0..15).map(move |page| format!("page/{}", n * 3 + page)))
        };
        let mut browsers: Vec<_> =
            visitors.iter().enumerate().map(|(n, address)| client(address, "20/m", visit(n).collect())).collect();
        let bots: Vec<String> = (1..=36).map(|n| format!("198.18.0.{n}")).collect();
        // So few clients that kept to pages would only be suspects, since people might do that.
        let item = |n: usize| format!("item/{n}{}", ["", ".css", ".js", ".png"][n % 4]);
        let mut picks = || (0..110).map(|_| item(rng.random_range(0..80))).collect();
        let flood: Vec<_> = bots.iter().map(|address| client(address, "1/s", picks())).collect();

        until("the bots' bans", || folder.bans() == bots.iter().cloned().collect());
        until("the firewall", || status(&folder, &bots[35], 80) == "000");
        drop(flood);
        assert_eq!([status(&folder, &bots[0], 80), status(&folder, &bots[0], 2222)], ["000", "200"]);
        for (browser, address) in browsers.iter_mut().zip(&visitors) {
            assert!(browser.0.wait().unwrap().success());
            assert_eq!(lines(&folder.read(address)), lines("200"));
        }
        until("the bans' end", || bots.iter().all(|bot| status(&folder, bot, 80) == "200"));
    });
}

#[test]
fn nftables_follows_the_store_and_recovers_from_a_flush() {
    in_isolation(|| {
        let folder = Folder::new();
        own_addresses(&folder);
        nginx(&folder, "access_log off; server { listen 80; listen [::]:80; return 200; }");
        folder.ok("botbuster bans --state state add 198.18.0.1");
        let _watch = folder.watch("a.log --nftables");
        let expect = |wanted: [&str; 2]| {
            until("the firewall", || ["198.18.0.1", "2001:db8::7"].map(|client| status(&folder, client, 80)) == wanted)
        };
        expect(["000", "200"]);
        folder.ok("botbuster bans --state state add 2001:db8::1; botbuster bans --state state remove 198.18.0.1");
        expect(["200", "000"]);
        folder.ok("nft flush ruleset");
        expect(["200", "000"]);
    });
}

#[test]
fn the_manuals_recipes_answer_429() {
    in_isolation(|| {
        let folder = Folder::new();
        own_addresses(&folder);
        let recipe = |name: &str| {
            let text = MANUAL.split_once(&format!("```{name}\n")).unwrap().1.split_once("```").unwrap().0;
            text.replace("/var/lib/botbuster/banned.conf", &folder.path(name).display().to_string())
        };
        folder.ok("touch nginx haproxy; botbuster bans --state state add 198.18.0.1; botbuster bans --state state -o haproxy > haproxy");
        folder.write("haproxy.cfg", recipe("haproxy").replace(":80", ":81") + "    http-request return status 200\n");
        nginx(
            &folder,
            &format!(
                "access_log syslog:server=127.0.0.1:5140; {}",
                recipe("nginx").replace("429; }", "429; } return 200;")
            ),
        );
        let reload = "['nginx', '-e', 'error.log', '-p', '.', '-c', 'nginx.conf', '-s', 'reload']";
        folder.write(
            "c.toml",
            format!("[syslog]\nudp = '5140'\n[[file]]\npath = 'nginx'\nformat = 'nginx-geo'\nreload = {reload}"),
        );
        let (watch, _haproxy) = (folder.watch("-c c.toml"), folder.spawn("haproxy -q -db -f haproxy.cfg"));
        for port in [80, 81] {
            until("429", || ["198.18.0.1", "198.18.0.2"].map(|client| status(&folder, client, port)) == ["429", "200"]);
        }
        until("nginx's syslog", || watch.get("/api/v1/status")["clients"] == 2);
    });
}

#[test]
fn debians_crowdsec_bouncer_pulls_bans_and_their_removal() {
    let home = concat!(env!("CARGO_TARGET_TMPDIR"), "/bouncer");
    let program = format!("{home}/usr/bin/crowdsec-firewall-bouncer");
    // Installing it would bring crowdsec, which calls its central service.
    Folder::new().ok(&format!(
        "[ -x '{program}' ] || {{ apt-get download crowdsec-firewall-bouncer; dpkg -x *.deb '{home}'; }}"
    ));
    in_isolation(|| {
        let folder = Folder::new();
        folder.write("c.toml", "[crowdsec]\nkeys = ['a-test-key']");
        folder.ok("botbuster bans --state state add 203.0.113.1");
        let watch = folder.watch("a.log -c c.toml");
        let settings = "mode: nftables\npid_dir: .\nupdate_frequency: 1s\nlog_mode: stdout\napi_key: a-test-key\nprometheus:\n  enabled: false";
        folder.write("bouncer.yaml", format!("{settings}\napi_url: {}/\n", watch.url));
        let _bouncer = folder.spawn(&format!("'{program}' -c bouncer.yaml"));
        let expect = |wanted| {
            until("the bouncer", || {
                ["203.0.113.1", "203.0.113.2"].map(|ban| folder.ok("nft list ruleset").contains(ban)) == wanted
            })
        };
        expect([true, false]);
        folder.ok("botbuster bans --state state add 203.0.113.2; botbuster bans --state state remove 203.0.113.1");
        expect([false, true]);
    });
}

#[test]
fn metrics_pass_promtool_and_need_the_token_off_loopback() {
    in_isolation(|| {
        let folder = Folder::with_flood();
        folder.ok("ip address add 198.18.0.1 dev lo");
        let watch = folder.watch("flood.log --from-start --nftables --listen 0.0.0.0:8377");
        until("bans", || watch.call("GET", "/metrics", "").1.contains("\nbotbuster_bans 200"));
        folder.ok("curl -sf localhost:8377/metrics | promtool check metrics");
        assert_eq!(http("GET", "http://198.18.0.1:8377/metrics", &[("host", "localhost")], "").0, 401);
    });
}

#[test]
fn a_full_disk_is_a_clear_error_and_loses_nothing() {
    in_isolation(|| {
        let folder = Folder::with_flood();
        folder.ok("mkdir state; mount -t tmpfs -o size=200k none state");
        let run = folder.run("timeout 100 botbuster watch flood.log --from-start --state state");
        assert_eq!(run.code, Some(2));
        assert_has(&run.stderr, "disk is full");
        folder.ok("mount -o remount,size=50m state");
        let _watch = folder.watch("flood.log --from-start");
        until("every bot", || folder.bans() == lines(&folder.read("flood.log.bots")));
    });
}
