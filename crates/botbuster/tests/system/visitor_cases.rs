//! What a visitor meets behind the proxy, in Chromium and in Firefox, with and without script, on a phone's screen.
//!
//! With `SCREENSHOTS=FOLDER`, each page that axe checks is also saved there as a picture.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, Uri};
use axum::response::Html;
use axum::routing::{get, post};
use serde_json::json;

use crate::browser::Browser;
use crate::common::watch::{Background, Watch, until};
use crate::common::{Folder, assert_has};
use crate::gate::prepare;
use crate::in_isolation;

const AXE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/js-tools/node_modules/axe-core/axe.min.js");
const PHONE_WIDTH: u32 = 360;
const APP_PORT: u16 = 3000;
/// The ports of nginx. The first adds nothing to the proxy's answers.
const PLAIN: u16 = 8000;
/// This one adds `default-src 'self'` and `X-Frame-Options: DENY` to every response.
const STRICT: u16 = 8001;
const NO_REFERER: u16 = 8002;
/// Another site, which is not behind the proxy.
const ELSEWHERE: &str = "http://198.18.0.9:8003";
/// These lead to a host that the proxy does not know, and to one whose application is down.
const UNKNOWN: u16 = 8004;
const DOWN: u16 = 8005;
const CHALLENGE: &str = "Checking your browser";
/// Longer than the page takes to notice that its form was declined.
const SLOW: Duration = Duration::from_secs(2);

struct Site {
    browser: Browser,
    folder: Folder,
    orders: Arc<AtomicUsize>,
    visitors: Cell<u8>,
    _running: (tokio::runtime::Runtime, Background, Watch),
}

fn sender(headers: &HeaderMap) -> String {
    let [referer, origin] = ["referer", "origin"].map(|name| headers.get(name).map_or("-", |it| it.to_str().unwrap()));
    format!("[referer {referer}] [origin {origin}]")
}

async fn take_order(State(orders): State<Arc<AtomicUsize>>, headers: HeaderMap, body: String) -> Html<String> {
    orders.fetch_add(1, Ordering::SeqCst);
    tokio::time::sleep(if body.contains("slow") { SLOW } else { Duration::ZERO }).await;
    Html(format!("Ordered {body} {} <iframe srcdoc=Pay></iframe>", sender(&headers)))
}

async fn show_page(uri: Uri, headers: HeaderMap) -> Html<String> {
    tokio::time::sleep(if uri.path() == "/slow" { SLOW } else { Duration::ZERO }).await;
    Html(format!("The page {uri} {} {}<p id=end>needle", sender(&headers), "<br>".repeat(200)))
}

/// Its query is the address that its link and its form lead to.
async fn show_start(uri: Uri) -> Html<String> {
    let to = uri.query().unwrap().replace("%23", "#");
    Html(format!("<a href='{to}'>Start</a><form method=post action='{to}'><input name=note><button>Order</button>"))
}

impl Site {
    fn visit(start: fn(&Folder) -> Browser, visit: impl FnOnce(&Self)) {
        in_isolation(|| {
            let (folder, orders, runtime) = (Folder::new(), Arc::default(), tokio::runtime::Runtime::new().unwrap());
            prepare(&folder);
            let routes = Router::new().route("/start", get(show_start)).route("/order", post(take_order));
            let listener = runtime.block_on(tokio::net::TcpListener::bind(("127.0.0.1", APP_PORT))).unwrap();
            runtime
                .spawn(axum::serve(listener, routes.fallback(show_page).with_state(Arc::clone(&orders))).into_future());

            let strict = "add_header Content-Security-Policy \"default-src 'self'\" always; add_header X-Frame-Options DENY always;";
            let fronts = [
                (PLAIN, "shop.test", ""),
                (STRICT, "shop.test", strict),
                (NO_REFERER, "shop.test", "add_header Referrer-Policy no-referrer always;"),
                (UNKNOWN, "other.test", ""),
                (DOWN, "down.test", ""),
            ];
            let servers = fronts.map(|(port, host, lines)| {
                let told = format!("proxy_set_header Host {host}; proxy_set_header X-Forwarded-For $remote_addr;");
                format!("server {{ listen {port}; {lines} location / {{ {told} proxy_pass http://127.0.0.1:8080; }} }}")
            });
            let other = format!("server {{ listen 8003; location / {{ proxy_pass http://127.0.0.1:{APP_PORT}; }} }}");
            let http = format!("http {{ access_log off; {} {other} }}", servers.concat());
            folder.write("nginx.conf", format!("daemon off; master_process off; pid nginx.pid; events {{}} {http}"));
            folder.write("c.toml", CONFIG);
            let nginx = folder.spawn("nginx -e server.log -p $PWD -c nginx.conf");
            let _running = (runtime, nginx, folder.proxy("--from 127.0.0.1:8080 -c c.toml").0);
            let browser = start(&folder);
            browser.set_width(PHONE_WIDTH);
            visit(&Self { browser, folder, orders, visitors: Cell::new(0), _running });
        });
    }

    /// The site at an address that is new to the browser. It has no cookies there, and comes from that address too.
    fn afresh(&self, port: u16) -> String {
        self.visitors.set(self.visitors.get() + 1);
        format!("http://198.18.1.{}:{port}", self.visitors.get())
    }

    /// Opens a page of the site `from`, whose link and form lead `to` an address.
    fn start(&self, from: &str, to: &str) {
        self.browser.open(&format!("{from}/start?{}", to.replace('#', "%23")));
        self.browser.wait_to_show("Start");
    }

    fn follow(&self, from: &str, to: &str) {
        self.start(from, to);
        self.browser.click("a");
    }

    fn order(&self, from: &str, site: &str, note: &str) {
        self.orders.store(0, Ordering::SeqCst);
        self.start(from, &format!("{site}/order"));
        self.browser.type_in("input", note);
        self.browser.click("button");
    }

    /// What the application says of the order, which it must have had once.
    #[track_caller]
    fn receipt(&self) -> String {
        self.browser.wait_to_show("Ordered note=");
        assert_eq!(self.orders.load(Ordering::SeqCst), 1);
        // On a reload, Firefox fills the application's frames with what ours have held.
        until("the application's own frame", || self.browser.evaluate("frames[0]?.document.body?.innerText") == "Pay");
        self.browser.text()
    }

    #[track_caller]
    fn wait_for_the_end(&self) {
        self.browser.wait_to_show("needle");
        until("the end of the page", || self.browser.evaluate("scrollY").as_f64().unwrap() > 1000.0);
    }

    fn a_link_keeps_its_referer_and_its_fragment(&self) {
        for (port, fragment) in [(PLAIN, ""), (PLAIN, "#end"), (STRICT, "#end")] {
            let page = format!("{}/page?hidden=1", self.afresh(port));
            self.follow(ELSEWHERE, &format!("{page}{fragment}"));
            self.browser.wait_to_show("The page");
            assert_has(&self.browser.text(), &format!("/page?hidden=1 [referer {ELSEWHERE}/]"));
            if !fragment.is_empty() {
                self.wait_for_the_end();
            }
        }
        self.browser.open(&format!("{}/typed", self.afresh(PLAIN)));
        self.browser.wait_to_show("The page /typed");
        assert_has(&self.browser.text(), "[referer -]");
    }

    fn a_form_arrives_once_and_as_it_was_sent(&self) {
        let site = self.afresh(STRICT);
        self.order(&site, &site, "own");
        self.browser.let_resend(true);
        let receipt = self.receipt();
        assert_has(&receipt, &format!("note=own [referer {site}/"));
        assert_has(&receipt, &format!("[origin {site}]"));

        self.order(ELSEWHERE, &self.afresh(STRICT), "foreign");
        self.browser.wait_to_show("came from another site");
        self.browser.click("#send");
        self.browser.let_resend(true);
        assert_has(&self.receipt(), &format!("[referer {ELSEWHERE}/] [origin {ELSEWHERE}]"));

        let site = self.afresh(NO_REFERER);
        self.order(&site, &site, "nameless");
        self.browser.wait_to_show("does not say which site");
        self.browser.click("#send");
        self.browser.let_resend(true);
        assert_has(&self.receipt(), "[referer -]");
    }

    fn the_button_works_with_no_script(&self) {
        self.browser.allow_scripts(false);
        self.follow(ELSEWHERE, &format!("{}/page?q=a%20b;c#end", self.afresh(STRICT)));
        self.browser.wait_to_show(CHALLENGE);
        self.assert_fits();
        self.browser.click("button");
        self.wait_for_the_end();
        assert_has(&self.browser.text(), "The page /page?q=a%20b;c [referer -]");

        let site = self.afresh(STRICT);
        self.order(&site, &site, "plain");
        self.browser.wait_to_show("has not received your form");
        self.browser.click("button");
        self.browser.close_tab_that_shows("You are let in");
        self.browser.reload();
        self.browser.let_resend(true);
        assert_has(&self.receipt(), &format!("note=plain [referer {site}/"));

        let address = format!("/page?q={}", "%D0%B0".repeat(900));
        self.browser.open(&format!("{}{address}", self.afresh(PLAIN)));
        self.browser.wait_to_show(CHALLENGE);
        self.browser.click("button");
        self.browser.close_tab_that_shows("You are let in");
        self.browser.reload();
        self.browser.wait_to_show(&format!("The page {address} "));
        self.browser.allow_scripts(true);
    }

    #[track_caller]
    fn assert_fits(&self) {
        let widths = self.browser.evaluate("[innerWidth, document.documentElement.scrollWidth <= innerWidth]");
        assert_eq!(widths, json!([PHONE_WIDTH, true]));
    }

    /// Waits for the page that shows `text`, and checks it in light and in dark.
    #[track_caller]
    fn audit(&self, name: &str, text: &str) {
        self.browser.wait_to_show(text);
        self.assert_fits();
        let axe = std::fs::read_to_string(AXE).expect("npm install --prefix target/js-tools axe-core");
        self.browser.evaluate(&format!("(() => {{ {axe} }})()"));
        for (scheme, is_dark) in [("light", false), ("dark", true)] {
            self.browser.prefer_dark(is_dark);
            let run = "window.axe.run().then(found => [found.passes.length > 5, found.violations.map(it => it.id + it.nodes[0].html)])";
            assert_eq!(self.browser.evaluate(run), json!([true, []]), "{name} in {scheme}");
            if let Ok(folder) = std::env::var("SCREENSHOTS") {
                let browser = if self.browser.is_firefox { "firefox" } else { "chromium" };
                self.folder.write("picture", self.browser.screenshot());
                self.folder.ok(&format!("base64 -d picture > '{folder}/{browser}-{name}-{scheme}.png'"));
            }
        }
    }

    /// These are the pages that stay on the screen while scripts run, as axe needs.
    fn the_pages_pass_axe(&self) {
        for (name, port) in [("form", PLAIN), ("form-strict", STRICT)] {
            self.order(ELSEWHERE, &self.afresh(port), "");
            self.audit(name, "came from another site");
            assert_eq!(
                self.browser.evaluate("getComputedStyle(document.querySelector('.note')).paddingLeft != '0px'"),
                true
            );
        }
        for (name, port) in [("denied", PLAIN), ("denied-strict", STRICT)] {
            self.browser.open(&format!("{}/denied", self.afresh(port)));
            until("the new page", || self.browser.evaluate("location.port") == port.to_string());
            // In Firefox, axe takes the browser's own background for white, and the strict policy leaves no other.
            self.browser.evaluate("document.body.style.background = 'Canvas'");
            self.audit(name, "not allowed");
        }
        self.browser.open(&format!("{}/?botbuster-continue=&form=1", self.afresh(PLAIN)));
        self.audit("let-in", "You are let in");
        self.order(ELSEWHERE, &self.afresh(DOWN), "");
        self.audit("down", "is not answering");

        self.browser.prefer_language("ar");
        self.browser.open(&self.afresh(UNKNOWN));
        self.audit("unknown-rtl", "لا يوجد هنا موقع بهذا الاسم");
        self.order(ELSEWHERE, &self.afresh(PLAIN), "");
        self.audit("form-rtl", "جاء النموذج من موقع آخر");
        self.browser.open(&format!("http://{BANNED}:{PLAIN}"));
        self.audit("blocked-rtl", "هذا العنوان محظور");
        self.browser.prefer_language("en");
    }

    fn try_every_case(&self) {
        self.folder.ok(&format!("botbuster bans --state state add {BANNED}"));
        self.a_link_keeps_its_referer_and_its_fragment();
        self.a_form_arrives_once_and_as_it_was_sent();
        self.the_button_works_with_no_script();
        self.the_pages_pass_axe();
    }
}

const BANNED: &str = "198.18.0.66";
const CONFIG: &str = r#"
[gate]
difficulty = 8
contact = "help@example.org"
open_paths = ["/start"]
[cache]
enabled = false
[[proxy.application]]
hosts = ["shop.test"]
to = "3000"
[[proxy.application]]
hosts = ["down.test"]
to = "3001"
[[rule]]
name = "everyone"
action = "challenge"
host = "shop.test"
[[rule]]
name = "denied"
action = "deny"
path = "/denied"
"#;

#[test]
fn in_chromium() {
    Site::visit(Browser::start, |site| {
        let browser = &site.browser;
        site.try_every_case();

        // Firefox shows a page nothing of a link's text.
        site.follow(ELSEWHERE, &format!("{}/page#:~:text=needle", site.afresh(PLAIN)));
        site.wait_for_the_end();

        // axe needs script, which Chromium can switch on for a page that was opened without.
        browser.allow_scripts(false);
        browser.open(&site.afresh(PLAIN));
        browser.allow_scripts(true);
        site.audit("challenge", "Continue without the check");

        // ChromeDriver does nothing while a page loads, so the reload comes from the page itself.
        let impatient = "setInterval(() => {
            if (sessionStorage.reloaded || !document.querySelector('#status')?.textContent.includes('Done')) return;
            sessionStorage.reloaded = 'yes';
            location.reload();
        }, 200)";
        browser.devtools("Page.addScriptToEvaluateOnNewDocument", json!({ "source": impatient }));
        browser.open(&format!("{}/slow?q=tea#end", site.afresh(PLAIN)));
        browser.wait_to_show("The page /slow");
        let seen =
            browser.evaluate("[sessionStorage.reloaded, new URLSearchParams(location.search).get('q'), location.hash]");
        assert_eq!(seen, json!(["yes", "tea", "#end"]));
    });
}

#[test]
fn in_firefox() {
    Site::visit(Browser::start_firefox, |site| {
        let browser = &site.browser;
        site.try_every_case();

        let shop = site.afresh(PLAIN);
        site.order(&shop, &shop, "slow");
        for _ in 0..2 {
            browser.let_resend(false);
            browser.wait_to_show("has not received your form");
            assert_eq!(site.orders.load(Ordering::SeqCst), 0);
            browser.click("#send");
        }
        browser.let_resend(true);
        // A second sending would bring up the question again, and no receipt.
        let impatient = "setInterval(() => {
            const send = document.querySelector('#send');
            sessionStorage.seen = send.hidden && sessionStorage.seen != 'a button' ? 'no button' : 'a button';
            send.click();
        }, 100)";
        browser.evaluate(impatient);
        site.receipt();
        assert_eq!(browser.evaluate("sessionStorage.seen"), "no button");
    });
}
