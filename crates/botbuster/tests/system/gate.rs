//! What must hold for a site behind the gate, whichever web server asks it.

use axum::body::Bytes;
use axum::http::Uri;
use serde_json::json;

use crate::browser::Browser;
use crate::common::watch::{Background, until, wait_for};
use crate::common::{Folder, assert_has};
use crate::in_isolation;

pub const SITE_PORT: u16 = 8000;
pub const APP_PORT: u16 = 8080;
/// Not loopback, which a browser would trust as it does HTTPS.
const SITE: &str = "198.18.0.1";
const VISITOR: &str = "198.18.0.2";
const BANNED: &str = "198.18.0.3";
const ALLOWED: &str = "198.18.0.4";
const WATCH: &str = "access.log --gate --listen 8377";
const AS_BROWSER: &str = "-H 'Accept: text/html'";
const CHALLENGE: &str = "Checking your browser";
const BLOCKED: &str = "This address is blocked";
const FROM_APP: &str = "The app got";
/// More than nginx takes by default.
const UPLOAD_BYTES: usize = 1_500_000;
/// More than any recipe passes on, and less than the gate takes.
const LONG_HEADER_BYTES: usize = 100_000;
/// Far above a recipe's timeouts, and below any server's own.
const PATIENCE_S: u32 = 15;

struct Site(Folder);

/// Runs `server` before an app and the gate, and tries everything on it.
pub fn try_recipe(server: fn(&Folder) -> Background) {
    in_isolation(|| {
        let site = Site(Folder::new());
        let folder = &site.0;
        folder.ok("ip route add local 198.18.0.0/15 dev lo; touch access.log");
        folder.write("upload", vec![b'x'; UPLOAD_BYTES]);
        let (_app, _server, _watch) = (app(), server(folder), folder.watch(WATCH));
        site.expect(VISITOR, AS_BROWSER, "/held", 200, FROM_APP);
        site.serves_and_keeps_its_password();
        site.shows_nothing_of_watch();

        folder.ok(&format!("botbuster bans --state state add {BANNED}; botbuster bans --state state allow {ALLOWED}"));
        folder.ok("for path in /held /old; do botbuster holds --state state add-rule $path --budget 1; done");
        site.refuses_and_challenges();
        site.ignores_forged_headers();
        site.keeps_long_headers_from_the_gate();
        site.limits_what_is_no_browser();
        site.lets_chromium_in();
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
        self.expect_at_once("", "/held/feed", 200, FROM_APP);
        until("429", || self.ask(VISITOR, "", "/held/[1-20]").contains("HTTP/1.1 429 "));
        assert_has(&self.expect(VISITOR, "", "/held/feed", 429, "busy").to_lowercase(), "retry-after: 10");
    }

    fn lets_chromium_in(&self) {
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

        // With no script, a second challenge would stay on the screen.
        browser.devtools("Emulation.setScriptExecutionDisabled", json!({ "value": true }));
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
