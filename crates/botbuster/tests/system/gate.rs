//! What must hold for a site behind the gate, whichever web server asks it.

use axum::body::Bytes;
use axum::http::Uri;
use serde_json::json;

use crate::browser::Browser;
use crate::common::watch::{Background, until, wait_for};
use crate::common::{Folder, assert_has};
use crate::in_isolation;

pub const SITE_PORT: u16 = 8000;
pub const TLS_PORT: u16 = 8443;
pub const APP_PORT: u16 = 8080;
/// Not loopback, which a browser would trust as it does HTTPS.
const SITE: &str = "198.18.0.1";
const VISITOR: &str = "198.18.0.2";
const BANNED: &str = "198.18.0.3";
const ALLOWED: &str = "198.18.0.4";
pub const CDN: &str = "198.18.0.5";
/// The servers log elsewhere, so the governor sees nothing, and the fixed budgets hold.
const WATCH: &str = "none.log --gate --listen 8377 --trusted-proxy 198.18.0.5";
const AS_BROWSER: &str = "-H 'Accept: text/html,*/*'";
const CHALLENGE: &str = "Checking your browser";
const BLOCKED: &str = "This address is blocked";
const FROM_APP: &str = "The app got";
/// More than nginx takes by default.
const UPLOAD_BYTES: usize = 1_500_000;
/// More than any recipe passes on, and less than the gate takes.
const LONG_HEADER_BYTES: usize = 100_000;
/// Far above a recipe's timeouts, and below any server's own.
const PATIENCE_S: u32 = 15;

#[derive(Clone, Copy, PartialEq)]
pub enum Recipes {
    Present,
    Released,
}

struct Site(Folder);

/// Gives the namespace its addresses, and the folder a certificate.
pub fn prepare(folder: &Folder) {
    folder.ok("ip route add local 198.18.0.0/15 dev lo; touch none.log access.log; chmod a+rx .
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=site -keyout key.pem -out cert.pem");
}

/// Runs `server` before an app and the gate, and tries everything on it.
pub fn try_recipe(server: fn(&Folder, Recipes) -> Background, recipes: Recipes) {
    in_isolation(|| {
        let site = Site(Folder::new());
        let folder = &site.0;
        prepare(folder);
        folder.write("upload", vec![b'x'; UPLOAD_BYTES]);
        let (_app, _server, _watch) = (app(), server(folder, recipes), folder.watch(WATCH));
        site.expect(VISITOR, AS_BROWSER, "/held", 200, FROM_APP);
        site.serves_and_keeps_its_password();
        site.shows_nothing_of_watch();

        folder.ok(&format!("botbuster bans --state state add {BANNED}; botbuster bans --state state allow {ALLOWED}"));
        folder.ok("for path in /held /old /café; do botbuster holds --state state add-rule $path --budget 1; done");
        site.refuses_and_challenges();
        site.ignores_forged_headers();
        site.keeps_long_headers_from_the_gate();
        site.limits_what_is_no_browser();
        site.matches_paths_as_they_are_routed();
        site.takes_odd_headers();
        if recipes == Recipes::Present {
            site.works_over_http_2_and_behind_a_cdn();
            site.tells_the_host_and_the_protocol();
        }
        // The earlier recipes for Caddy and Traefik cannot give a script.
        site.lets_chromium_in(recipes == Recipes::Present || folder.path("nginx.conf").exists());
        site.outlives_watch();
    });
}

/// Says what it was asked for.
fn app() -> tokio::runtime::Runtime {
    let echo = |uri: Uri, body: Bytes| async move { format!("{FROM_APP} {uri} and {} bytes", body.len()) };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind(("127.0.0.1", APP_PORT))).unwrap();
    runtime.spawn(axum::serve(listener, axum::Router::new().fallback(echo)).into_future());
    runtime
}

fn url(target: &str) -> String {
    format!("http://{SITE}:{SITE_PORT}{target}")
}

fn has(answer: &str, status: u16, text: &str) -> bool {
    answer.starts_with(&format!("HTTP/1.1 {status} ")) && answer.contains(text)
}

impl Site {
    /// The head and body of the answer.
    fn ask(&self, client: &str, flags: &str, target: &str) -> String {
        let curl = format!("curl -si --path-as-is -H Expect: -m {PATIENCE_S} --interface {client}");
        self.0.run(&format!("{curl} {flags} '{}'", url(target))).stdout
    }

    /// Asks until the answer is this one, since a recipe lets a request by when a busy machine makes the gate late.
    #[track_caller]
    fn expect(&self, client: &str, flags: &str, target: &str, status: u16, text: &str) -> String {
        wait_for(&format!("{status} {text} for {client} {flags} {target}"), || {
            Some(self.ask(client, flags, target)).filter(|answer| has(answer, status, text))
        })
    }

    #[track_caller]
    fn expect_at_once(&self, flags: &str, target: &str, status: u16, text: &str) {
        let answer = self.ask(VISITOR, flags, target);
        assert!(has(&answer, status, text), "{flags} {target}\n{answer}\n{}", self.0.read("server.log"));
    }

    fn serves_and_keeps_its_password(&self) {
        self.expect_at_once("--data-binary @upload", "/form", 200, &format!("/form and {UPLOAD_BYTES} bytes"));
        self.expect_at_once(AS_BROWSER, "/held?a=1", 200, "/held?a=1");
        self.expect_at_once("", "/old", 200, "/new");
        for target in ["/private", "/private/office"] {
            self.expect_at_once("", target, 401, "");
            self.expect_at_once("-u ann:wrong", target, 401, "");
            self.expect_at_once("-u ann:secret", target, 200, FROM_APP);
        }
    }

    /// A server that cannot tell the protocol must not pass on a client's word for it.
    fn tells_the_host_and_the_protocol(&self) {
        self.0.give_rule(1, json!({ "target": "^/by-protocol", "more": { "protocol": r"^HTTP/1\.1$" } }));
        self.0.give_rule(2, json!({ "target": "^/by-host", "more": { "host": r"^git\.test$" } }));
        self.expect(VISITOR, &format!("{AS_BROWSER} -H 'Host: git.test:8000'"), "/by-host", 403, CHALLENGE);
        self.expect_at_once(AS_BROWSER, "/by-host", 200, FROM_APP);
        let forged = format!("{AS_BROWSER} -H 'Host: git.test' -H 'X-Forwarded-Host: other.test'");
        self.expect_at_once(&forged, "/by-host", 403, CHALLENGE);
        let is_told = !self.0.read("state.err").contains("does not tell the gate a request's protocol");
        let (status, text) = if is_told { (403, CHALLENGE) } else { (200, FROM_APP) };
        self.expect(
            VISITOR,
            &format!("{AS_BROWSER} -H 'X-Botbuster-Protocol: HTTP/2.0'"),
            "/by-protocol",
            status,
            text,
        );
    }

    /// Even with the token, each answer is the app's or a refusal.
    fn shows_nothing_of_watch(&self) {
        let flags = format!("-H 'Host: localhost' -H 'Authorization: Bearer {}'", self.0.read("state/token").trim());
        for way in ["", "/gate/..", "/.botbuster", "/.botbuster/gate/..", "/.botbuster/gate/%2e%2e", "/.botbuster/gate"]
        {
            for page in ["/", "/metrics", "/api/v2/incidents", "/check", "/answer"] {
                let answer = self.ask(VISITOR, &flags, &format!("{way}{page}"));
                let is_refused = [400, 403, 404].iter().any(|&status| has(&answer, status, ""));
                assert!(is_refused || has(&answer, 200, FROM_APP), "{way}{page}\n{answer}");
            }
        }
    }

    fn refuses_and_challenges(&self) {
        self.expect(BANNED, AS_BROWSER, "/", 403, BLOCKED);
        self.expect(BANNED, "", "/", 403, BLOCKED);
        // The rule is for the target as it was sent, before any rewrite.
        let page = self.expect(VISITOR, AS_BROWSER, "/old", 403, CHALLENGE);
        assert_has(&page.to_lowercase(), "cache-control: no-store");
        self.expect(VISITOR, &format!("{AS_BROWSER} -d a=1"), "/held", 403, "has not received your form");
        self.expect_at_once(AS_BROWSER, "/free", 200, FROM_APP);
    }

    fn ignores_forged_headers(&self) {
        let forged = |address: &str, target: &str, answer: &str| {
            format!(
                "{AS_BROWSER} -H 'X-Forwarded-For: {address}' -H 'X-Forwarded-Uri: {target}' -H 'X-Forwarded-Method: POST' \
                -H 'X-Forwarded-Host: other.example' -H 'X-Botbuster-Answer: {answer}'"
            )
        };
        for address in [ALLOWED, "nonsense"] {
            let flags = forged(address, "/robots.txt", "waived");
            self.expect(BANNED, &flags, "/", 403, BLOCKED);
            assert!(!self.expect(VISITOR, &flags, "/held", 403, CHALLENGE).contains("has not received your form"));
        }
        // A proxy drops the headers that Connection names.
        self.expect(BANNED, "-H 'Connection: X-Forwarded-For'", "/", 403, BLOCKED);
        self.expect(VISITOR, &format!("{AS_BROWSER} -H 'Connection: X-Forwarded-Uri'"), "/held", 403, CHALLENGE);
        self.expect_at_once(&forged(BANNED, "/held", "banned"), "/free", 200, FROM_APP);
    }

    /// The gate hangs up on still longer ones, and a server that took that for a failure would let them by.
    fn keeps_long_headers_from_the_gate(&self) {
        self.0.write("header", format!("Cookie: {}", "x".repeat(LONG_HEADER_BYTES)));
        let answer = self.ask(BANNED, "-H @header", "/");
        assert!(!answer.contains(BLOCKED) && !answer.contains(FROM_APP), "{answer}");
    }

    fn limits_what_is_no_browser(&self) {
        const NEWCOMER: &str = "198.18.0.6";
        self.expect(NEWCOMER, "", "/held/feed", 200, FROM_APP);
        until("429", || self.ask(NEWCOMER, "", "/held/[1-20]").contains("HTTP/1.1 429 "));
        assert_has(&self.expect(NEWCOMER, "", "/held/feed", 429, "busy").to_lowercase(), "retry-after: 10");
    }

    fn matches_paths_as_they_are_routed(&self) {
        for target in ["/%68eld", "//held", "/./held", "/x/../held", "/caf%C3%A9", "/caf%c3%a9"] {
            self.expect(VISITOR, AS_BROWSER, target, 403, CHALLENGE);
        }
        self.expect(VISITOR, &format!("{AS_BROWSER} --request-target {}", url("/held")), "/", 403, CHALLENGE);
    }

    /// A server may refuse them by itself, but the gate must not make an error of them.
    fn takes_odd_headers(&self) {
        self.0.write("many", (0..120).map(|number| format!("X-{number}: a\n")).collect::<String>());
        for flags in ["-H @many", r"-H $'X-Odd: a\x01b'"] {
            let answer = self.ask(VISITOR, flags, "/free");
            assert!(!answer.is_empty() && !answer.starts_with("HTTP/1.1 5"), "{flags}\n{answer}");
        }
        self.expect(BANNED, "-H @many", "/", 403, BLOCKED);
    }

    fn works_over_http_2_and_behind_a_cdn(&self) {
        for (client, target, status) in [(VISITOR, "/free", 200), (VISITOR, "/held", 403), (BANNED, "/free", 403)] {
            let curl =
                format!("curl -ski --http2 {AS_BROWSER} --interface {client} --resolve site.example:{TLS_PORT}:{SITE}");
            let ask = || self.0.run(&format!("{curl} https://site.example:{TLS_PORT}{target}")).stdout;
            until("an answer over HTTP/2", || ask().starts_with(&format!("HTTP/2 {status}")));
        }
        let through_cdn =
            |client| format!("{AS_BROWSER} -H 'X-Forwarded-For: {ALLOWED}, {client}' -H 'X-Forwarded-Uri: /free'");
        assert_has(&self.expect(CDN, &through_cdn(BANNED), "/", 403, BLOCKED), BANNED);
        self.expect(CDN, &through_cdn(VISITOR), "/held", 403, CHALLENGE);
        self.expect(CDN, &through_cdn(VISITOR), "/free", 200, FROM_APP);
    }

    fn lets_chromium_in(&self, gives_script: bool) {
        const TARGET: &str = "/held/page?a=1&b=x%20y%26z";
        let browser = Browser::start(&self.0);
        let has_pass = || browser.evaluate("document.cookie") != "";
        until("a pass", || {
            browser.open(&url(&format!("{TARGET}#part")));
            browser.wait_to_show(&format!("{FROM_APP} {TARGET} "));
            assert_eq!(browser.evaluate("location.hash"), "#part");
            browser.open(&url("/free"));
            has_pass()
        });

        let fetches_script = || browser.requests().iter().any(|url| url.contains("botbuster-script"));
        assert!(!fetches_script(), "the script inside the page was enough");
        if gives_script {
            browser.devtools("Network.clearBrowserCookies", json!({}));
            until("a pass under the site's policy", || {
                browser.open(&url("/held/strict"));
                browser.wait_to_show(FROM_APP);
                has_pass()
            });
            assert!(fetches_script());
        }

        // With no script, a second challenge would stay on the screen.
        browser.allow_scripts(false);
        let shows = |target: &str, text: &str| {
            browser.open(&url(target));
            browser.evaluate("document.body.innerText").as_str().unwrap().contains(text)
        };
        assert!(shows("/held/next", FROM_APP));

        browser.devtools("Network.clearBrowserCookies", json!({}));
        until("the way on with no script", || {
            shows(TARGET, CHALLENGE) && {
                browser.click("button");
                until("the next page", || browser.evaluate("document.title") != CHALLENGE);
                browser.evaluate("location.href") == url(TARGET)
            }
        });
        browser.wait_to_show(&format!("{FROM_APP} {TARGET} "));
        assert!(shows("/held/next", FROM_APP) && !has_pass());
    }

    fn outlives_watch(&self) {
        let signal = |name: &str| {
            // In isolation the only listener there is this test's own.
            self.0.ok(&format!("kill -{name} $(ss -Hltnp sport = 8377 | grep -oP 'pid=\\K[0-9]+')"));
        };
        let is_gone = || self.0.ok("ss -Hltn sport = 8377").is_empty();
        signal("STOP");
        self.expect(BANNED, "", "/", 200, FROM_APP);
        self.serves_and_keeps_its_password();
        signal("CONT");
        self.expect(BANNED, "", "/", 403, BLOCKED);

        for name in ["KILL", "TERM"] {
            signal(name);
            until("watch to end", is_gone);
            self.serves_and_keeps_its_password();
            // Isolation ends it.
            std::mem::forget(self.0.watch(WATCH));
            self.expect(BANNED, "", "/", 403, BLOCKED);
        }
    }
}
