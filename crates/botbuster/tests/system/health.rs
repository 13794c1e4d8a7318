//! `/health` fails when the site is not protected, and recovers when it is again.

use std::time::{Duration, Instant};

use crate::common::watch::{Background, Watch, until, wait_for};
use crate::common::{Folder, assert_has};
use crate::in_isolation;
use crate::watch::{nginx, own_addresses, status};

const RELOAD: &str = "nginx -e error.log -p . -c nginx.conf -s reload";
const LIST_FILE: &str = "[[file]]\npath = 'banned'\nformat = 'nginx'\nreload = ['nginx', '-e', 'error.log', '-p', '.', '-c', 'nginx.conf', '-s', 'reload']\n";
/// Passes each request on to port 81, which logs it.
const PROXY: &str = "server { listen 80; access_log off;
    location / { proxy_pass http://127.0.0.1:81; proxy_set_header X-Forwarded-For $remote_addr; } }";

/// Eight visitors, of which the first is 198.18.0.1, ask for a page each second, for four minutes at most.
fn visitors(folder: &Folder) -> Background {
    folder.write(
        "visit",
        "for n in $(seq 240); do for v in $(seq 8); do
        curl -s -m 0.5 -o /dev/null -A browser-$v --interface 198.18.0.$v http://127.0.0.1/$n; done; sleep 1; done",
    );
    folder.spawn("bash visit")
}

impl Watch {
    /// Waits for `/health` to fail, and gives its body.
    pub fn problems(&self) -> String {
        wait_for("a problem", || Some(self.call("GET", "/health", "")).filter(|(status, _)| *status == 503)).1
    }

    pub fn until_healthy(&self) {
        until("good health", || self.call("GET", "/health", "").0 == 200);
    }
}

/// The problem is in `/health`, the dashboard and the log.
#[track_caller]
fn assert_fails(folder: &Folder, watch: &Watch, words: [&str; 2]) {
    for text in [watch.problems(), watch.call("GET", "/", "").1, folder.read("state.err")] {
        words.iter().for_each(|word| assert_has(&text, word));
    }
}

#[test]
fn a_removed_include_is_noticed() {
    in_isolation(|| {
        let folder = Folder::new();
        own_addresses(&folder);
        folder.ok("touch banned; botbuster bans --state state add 198.18.0.1");
        nginx(&folder, "access_log a.log; server { listen 80; include banned; location / { empty_gif; } }");
        folder.write("c.toml", LIST_FILE);
        let (watch, _visitors, began) = (folder.watch("a.log -c c.toml"), visitors(&folder), Instant::now());
        while began.elapsed() < Duration::from_secs(40) {
            assert_eq!(watch.call("GET", "/health", "").0, 200);
            std::thread::sleep(Duration::from_millis(500));
        }
        folder.ok(&format!("sed -i.whole 's/include banned;//' nginx.conf; {RELOAD}"));
        assert_fails(&folder, &watch, ["198.18.0.1, are still being served", "includes banned"]);
        folder.ok(&format!("mv nginx.conf.whole nginx.conf; {RELOAD}"));
        watch.until_healthy();
    });
}

#[test]
fn a_log_of_proxies_and_then_a_firewall_behind_one_are_noticed() {
    in_isolation(|| {
        let folder = Folder::new();
        own_addresses(&folder);
        folder.ok("touch banned; botbuster bans --state state add 198.18.0.1");
        let format = r#"log_format main '$remote_addr - - [$time_local] "$request" $status 0 "-" "$http_user_agent" "$http_x_forwarded_for"';"#;
        let site = "server { listen 81; access_log a.log main; include banned; location / { empty_gif; } }";
        nginx(&folder, &format!("{format} {PROXY} {site}"));
        // The proxy stands for one on another machine, so the firewall covers only the site's own port.
        folder.write("c.toml", "[nftables]\nports = [81]\n");
        let (watch, _visitors) = (folder.watch("a.log -c c.toml --listen 8377"), visitors(&folder));
        assert_fails(&folder, &watch, ["seem to be proxies", "--trusted-proxy 127.0.0.1"]);

        let reload = |more: &str| {
            let reloads = folder.read("state.err").matches("in use").count();
            folder.write("c.toml", folder.read("c.toml") + more);
            watch.signal("HUP");
            until("the reload", || folder.read("state.err").matches("in use").count() > reloads);
        };
        reload("[input]\ntrusted_proxy = ['127.0.0.1']\n");
        assert_fails(&folder, &watch, ["still being served", "behind a proxy"]);
        assert!(!watch.problems().contains("seem to be proxies"));
        assert_has(&folder.run("botbuster doctor a.log -c c.toml --state state").stdout, "a firewall cannot stop them");

        let real_address = "set_real_ip_from 127.0.0.1; real_ip_header X-Forwarded-For;";
        folder.ok(&format!("echo '{real_address} deny 198.18.0.1;' > banned; {RELOAD}"));
        watch.until_healthy();
    });
}

#[test]
fn a_missing_log_is_noticed_and_a_silent_one_is_healthy() {
    let (folder, silent) = (Folder::new(), Folder::new());
    silent.write("a.log", "");
    let (watch, quiet) = (folder.watch("a.log"), silent.watch("a.log"));
    assert_fails(&folder, &watch, ["a.log does not exist", "Set logs"]);
    folder.write("a.log", "");
    watch.until_healthy();
    assert_eq!(quiet.call("GET", "/health", "").0, 200);
}

#[test]
fn a_flushed_table_or_set_is_mended_and_counted() {
    in_isolation(|| {
        let folder = Folder::new();
        own_addresses(&folder);
        nginx(&folder, "access_log off; server { listen 80; return 200; }");
        folder.ok("touch a.log; botbuster bans --state state add 198.18.0.1 198.18.0.0/24");
        let watch = folder.watch("a.log --nftables");
        for (repairs, flush) in
            (0..).zip(["list ruleset", "flush table inet botbuster_watch", "flush set inet botbuster_watch banned4_24"])
        {
            folder.ok(&format!("nft {flush}"));
            let metric = format!("botbuster_enforcer_repairs_total{{enforcer=\"nftables\"}} {repairs}");
            until(flush, || watch.call("GET", "/metrics", "").1.contains(&metric));
            until("the firewall", || {
                ["198.18.0.9", "198.18.1.9"].map(|client| status(&folder, client, 80)) == ["000", "200"]
            });
        }
    });
}

#[test]
fn a_jump_of_the_clock_neither_frees_nor_prolongs_and_silence_stays_healthy() {
    let folder = Folder::new();
    folder.ok("touch a.log; echo +0 > clock; botbuster bans --state state add 192.0.2.1 --for 1h");
    folder.write("c.toml", "[[file]]\npath = 'list'\nformat = 'list'\nmin_interval = '1s'");
    let faked = "FAKETIME_TIMESTAMP_FILE=clock FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1 \
        LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1)";
    let watch = folder.start_with(faked, "watch", "state", "a.log -c c.toml");
    for (jumps, offset) in (1..).zip([86_400, -86_400]) {
        folder.ok(&format!("echo {offset:+} > next; mv next clock"));
        until("the jump", || folder.read("state.err").matches("has jumped").count() == jumps);
        folder.ok("sleep 2");
        let until: jiff::Timestamp = watch.get("/api/v1/bans/192.0.2.1")["until"].as_str().unwrap().parse().unwrap();
        let left = until.as_second() - offset - jiff::Timestamp::now().as_second();
        assert!((3400..=3602).contains(&left), "{left}");
        assert_eq!((folder.read("list"), watch.call("GET", "/health", "").0), ("192.0.2.1\n".into(), 200));
    }
}
