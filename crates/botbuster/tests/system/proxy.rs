//! The proxy with real servers before it, a real application behind it, and real trouble around it.

use std::collections::BTreeSet;
use std::io::BufRead;
use std::net::TcpStream;

use crate::browser::Browser;
use crate::common::application::{Application, header};
use crate::common::client::{Client, PAGE, Swarm, get, request};
use crate::common::gate::solve;
use crate::common::watch::{Background, until, wait_for};
use crate::common::{Folder, assert_has};
use crate::gate::prepare;
use crate::gate_recipes::blocks;
use crate::in_isolation;

const MANUAL: &str = include_str!("../../../../docs/setup.md");
const SITE_PORT: u16 = 8000;
pub const APP_PORT: u16 = 3000;
/// A connection to this address also comes from it, and it is not loopback.
pub const VISITOR: &str = "198.18.0.1";

/// A connection from [`VISITOR`].
fn visitor(port: u16) -> Client {
    Client::over(wait_for("the server", || TcpStream::connect((VISITOR, port)).ok()))
}

/// Runs `server`, which has the manual's block in `language`, before the proxy.
fn try_behind(language: &str, server: fn(&Folder, &str) -> Background) {
    in_isolation(|| {
        let (folder, [block]) = (Folder::new(), blocks(MANUAL, language));
        prepare(&folder);
        let (_application, _proxy) = (Application::start(APP_PORT, 2), folder.proxy("--from 127.0.0.1:8080 --to 3000"));
        let (_server, ask) = (server(&folder, block), |target, headers| {
            visitor(SITE_PORT).send(request("192.0.2.66", target, headers)).answer()
        });
        let seen =
            wait_for("the application", || Some(ask("/a%20b?c=d", "")).filter(|answer| answer.status == 200)).body;
        assert_has(&seen, "GET /a%20b?c=d ");
        assert_eq!(
            ["x-real-ip", "host", "x-forwarded-proto"].map(|name| header(&seen, name)),
            [VISITOR, "site.test", "http"].map(Some)
        );

        let (mut socket, mut echo) = (visitor(SITE_PORT), String::new());
        assert_has(
            &socket
                .send(request(
                    VISITOR,
                    "/socket",
                    "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n",
                ))
                .head(),
            " 101 ",
        );
        socket.send("hello\n").0.read_line(&mut echo).unwrap();
        assert_eq!(echo, "hello\n");

        folder.ok("botbuster holds --state state everyone");
        let page = wait_for("a challenge", || Some(ask("/", PAGE)).filter(|answer| answer.status == 403)).body;
        assert_eq!(
            visitor(SITE_PORT)
                .send(request(VISITOR, "/", &format!("{PAGE}Cookie: {}\r\n", solve(&page))))
                .answer()
                .status,
            200
        );
        folder.ok(&format!("botbuster bans --state state add {VISITOR}"));
        until("the ban", || ask("/", "").body.contains("This address is blocked"));
        assert_eq!(header(&ask("/", "").head, "cache-control"), Some("no-store"));
    });
}

pub fn nginx(folder: &Folder, port: u16, lines: &str) -> Background {
    let server = format!("server {{ listen {port} backlog=4096; {lines} }}");
    folder.write("nginx.conf", format!("daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; fastcgi_temp_path temp; {server} }}"));
    folder.spawn("nginx -e server.log -p $PWD -c nginx.conf")
}

#[test]
fn it_works_behind_nginx() {
    try_behind("nginx", |folder, block| nginx(folder, SITE_PORT, block));
}

#[test]
fn it_works_behind_caddy() {
    try_behind("caddyfile", |folder, block| {
        folder.write("Caddyfile", format!("http://:{SITE_PORT} {{{block}}}\n"));
        folder.spawn("env HOME=$PWD XDG_CONFIG_HOME=$PWD XDG_DATA_HOME=$PWD caddy run 2> server.log")
    });
}

#[test]
fn it_works_behind_apache() {
    try_behind("apache", |folder, block| {
        let modules = ["mpm_event", "authz_core", "proxy", "proxy_http", "headers"];
        let modules =
            modules.map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n")).concat();
        let rest = "ServerName site.test\nPidFile pid\nErrorLog server.log\nUser nobody\nGroup nogroup";
        folder.write("apache.conf", format!("{modules}{rest}\nListen {SITE_PORT}\n{block}"));
        folder.spawn("apache2 -d $PWD -f apache.conf -X")
    });
}

#[test]
fn it_works_behind_haproxy() {
    try_behind("haproxy", |folder, block| {
        let times = "defaults\n timeout client 30s\n timeout server 30s\n timeout connect 5s";
        folder.write(
            "haproxy.cfg",
            format!("{times}\nfrontend site\n mode http\n bind :{SITE_PORT}\n default_backend botbuster\n{block}"),
        );
        folder.spawn("haproxy -db -f haproxy.cfg")
    });
}

#[test]
fn a_strangers_word_on_who_sent_a_request_is_not_taken_and_health_names_the_flag() {
    in_isolation(|| {
        let folder = Folder::new();
        let _application = Application::start_on_socket(&folder.path("app.sock"));
        prepare(&folder);
        let forged = "Forwarded: for=192.0.2.66\r\nX-Real-IP: 192.0.2.66\r\nX-Forwarded-Proto: https\r\nX-Forwarded-Host: evil\r\n";
        let seen = || visitor(8080).send(request("192.0.2.66", "/", forged)).answer().body;
        let (proxy, _) = folder.proxy("--from 0.0.0.0:8080 --to unix:app.sock");
        assert!(!["192.0.2.66", "https", "evil"].iter().any(|text| seen().contains(text)), "{}", seen());
        until("the advice", || {
            header(&seen(), "x-forwarded-for") == Some(VISITOR)
                && proxy.page("/health").contains("--trusted-proxy 198.18.0.1")
        });
        drop(proxy);
        let _proxy = folder.proxy("--from 0.0.0.0:8080 --to unix:app.sock --trusted-proxy 198.18.0.1");
        assert_eq!(header(&seen(), "x-real-ip"), Some("192.0.2.66"));
    });
}

#[test]
fn with_its_states_disk_full_it_serves_and_says_so() {
    in_isolation(|| {
        let (folder, application) = (Folder::new(), Application::start(0, 2));
        folder.ok("mkdir state; mount -t tmpfs -o size=4m none state; botbuster bans --state state add 192.0.2.9");
        let (proxy, port) = folder.proxy(&format!("--to {}", application.port));
        assert_ne!(folder.run("cat /dev/zero > state/filler").code, Some(0));
        let statuses = || ["192.0.2.1", "192.0.2.9"].map(|client| get(port, client, "/", "").status);
        until("the problem", || {
            assert_eq!(statuses(), [200, 403]);
            proxy.page("/health").contains("full")
        });
        folder.ok("rm state/filler");
        until("the dashboard", || statuses() == [200, 403] && proxy.call("GET", "/", "").0 == 200);
        drop(proxy);

        assert_ne!(folder.run("cat /dev/zero > state/filler").code, Some(0));
        let (proxy, port) = folder.proxy(&format!("--to {}", application.port));
        assert_eq!(["192.0.2.1", "192.0.2.9"].map(|client| get(port, client, "/", "").status), [200, 403]);
        let (status, metrics) = proxy.call("GET", "/metrics", "");
        assert!(
            status == 200 && metrics.contains("botbuster_problems 1") && metrics.contains("botbuster_bans 1"),
            "{metrics}"
        );
        drop(proxy);
        folder.ok("umount -l state");
    });
}

#[test]
fn with_a_pass_and_no_room_a_browser_is_told_so_and_tries_again_by_itself() {
    in_isolation(|| {
        let (folder, _application) = (Folder::new(), Application::start(APP_PORT, 2));
        prepare(&folder);
        // Allowed addresses never wait, so they can take all the room.
        let (browser, (proxy, port)) =
            (Browser::start(&folder), folder.proxy("--from 0.0.0.0:8080 --to 3000 --allow 2001:db8:f::/48"));
        let crowd = Swarm::start(port, 20, "", |number| format!("/work/200?{number}"));
        until("a full application", || proxy.page("/").contains("<h1>The application is "));
        browser.open(&format!("http://{VISITOR}:{port}/work/10?q=tea#end"));
        browser.wait_to_show("This page will try again by itself");
        drop(crowd);
        browser.wait_to_show("Cookie: botbuster=");
        assert_has(browser.evaluate("location.href").as_str().unwrap(), "/work/10?q=tea#end");
    });
}

#[test]
fn a_page_that_promises_to_try_again_does_so_with_no_script_and_a_fragment() {
    in_isolation(|| {
        let folder = Folder::new();
        prepare(&folder);
        let (browser, (_proxy, port)) = (Browser::start(&folder), folder.proxy("--from 0.0.0.0:8080 --to 3000"));
        browser.allow_scripts(false);
        browser.open(&format!("http://{VISITOR}:{port}/a/b:c?q=tea&r=1#end"));
        browser.wait_to_show("This page will try again by itself");
        let _application = Application::start(APP_PORT, 2);
        browser.wait_to_show("The app got GET /a/b:c?q=tea&r=1 ");
    });
}

/// cgit with two workers, on a repository whose archives and diffs take a good part of a second.
fn cgit(folder: &Folder) -> [Background; 2] {
    folder.ok("git init -q -b main work; cd work; git config user.name test; git config user.email test@example.org
        for number in $(seq 30); do seq $number 3 600000 > file$((number % 3)); git add .; git commit -qm \"Change $number\"; git tag v$number; done
        git clone -q --bare . ../repo.git; git -C ../repo.git repack -adq");
    let repository = format!("repo.url=repo\nrepo.path={}", folder.path("repo.git").display());
    folder.write("cgitrc", format!("virtual-root=/\nsnapshots=tar.gz zip\n{repository}\n"));
    let parameters = format!(
        "include /etc/nginx/fastcgi_params; fastcgi_param SCRIPT_FILENAME /usr/lib/cgit/cgit.cgi; fastcgi_param PATH_INFO $uri;
        fastcgi_param CGIT_CONFIG {}; fastcgi_pass 127.0.0.1:9000;",
        folder.path("cgitrc").display()
    );
    let locations = format!("location ~ ^/(cgit\\.|favicon) {{ root /usr/share/cgit; }} location / {{ {parameters} }}");
    [folder.spawn("fcgiwrap -c 2 -s tcp:127.0.0.1:9000"), nginx(folder, APP_PORT, &locations)]
}

/// The links of a few of cgit's pages, and of the pages that those lead to.
fn links() -> Vec<String> {
    let on_page = |target: &str| {
        let page = get(APP_PORT, "", target, "").body;
        page.split("href='")
            .filter_map(|rest| Some(rest.split_once('\'')?.0.replace("&amp;", "&")))
            .filter(|link| link.starts_with("/repo/"))
            .collect::<Vec<_>>()
    };
    until("cgit", || TcpStream::connect(("127.0.0.1", APP_PORT)).is_ok() && !on_page("/repo/").is_empty());
    let links: BTreeSet<String> = ["/repo/log/", "/repo/refs/", "/repo/tree/"].into_iter().flat_map(on_page).collect();
    links.into_iter().collect()
}

#[test]
fn chromium_browses_cgit_and_git_clones_during_a_crawl() {
    in_isolation(|| {
        let folder = Folder::new();
        prepare(&folder);
        let (_cgit, links, browser) = (cgit(&folder), links(), Browser::start(&folder));
        assert!(links.len() > 100 && links.iter().any(|link| link.contains("snapshot")), "{links:?}");
        let (proxy, port) = folder.proxy("--from 0.0.0.0:8080 --to 3000");
        let _crawl = Swarm::start(port, 40, PAGE, move |number| links[number as usize * 37 % links.len()].clone());
        until("the strain", || proxy.page("/").contains("<h1>Under strain"));

        let site = format!("http://{VISITOR}:{port}/repo");
        for (page, text) in [
            ("/", "Change 30"),
            ("/log/", "Change 2"),
            ("/tree/", "file1"),
            ("/tag/?h=v7", "tag name"),
            ("/refs/", "v29"),
        ] {
            browser.open(&format!("{site}{page}"));
            browser.wait_to_show(text);
        }
        assert_has(&folder.ok(&format!("git clone -q {site} clone; git -C clone log -1 --format=%s")), "Change 30");
        assert!(
            proxy.page("/").contains("<h1>Under strain") && folder.bans().is_empty(),
            "{}",
            folder.read("state.err")
        );
    });
}
