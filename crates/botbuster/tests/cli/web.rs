use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::common::Folder;
use crate::common::watch::http;

#[test]
fn a_change_needs_the_token_and_so_does_a_strange_host() {
    let folder = Folder::new();
    let watch = folder.watch("a.log");
    let (bans, ban) = (format!("{}/api/v1/bans", watch.url), r#"{"client":"2001:db8::7","duration":"2h"}"#);
    let basic = format!("Basic {}", folder.ok("printf :%s $(cat state/token) | base64 -w0"));
    for (method, header, status) in [
        ("GET", ("accept", "*/*"), 200),
        ("GET", ("host", "rebound.example"), 401),
        ("GET", ("x-forwarded-for", "203.0.113.7"), 401),
        ("POST", ("accept", "*/*"), 401),
        ("POST", ("authorization", "Bearer wrong"), 401),
        ("POST", ("authorization", &basic), 401),
    ] {
        assert_eq!(
            http(method, &bans, &[header], if method == "POST" { ban } else { "" }).0,
            status,
            "{method} {header:?}"
        );
    }
    assert_eq!(http("GET", &bans, &[("host", "a.example"), ("authorization", &basic)], ""), (200, "[]".into()));
    assert_eq!(watch.call("POST", "/api/v1/bans", ban).0, 200);
    assert_eq!(watch.get("/api/v1/bans")[0]["client"], "2001:db8::/64");
    assert_eq!([200, 404], [(); 2].map(|()| watch.call("DELETE", "/api/v1/bans/2001:db8::/64", "").0));
    assert_eq!(watch.call("POST", "/api/v1/allowlist", r#"{"network":"2001:db8::/32"}"#).0, 200);
    assert_eq!(
        (watch.call("POST", "/api/v1/bans", ban).0, watch.get("/api/v1/allowlist")),
        (400, json!(["2001:db8::/32"]))
    );
    assert_eq!(watch.call("DELETE", "/api/v1/allowlist/2001:db8::/32", "").0, 200);
}

#[test]
fn each_bouncer_has_its_own_cursor() {
    let folder = Folder::new();
    folder.write("c.toml", "[crowdsec]\nkeys = ['first-key', 'second-key']");
    let watch = folder.watch("a.log -c c.toml");
    let ask = |key, path: &str| http("GET", &format!("{}/v1/decisions{path}", watch.url), &[("x-api-key", key)], "");
    let pull = |key, path| serde_json::from_str::<Value>(&ask(key, path).1).unwrap();
    assert_eq!((ask("wrong-key", "").0, ask("first-key", "")), (403, (200, "null".into())));

    folder.ok("botbuster bans --state state add 203.0.113.7 2001:db8::7");
    let first = pull("first-key", "/stream?startup=true");
    assert_eq!([&first["new"][0]["scope"], &first["new"][1]["scope"]], ["Ip", "Range"]);
    assert_eq!(pull("first-key", "/stream"), json!({ "new": null, "deleted": null }));
    assert_eq!(pull("second-key", "/stream?scopes=ip")["new"].as_array().unwrap().len(), 1);
    assert_eq!(pull("first-key", "?ip=2001:db8::99&type=ban")[0]["value"], "2001:db8::/64");
    assert_eq!(pull("first-key", "?ip=203.0.113.8"), Value::Null);

    folder.ok("botbuster bans --state state remove 203.0.113.7");
    let mut deleted = first["new"][0].clone();
    deleted["duration"] = "-1s".into();
    for key in ["first-key", "second-key"] {
        assert_eq!(pull(key, "/stream"), json!({ "new": null, "deleted": [deleted] }));
    }
}

#[test]
fn a_bouncer_that_starts_is_sent_the_deletions_too() {
    let folder = Folder::new();
    folder.write("c.toml", "[crowdsec]\nkeys = ['first-key']");
    folder.ok(
        "botbuster bans --state state add 203.0.113.7 203.0.113.8; botbuster bans --state state remove 203.0.113.7",
    );
    let watch = folder.watch("a.log -c c.toml");
    for _ in 0..2 {
        let url = format!("{}/v1/decisions/stream?startup=true", watch.url);
        let pulled: Value = serde_json::from_str(&http("GET", &url, &[("x-api-key", "first-key")], "").1).unwrap();
        assert_eq!([&pulled["deleted"][0]["value"], &pulled["new"][0]["value"]], ["203.0.113.7", "203.0.113.8"]);
    }
}

#[test]
fn a_bouncer_that_hangs_up_loses_no_ban() {
    // Their answer is larger than the sockets' buffers.
    const BANS: usize = 60_000;
    let folder = Folder::new();
    folder.write("c.toml", "[crowdsec]\nkeys = ['first-key']\n[search_engines]\ndomains = []");
    folder.ok("botbuster bans --state state add 198.19.0.0");
    let insert = format!(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {BANS})
         INSERT INTO bans (client, state, since, until, strikes, reason)
         SELECT printf('198.18.%d.%d', i / 256, i % 256), 1, unixepoch(), unixepoch() + 3600, 1, '' FROM n"
    );
    rusqlite::Connection::open(folder.path("state/botbuster.db")).unwrap().execute(&insert, []).unwrap();
    let watch = folder.watch("a.log -c c.toml");
    let pull = || {
        let request = ureq::Agent::from(ureq::Agent::config_builder().proxy(None).build());
        let answer = request.get(format!("{}/v1/decisions/stream", watch.url)).header("x-api-key", "first-key").call();
        let body = answer.unwrap().body_mut().with_config().read_to_vec().unwrap();
        serde_json::from_slice::<Value>(&body).unwrap()["new"].as_array().map_or(0, Vec::len)
    };
    for query in ["", "?startup=true"] {
        let mut stream = TcpStream::connect(watch.url.trim_start_matches("http://")).unwrap();
        write!(stream, "GET /v1/decisions/stream{query} HTTP/1.1\r\nhost: a\r\nx-api-key: first-key\r\n\r\n").unwrap();
        stream.read_exact(&mut [0; 100]).unwrap();
        drop(stream);
        assert_eq!([pull(), pull()], [BANS, 0], "{query}");
    }
}

#[test]
fn a_lapsed_ban_does_not_delete_its_clients_captcha() {
    let folder = Folder::new();
    folder.write("c.toml", "[crowdsec]\nkeys = ['first-key']\ncaptcha_suspects = true");
    folder.ok("botbuster bans --state state add 203.0.113.7 203.0.113.8");
    let lapse = "UPDATE bans SET state = 3, until = unixepoch() - 60;
        INSERT INTO suspects VALUES (1, '203.0.113.7', 1, unixepoch(), unixepoch() + 3600)";
    rusqlite::Connection::open(folder.path("state/botbuster.db")).unwrap().execute_batch(lapse).unwrap();
    let watch = folder.watch("a.log -c c.toml");
    let pull = |query: &str| {
        let url = format!("{}/v1/decisions/stream?startup=true{query}", watch.url);
        let pulled: Value = serde_json::from_str(&http("GET", &url, &[("x-api-key", "first-key")], "").1).unwrap();
        let told = |one: &Value| format!("{} {}", one["type"].as_str().unwrap(), one["value"].as_str().unwrap());
        ["new", "deleted"].map(|list| Vec::from_iter(pulled[list].as_array().into_iter().flatten().map(told)))
    };
    assert_eq!(pull(""), [["captcha 203.0.113.7"], ["ban 203.0.113.8"]]);
    assert_eq!(pull("&type=ban")[1], ["ban 203.0.113.7", "ban 203.0.113.8"]);
}
