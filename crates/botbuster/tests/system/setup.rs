//! `botbuster setup` on Debian's own nginx, Apache and Caddy, each on a machine of its own.

use std::net::TcpStream;

use crate::common::application::{Application, header};
use crate::common::client::{Answer, Client, PAGE, Swarm, get, request};
use crate::common::watch::{http, until, wait_for};
use crate::common::{Folder, assert_has};
use crate::in_isolation;
use crate::package::build_package;

/// A connection to this address also comes from it, and it is not loopback.
pub const VISITOR: &str = "198.18.0.1";
const NGINX_SITE: &str = "/etc/nginx/sites-available/default";

/// In isolation: whatever is then written to the system's folders goes to the test's own, and no systemd runs.
pub fn machine() -> Folder {
    let folder = Folder::new();
    folder.ok("ip route add local 198.18.0.0/15 dev lo; mount --no-mtab -t tmpfs none /run; mkdir /run/lock
        mkdir layers; mount --no-mtab -t tmpfs none layers
        for place in etc usr var; do
          mkdir layers/$place layers/$place.work
          mount --no-mtab -t overlay -o lowerdir=/$place,upperdir=$PWD/layers/$place,workdir=$PWD/layers/$place.work none /$place
        done
        rm -rf /etc/botbuster /var/lib/botbuster /var/log/{nginx,apache2,caddy}/*");
    Application::start(3000, 2);
    folder
}

pub fn start_nginx(folder: &Folder, site: &str) {
    std::fs::write(NGINX_SITE, site).unwrap();
    folder.ok("nginx");
}

pub fn visit(target: &str, headers: &str) -> Answer {
    let stream = wait_for("the server", || TcpStream::connect((VISITOR, 80)).ok());
    Client::over(stream).send(request("192.0.2.66", target, headers)).answer()
}

fn digest(folder: &Folder) -> String {
    folder.ok("find /etc/{nginx,apache2,caddy,botbuster} -type f 2>/dev/null | sort | xargs md5sum || true")
}

/// Looks, writes, sees a ban take effect, and undoes it all. Returns what the look said.
#[track_caller]
pub fn set_up_and_undo(folder: &Folder, flags: &str, while_set_up: impl FnOnce()) -> String {
    let (before, status) = (digest(folder), visit("/", "").status);
    let said = folder.ok(&format!("botbuster setup {flags}"));
    assert_eq!(digest(folder), before, "a look changes nothing");
    folder.ok(&format!("botbuster setup {flags} --write; botbuster bans add {VISITOR}"));
    until("the ban", || visit("/", "").body.contains("This address is blocked"));
    folder.ok(&format!("botbuster bans remove {VISITOR}"));
    until("the site", || visit("/", "").status == status);
    until("the detector", || {
        !http("GET", "http://127.0.0.1:8377/metrics", &[], "").1.contains("botbuster_lines_total 0")
    });
    while_set_up();
    assert_has(&folder.refused("botbuster setup --write"), "set up already");
    folder.ok("botbuster setup --undo");
    assert_eq!(digest(folder), before);
    until("the site", || visit("/", "").status == status);
    assert!(TcpStream::connect("127.0.0.1:8377").is_err());
    assert_has(&folder.refused("botbuster setup --undo"), "nothing to undo");
    said
}

#[test]
fn from_the_package_to_a_site_that_survives_a_flood_takes_two_commands() {
    in_isolation(|| {
        let folder = machine();
        build_package(&folder);
        start_nginx(&folder, "server { listen 80; location / { proxy_pass http://127.0.0.1:3000; } }");
        assert_eq!(visit("/work/20", PAGE).status, 200);
        until("the log", || std::fs::read_to_string("/var/log/nginx/access.log").unwrap().contains(VISITOR));

        let run = |command: &str| folder.ok(&format!("PATH=/usr/bin:/usr/sbin; {command}"));
        run("dpkg -i botbuster_*.deb");
        run("botbuster setup --write");

        until("nginx to reload", || visit("/", "").body.contains("X-Real-Ip"));
        let _flood = Swarm::start(80, 50, PAGE, |number| format!("/search/200?q={number}"));
        until("the strain", || http("GET", "http://127.0.0.1:8377/", &[], "").1.contains("<h1>Under strain"));
        assert_eq!([(); 10].map(|()| visit("/work/20", PAGE).status), [200; 10]);
        until("a challenge", || get(80, "192.0.2.2", "/search/200?q=a", PAGE).status == 403);

        run("dpkg -r botbuster; nginx -t");
        assert!(!std::fs::read_to_string(NGINX_SITE).unwrap().contains("botbuster"));
    });
}

#[test]
fn nginx_gets_the_proxy_with_the_headers_that_it_sent_and_outlives_it() {
    in_isolation(|| {
        let folder = machine();
        let site = "upstream app { server 127.0.0.1:3000; }\r\nserver {\r\n\tlisten 80; server_name shop.example;\r\n\
            \tproxy_set_header X-Own yes;\r\n\tlocation / { proxy_pass http://app; } # it's ours\r\n\
            \tlocation /api/ {\r\n\t\tinclude proxy_params;\r\n\t\tproxy_pass http://127.0.0.1:3000/v1/;\r\n\t}\r\n}";
        start_nginx(&folder, site);
        let seen = || {
            let told = |target| {
                let seen = visit(target, "").body;
                format!(
                    "{} {:?}",
                    seen.split(' ').nth(4).unwrap_or_default(),
                    ["host", "x-own"].map(|name| header(&seen, name))
                )
            };
            ["/a", "/api/b"].map(told)
        };
        let before = seen();
        assert_eq!(before, [r#"/a [Some("app"), Some("yes")]"#, r#"/v1/b [Some("site.test"), None]"#]);
        let said = set_up_and_undo(&folder, "", || {
            assert_eq!(seen(), before);
            folder.ok("pkill -KILL -x botbuster");
            until("the application", || seen() == before);
        });
        for part in ["shop.example", "/var/log/nginx/access.log", "before the application at 127.0.0.1:3000"] {
            assert_has(&said, part);
        }
    });
}

#[test]
fn behind_nginx_a_site_keeps_its_redirects_its_time_outs_and_its_scheme() {
    in_isolation(|| {
        let (folder, application) = (machine(), Application::start(3001, 2));
        folder.ok("openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=a -keyout /etc/key.pem -out /etc/cert.pem 2>&1");
        let site =
            "server { listen 80; listen 443 ssl; ssl_certificate /etc/cert.pem; ssl_certificate_key /etc/key.pem;
            proxy_read_timeout 1s; proxy_next_upstream error timeout;
            location / { proxy_pass http://127.0.0.1:3001; }
            location /app/ { proxy_pass http://127.0.0.1:3001/v1/; } }";
        start_nginx(&folder, site);
        let redirects =
            || ["/moved", "/app/moved"].map(|it| header(&visit(it, "").head, "location").unwrap().to_string());
        assert_eq!(redirects(), ["http://site.test/login", "http://site.test/app/login"]);
        set_up_and_undo(&folder, "", || {
            assert_eq!(redirects(), ["http://site.test/login", "http://site.test/app/login"]);
            assert_eq!((visit("/work/1500", "").status, application.saw("/work/1500")), (504, 1));
            assert_has(&folder.ok("curl -ks --noproxy '*' https://127.0.0.1/"), "X-Forwarded-Proto: https");
        });

        let within_if = "server { error_page 403 /no.html; location / { if ($args) { proxy_pass http://a; } } }";
        std::fs::write(NGINX_SITE, within_if).unwrap();
        let said = folder.ok("botbuster setup").split_whitespace().collect::<Vec<_>>().join(" ");
        assert_has(&said, "It is not the proxy, since nginx takes no more settings within `if`");
        assert_has(&said, "The gate takes over nginx's 403");
    });
}

#[test]
fn a_cache_in_nginx_that_heeds_no_header_keeps_no_challenge() {
    in_isolation(|| {
        let folder = machine();
        let site = "proxy_cache_path /var/cache/site keys_zone=site:1m; server { listen 80; proxy_cache site;
            proxy_cache_valid any 1h; proxy_ignore_headers Cache-Control; location / { proxy_pass http://127.0.0.1:3000; } }";
        start_nginx(&folder, site);
        assert_has(&folder.ok("botbuster setup --write --always-challenge"), "would give one bot's challenge");
        let (browser, number) = (format!("{PAGE}User-Agent: Mozilla/5.0\r\n"), std::cell::Cell::new(0));
        let target = || format!("/{}", number.replace(number.get() + 1));
        let challenged = wait_for("a challenge", || Some(target()).filter(|it| visit(it, &browser).status == 403));
        assert_eq!(visit(&challenged, "").status, 200);
    });
}

#[test]
fn nginx_gets_the_gate_for_files_and_a_log_of_its_own_behind_cloudflare() {
    in_isolation(|| {
        let folder = machine();
        folder.ok("nginx");
        let said = set_up_and_undo(&folder, "", || {
            folder.ok("botbuster doctor --site http://127.0.0.1 | grep 'asks the gate'");
            folder.ok("botbuster parse /var/log/nginx/access.log | tail -1 | grep 'response_time\":0'");
        });
        assert_has(&said, "It is not the proxy, since the server passes no request on");

        let line =
            |n| format!("104.16.0.{n} - - [01/Jan/2026:00:00:00 +0000] \"GET /{n} HTTP/1.1\" 200 5 \"-\" \"A{n}\"\n");
        std::fs::write("/var/log/nginx/access.log", (1..=200).map(line).collect::<String>()).unwrap();
        let said = set_up_and_undo(&folder, "", || {});
        for part in
            ["In front:   cloudflare", r#"trusted_proxy = ["cloudflare"]"#, "access_log /var/log/nginx/botbuster.log"]
        {
            assert_has(&said, part);
        }
    });
}

#[test]
fn what_cannot_be_done_safely_changes_nothing() {
    in_isolation(|| {
        let folder = machine();
        assert_has(&folder.refused("botbuster setup"), "no nginx, Apache or Caddy is running");
        start_nginx(&folder, "server { listen 80; satisfy any; }");
        assert_has(&folder.refused("botbuster setup --write"), &format!("`satisfy any;` ({NGINX_SITE}:1)"));
        std::fs::write(NGINX_SITE, "server { proxy_intercept_errors on; location / { proxy_pass http://a; } }")
            .unwrap();
        assert_has(&folder.refused("botbuster setup --front proxy"), "would undo botbuster's responses");
        // The recipe says this too, and nginx takes no directive twice.
        std::fs::write(NGINX_SITE, "server { listen 80; satisfy all; }").unwrap();
        let before = digest(&folder);
        assert_has(&folder.refused("botbuster setup --write"), "all changes were taken back: nginx says");
        assert_eq!(digest(&folder), before);

        std::fs::write(NGINX_SITE, "server {\n  listen 80;\n}\n").unwrap();
        let other = folder.watch("other.log");
        assert_has(&folder.refused("botbuster setup --write"), "another botbuster is running");
        drop(other);
        folder.ok("mkdir -p /etc/botbuster; echo 'listen = \"9000\"' > /etc/botbuster/botbuster.toml");
        assert_has(&folder.refused("botbuster setup --write"), "has settings of your own");
        folder
            .ok(&format!("rm /etc/botbuster/*; botbuster setup --write; sed -i 's/listen 80/listen 81/' {NGINX_SITE}"));
        folder.ok(&format!("cp {NGINX_SITE} kept; sed -i 's/.inc;/.inc; gzip on;/' {NGINX_SITE}"));
        assert_has(&folder.refused("botbuster setup --undo"), "have been edited");
        folder.ok(&format!("cp kept {NGINX_SITE}; botbuster setup --undo"));
        assert_eq!(std::fs::read_to_string(NGINX_SITE).unwrap(), "server {\n  listen 81;\n}\n");
    });
}

#[test]
fn what_version_1_of_the_record_tells_of_is_undone() {
    in_isolation(|| {
        let (folder, record) = (machine(), include_str!("../fixtures/setup-1.json"));
        folder.ok("mkdir /etc/botbuster");
        std::fs::write("/etc/botbuster/botbuster.setup.json", record).unwrap();
        let record: serde_json::Value = serde_json::from_str(record).unwrap();
        let changes = || record["server_config"].as_array().unwrap().iter().chain([&record["own_config"]]);
        changes()
            .for_each(|one| std::fs::write(one["path"].as_str().unwrap(), one["after"].as_str().unwrap()).unwrap());
        folder.ok("nginx > nginx.out 2>&1; botbuster setup --undo");
        for one in changes() {
            assert_eq!(std::fs::read_to_string(one["path"].as_str().unwrap()).ok().as_deref(), one["before"].as_str());
        }
    });
}

#[test]
fn apache_gets_the_proxy() {
    in_isolation(|| {
        let folder = machine();
        folder.ok("apachectl start");
        until("Apache", || visit("/", "").status == 200);
        assert_has(&folder.refused("botbuster setup --front gate"), "Apache cannot ask the gate");
        folder.ok(r"a2enmod -q proxy_http
            sed -i 's|</VirtualHost>|ProxyPass / http://localhost:3000/\nProxyPassReverse / http://localhost:3000/\n&|' \
              /etc/apache2/sites-available/000-default.conf
            apachectl graceful");
        until("the application", || visit("/", "").body.contains("The app got"));
        let said =
            set_up_and_undo(&folder, "", || assert_eq!(header(&visit("/", "").body, "x-real-ip"), Some(VISITOR)));
        assert_has(&said, "/var/log/apache2/access.log, in a format from the config");
    });
}

#[test]
fn caddy_gets_the_gate_for_files_and_the_proxy_for_an_application() {
    in_isolation(|| {
        let folder = machine();
        let _caddy = folder.spawn("env HOME=$PWD caddy run --config /etc/caddy/Caddyfile 2> caddy.err");
        until("Caddy", || visit("/", "").status == 200);
        assert_has(&set_up_and_undo(&folder, "", || {}), "import botbuster");

        let site = "{\n\tauto_https off\n}\n:80 {\n\treverse_proxy localhost:3000 {\n\t\theader_up X-Own yes\n\t}\n}\n";
        std::fs::write("/etc/caddy/Caddyfile", site).unwrap();
        folder.ok("caddy reload --config /etc/caddy/Caddyfile");
        for front in ["proxy", "gate"] {
            set_up_and_undo(&folder, &format!("--front {front}"), || assert_has(&visit("/", "").body, "X-Own: yes"));
        }
    });
}

#[test]
fn the_manual_has_the_recipe_that_setup_writes_for_caddy() {
    let (_comment, recipe) = include_str!("../../../../packaging/caddy/gate.caddy").split_once('\n').unwrap();
    assert_has(include_str!("../../../../docs/gate-recipes.md"), recipe);
}
