//! HTTPS with the operator's certificates, towards visitors and towards an application.

use std::io::Write;

use super::client::{DATA, HEADERS, Script, WHOLE, frame, header, headers_of_get, next_frame};
use super::{VISITOR, certify, curl, machine, metric, start};
use crate::common::application::Application;
use crate::common::client::{Client, request};
use crate::common::watch::until;
use crate::common::{assert_has, json_lines};
use crate::in_isolation;

#[test]
fn certificates_are_picked_by_name_and_reloaded_and_plain_http_is_redirected() {
    in_isolation(|| {
        let (folder, application) = (machine(), Application::start(3000, 2));
        certify(&folder, "other", "DNS:*.other.test", 90);
        // As Windows saves it.
        folder.ok(r"sed -i 's/$/\r/; 1s/^/\xef\xbb\xbf/' other.pem other.key");
        let (proxy, curl) = (start(&folder, "--cert other.pem --key other.key"), curl("ca.pem"));
        for name in ["site.test", "a.other.test"] {
            assert_has(&folder.ok(&format!("{curl} -L http://{name}/a?b")), "X-Forwarded-Proto: https");
        }
        let redirect = folder.ok(&format!("{curl} -i -d a http://site.test//x.test/?b"));
        assert!(
            redirect.starts_with("HTTP/1.1 308") && redirect.contains(": https://site.test//x.test/?b\r\n"),
            "{redirect}"
        );
        assert_eq!(application.saw("POST"), 0);
        assert_has(&Client::connect(443).send(request(VISITOR, "/", "")).head(), "400");

        let expiry = || metric(&proxy, r#"certificate_expiry_timestamp_seconds{name="site.test"}"#);
        until("the metric", || expiry().is_some());
        folder.ok("cp other.key site.key");
        until("the problem", || proxy.page("/health").contains("the key is not that of the certificate"));
        folder.ok(&format!("{curl} https://site.test"));
        let before = expiry();
        certify(&folder, "site", "DNS:site.test", 200);
        until("the new one", || expiry() > before && proxy.get("/health")["status"] == "ok");
        let served =
            "openssl s_client -connect 127.0.0.1:443 -servername site.test < /dev/null 2> /dev/null | openssl x509";
        assert_eq!(folder.ok(served), folder.read("site.pem"));

        folder.ok("faketime -f -80d openssl req -x509 -key site.key -subj /CN=site -addext subjectAltName=DNS:site.test -days 90 > site.pem");
        until("the warning", || proxy.page("/health").contains("the certificate for site.test expires at"));
    });
}

#[test]
fn a_wrong_key_or_a_taken_port_is_named() {
    in_isolation(|| {
        let folder = machine();
        let _taken = std::net::TcpListener::bind("0.0.0.0:443").unwrap();
        folder.ok("openssl pkey -in site.key -aes128 -passout pass:secret -out locked.key; openssl x509 -in site.pem -outform der -out site.der");
        for (flags, cause) in [
            ("--cert site.pem --key ca.key", "the key is not that of the certificate"),
            ("--cert site.key --key site.pem", "there is no certificate in PEM"),
            ("--cert site.der --key site.key", "PEM"),
            ("--cert site.pem --key locked.key", "the key has a password"),
            ("--cert site.pem --key none.key", "cannot read none.key"),
            ("--cert site.pem", "one --key for each --cert"),
            ("--cert site.pem --key site.key", ":443: another program has that port"),
            ("--domain '*.site.test'", "a wildcard cannot be ordered"),
            ("--domain https://site.test", "with no scheme or port"),
            ("--domain ../site.test", "with no scheme or port"),
            ("--from 80 --tls-from 8443", "--tls-from needs --domain"),
        ] {
            assert_has(&folder.refused(&format!("botbuster proxy --state state --to 3000 {flags}")), cause);
        }
    });
}

#[test]
fn http2_reaches_the_application_as_plain_http1() {
    in_isolation(|| {
        let (folder, application) = (machine(), Application::start(3000, 2));
        let (_proxy, curl) = (start(&folder, "--access-log access.log"), curl("ca.pem"));
        let mut stream = Script::new(&folder, "h2").open_http2(0, &[]).unwrap();
        let extra = [("cookie", "a=1"), ("cookie", "b=2"), ("host", "other.test"), ("x-forwarded-for", "192.0.2.66")];
        let headers = [headers_of_get("/first"), extra.map(|(name, value)| header(name, value)).concat()].concat();
        stream.write_all(&frame(HEADERS, WHOLE, 1, &headers)).unwrap();
        let got = String::from_utf8(next_frame(&mut stream, DATA).unwrap()).unwrap();
        for part in ["GET /first HTTP/1.1", "Cookie: a=1; b=2", "Host: site.test", "X-Forwarded-For: 198.18.0.1"] {
            assert_has(&got, part);
        }
        assert!(!got.contains("other.test") && !got.contains("192.0.2.66"), "{got}");

        folder.ok("head -c 3000000 /dev/zero > body");
        for way in ["--data-binary @body", "-T - < body"] {
            assert_has(&folder.ok(&format!("{curl} {way} https://site.test/up")), "3000000 bytes");
        }
        assert_eq!(
            folder.ok(&format!("{curl} -o /dev/null -w '%{{http_version}} %{{size_download}}' https://site.test/big")),
            "2 67108864"
        );
        assert_has(&folder.run(&format!("{curl} -N -m 1 https://site.test/events")).stdout, "data: first");
        let socket = "--http1.1 -i -m 1 -H 'Connection: upgrade' -H 'Upgrade: websocket' https://site.test/socket";
        assert_has(&folder.run(&format!("{curl} {socket}")).stdout, "101");
        let many = Vec::from_iter((0..200).map(|number| format!("-H 'x{number}: 1'"))).join(" ");
        assert_has(&folder.ok(&format!("{curl} -i {many} https://site.test/many")), "HTTP/2 431");
        assert_eq!(application.saw("/many"), 0);

        folder.ok("botbuster holds --state state add-rule /closed --action deny");
        until("a page of ours with no body", || {
            folder.ok(&format!("{curl} -I https://site.test/closed")).starts_with("HTTP/2 403")
        });
        until("the log", || folder.run("cat access.log").stdout.contains("/closed"));
        let first = json_lines(&folder.ok("botbuster parse access.log")).remove(0);
        assert!(first["protocol"] == "HTTP/2.0" && first["ja4"].as_str().unwrap().starts_with("t13d10"), "{first}");
    });
}

#[test]
fn an_application_behind_tls_is_verified_and_no_connection_serves_two_names() {
    in_isolation(|| {
        let folder = machine();
        certify(&folder, "app", "DNS:site.test,DNS:other.test,DNS:localhost", 90);
        folder.write(
            "nginx.conf",
            "pid nginx.pid; events {} http { access_log off; server { listen 3443 ssl; ssl_certificate app.pem;
                ssl_certificate_key app.key; return 200 '$ssl_server_name $connection'; } }",
        );
        folder.ok("nginx -e nginx.err -p $PWD -c nginx.conf");
        let ask = |port, host: &str| {
            Client::connect(port).send(request(VISITOR, "/", "").replace("site.test", host)).answer()
        };

        let (proxy, port) = folder.proxy("--to https://127.0.0.1:3443 --to-ca ca.pem");
        let mut client = Client::connect(port);
        let [first, other, again] = ["site.test", "other.test", "site.test"]
            .map(|host| client.send(request(VISITOR, "/", "").replace("site.test", host)).answer().body);
        assert_eq!([first, other, again], ["site.test 1", "other.test 2", "site.test 1"]);
        assert_eq!(["made-up.test", "site.test"].map(|host| ask(port, host).status), [502, 200]);
        drop(proxy);

        let (proxy, port) = folder.proxy("--to https://localhost:3443 --to-ca app.pem");
        assert!(ask(port, "made-up.test").body.starts_with("localhost "));
        drop(proxy);

        let (_proxy, port) = folder.proxy("--to https://localhost:3443");
        assert_eq!(ask(port, "site.test").status, 502);
        assert_has(&folder.read("state.err"), "to --to-ca");
    });
}

#[test]
fn testssl_finds_nothing_above_low() {
    in_isolation(|| {
        let folder = machine();
        Application::start(3000, 2);
        let _proxy = start(&folder, "");
        // It also judges the application's headers, which we leave as they are. This page has a Cache-Control.
        folder.run(&format!(
            "testssl --nodns none --ip {VISITOR} --add-ca ca.pem --jsonfile found.json -p -s -f -P -S -h -U 'https://site.test/?private'"
        ));
        let found: Vec<serde_json::Value> = serde_json::from_str(&folder.read("found.json")).unwrap();
        assert!(found.iter().any(|one| one["id"] == "heartbleed"), "{found:#?}");
        let is_grave = |one: &&serde_json::Value| {
            ["MEDIUM", "HIGH", "CRITICAL", "FATAL"].iter().any(|grave| one["severity"] == *grave)
        };
        assert_eq!(Vec::from_iter(found.iter().filter(is_grave)), Vec::<&serde_json::Value>::new());
    });
}
