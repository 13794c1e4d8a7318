//! The Debian package's service, under real systemd.

use std::net::TcpStream;
use std::time::Duration;

use crate::common::application::Application;
use crate::common::client::{Answer, Client, get, request};
use crate::common::watch::{http, until, wait_for};
use crate::common::{assert_has, lines};
use crate::container::Container;
use crate::in_isolation;
use crate::package::build_package;

/// A connection to this address also comes from it, and it is not loopback.
const VISITOR: &str = "198.18.0.1";
const CONFIG: &str = "/etc/botbuster/botbuster.toml";

fn with_package() -> Container {
    let container = Container::boot();
    build_package(&container.folder);
    container.folder.ok("mv botbuster_*.deb shared; ip route add local 198.18.0.0/15 dev lo");
    // A small Debian has no procps, and so no such program.
    container.ok("rm /usr/bin/kill; dpkg --install /mnt/botbuster_*.deb");
    container
}

fn property(container: &Container, name: &str) -> String {
    container.ok(&format!("systemctl show botbuster --value --property {name}")).trim().into()
}

fn configure(container: &Container, config: &str) {
    std::fs::write(container.path(CONFIG), config).unwrap();
}

fn wait_for_port(port: u16) {
    until("the port", || TcpStream::connect(("127.0.0.1", port)).is_ok());
}

fn visit() -> Answer {
    let stream = wait_for("the server", || TcpStream::connect((VISITOR, 80)).ok());
    Client::over(stream).send(request("192.0.2.66", "/", "")).answer()
}

#[test]
fn setup_starts_the_service_which_outlives_a_kill_an_upgrade_and_a_reboot_until_it_is_removed() {
    in_isolation(|| {
        let mut container = with_package();
        let state = |container: &Container| ["ActiveState", "UnitFileState"].map(|name| property(container, name));
        assert_eq!(state(&container), ["inactive", "disabled"]);
        Application::start(3000, 2);
        let site = "server { listen 80; location / { proxy_pass http://127.0.0.1:3000; } }\n";
        std::fs::write(container.path("/etc/nginx/sites-available/default"), site).unwrap();
        container.ok("systemctl enable --now nginx");
        assert_eq!(visit().status, 200);

        assert_has(&container.ok("botbuster setup --write"), "journalctl -u botbuster");
        assert_eq!(state(&container), ["active", "enabled"]);
        container.ok(&format!("botbuster bans add {VISITOR}"));
        // Only botbuster gives this page, and only if it has kept its state.
        let until_blocked = || until("the ban", || visit().body.contains("This address is blocked"));
        until_blocked();
        container.ok("botbuster doctor");
        assert_has(&container.ok("journalctl --sync; journalctl -u botbuster"), "listening on");

        container.ok("systemctl kill --signal KILL botbuster");
        until("the restart", || property(&container, "NRestarts") == "1");
        until_blocked();

        let before = property(&container, "MainPID");
        container.ok("dpkg --install /mnt/botbuster_*.deb");
        assert_ne!(property(&container, "MainPID"), before);
        until_blocked();

        container.reboot();
        until_blocked();

        container.ok("dpkg --remove botbuster; test -s /var/lib/botbuster/botbuster.db");
        assert_eq!([property(&container, "LoadState"), property(&container, "ActiveState")], ["not-found", "inactive"]);
        assert_eq!(container.ok("cat /etc/nginx/sites-available/default"), site);
        until("the site", || visit().status == 200);
        assert_eq!(
            container.ok("dpkg --purge botbuster >&2; find /etc /var/lib /usr/lib/systemd -name '*botbuster*'"),
            ""
        );
    });
}

#[test]
fn the_proxy_reaches_a_socket_of_www_data_and_a_reload_takes_only_a_good_config() {
    in_isolation(|| {
        let container = with_package();
        let [web, other] =
            ["web", "other"].map(|name| Application::start_on_socket(&container.path(&format!("/run/{name}.sock"))));
        container.ok("cd /run; chmod 660 web.sock other.sock; chown www-data: web.sock; chown backup: other.sock");
        let proxy_to = |name: &str| format!("[proxy]\nfrom = '127.0.0.1:80'\nto = 'unix:/run/{name}.sock'\n");
        let status = |target: &str| get(80, "192.0.2.1", target, "").status;
        configure(&container, &proxy_to("web"));
        container.ok("systemctl start botbuster");
        wait_for_port(80);
        assert_eq!((status("/first"), web.saw("/first")), (200, 1));
        let process = property(&container, "MainPID");
        let limits = container.ok(&format!("prlimit --pid {process} --nofile --noheadings --output SOFT"));
        assert!(limits.trim().parse::<u32>().unwrap() > 1024, "a flood needs more files than {limits}");

        configure(&container, "[proxy]\ntoo = 1\n");
        assert_eq!(container.run("systemctl reload botbuster").code, Some(1));
        until("the reason", || container.ok("journalctl -u botbuster").contains("`too`"));
        assert_eq!(status("/second"), 200);

        // The service may not reach just any socket.
        configure(&container, &proxy_to("other"));
        container.ok("systemctl reload botbuster");
        until("the new config", || status("/third") == 502);
        assert_eq!(property(&container, "MainPID"), process);

        // The manual gives these steps for another group.
        container.ok("mkdir /etc/systemd/system/botbuster.service.d
            printf '[Service]\\nSupplementaryGroups=backup\\n' > /etc/systemd/system/botbuster.service.d/override.conf
            systemctl daemon-reload; systemctl restart botbuster");
        wait_for_port(80);
        assert_eq!((status("/fourth"), other.saw("/fourth")), (200, 1));

        container.ok("systemctl stop botbuster");
        assert_eq!(property(&container, "Result"), "success");
    });
}

#[test]
fn the_sandbox_lets_watch_read_logs_ban_and_reload_a_server_and_keeps_it_out_of_etc() {
    in_isolation(|| {
        let container = with_package();
        let config = "logs = ['/var/log/site/access.log']
            [syslog]
            udp = '127.0.0.1:514'
            [nftables]
            ports = [80]
            [[file]]
            path = '/var/lib/botbuster/banned.conf'
            format = 'nginx'
            reload = ['systemctl', 'reload', 'nginx']
            [[file]]
            path = '/var/lib/botbuster/banned.txt'
            format = 'list'
            reload = ['systemd-run', '--wait', '--collect', 'sh', '-c', 'nginx -t && cp /var/lib/botbuster/banned.txt /etc/outside']
            [[file]]
            path = '/var/lib/botbuster/inside.txt'
            format = 'list'
            reload = ['sh', '-c', 'touch /etc/inside; touch /var/lib/botbuster/tried']";
        configure(&container, config);
        let site = "server { listen 80; listen 81; include /var/lib/botbuster/*.conf; }";
        std::fs::write(container.path("/etc/nginx/sites-available/default"), site).unwrap();
        container.ok(
            "install -d -m 700 -o www-data /var/log/site; install -m 600 -o www-data /dev/null /var/log/site/access.log
            systemctl start nginx botbuster",
        );
        wait_for_port(8377);

        let line = r#"192.0.2.1 - - [$(date '+%d/%b/%Y:%T %z')] \"GET / HTTP/1.1\" 200 5"#;
        let lines_read = || {
            let metrics = http("GET", "http://127.0.0.1:8377/metrics", &[], "").1;
            metrics.lines().find_map(|line| line.strip_prefix("botbuster_lines_total ").map(String::from))
        };
        container
            .ok(&format!("echo \"{line}\" >> /var/log/site/access.log; echo \"<14>{line}\" > /dev/udp/127.0.0.1/514"));
        until("both lines", || lines_read().as_deref() == Some("2"));

        let connect = |port| {
            TcpStream::connect_timeout(
                &(VISITOR.parse::<std::net::IpAddr>().unwrap(), port).into(),
                Duration::from_secs(1),
            )
        };
        let status = || Client::over(connect(81).unwrap()).send(request("192.0.2.66", "/none", "")).answer().status;
        assert_eq!((connect(80).is_ok(), status()), (true, 404));
        container.ok(&format!("botbuster bans add {VISITOR}"));
        until("the firewall", || connect(80).is_err());
        until("nginx's reload", || status() == 403);
        until("the command outside", || lines(&container.run("cat /etc/outside").stdout).contains(VISITOR));
        until("the command inside", || container.path("/var/lib/botbuster/tried").exists());
        assert!(!container.path("/etc/inside").exists());

        container.ok("dpkg --purge botbuster");
        assert!(connect(80).is_ok());
    });
}

#[test]
fn a_restart_and_an_upgrade_refuse_no_connection_and_wait_for_no_event_stream() {
    in_isolation(|| {
        let container = with_package();
        Application::start(3000, 4);
        configure(&container, "[proxy]\nfrom = '0.0.0.0:80'\nto = '3000'\n");
        container.ok("systemctl start botbuster");
        wait_for_port(80);
        let ask = |target: &str| {
            let mut client = Client::over(TcpStream::connect((VISITOR, 80)).unwrap());
            client.send(request("192.0.2.66", target, ""));
            client
        };
        for change in ["systemctl restart botbuster", "dpkg --install /mnt/botbuster_*.deb"] {
            let (before, mut events, mut slow) = (property(&container, "MainPID"), ask("/events"), ask("/work/3000"));
            events.head();
            std::thread::scope(|scope| {
                let changing = scope.spawn(|| container.ok(change));
                let mut afterwards = 0..20;
                while !changing.is_finished() || afterwards.next().is_some() {
                    let mut client = ask("/");
                    // Far less than the 25 s for which an event stream would hold the port.
                    client.0.get_ref().set_read_timeout(Some(Duration::from_secs(10))).unwrap();
                    assert_eq!(client.answer().status, 200);
                    std::thread::sleep(Duration::from_millis(5));
                }
            });
            assert_eq!(slow.answer().status, 200);
            assert_ne!(property(&container, "MainPID"), before);
        }

        // A port that nobody will serve must refuse, so that a web server before it goes round it.
        configure(&container, "[proxy]\ntoo = 1\n");
        container.run("systemctl restart botbuster");
        until("the port to close", || TcpStream::connect((VISITOR, 80)).is_err());
    });
}
