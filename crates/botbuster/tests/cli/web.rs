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
