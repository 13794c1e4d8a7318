//! A visitor loses nothing at the gate. Chromium browses a shop behind nginx, over plain HTTP and over HTTPS.

use axum::Router;
use axum::http::header;
use axum::response::Html;
use axum::routing::{get, post};
use serde_json::json;

use crate::browser::Browser;
use crate::common::client::Swarm;
use crate::common::watch::{Background, Watch, until};
use crate::common::{Folder, assert_has};
use crate::gate::{APP_PORT, SITE_PORT, TLS_PORT, prepare};
use crate::gate_recipes::nginx_includes;
use crate::in_isolation;

const CHALLENGE: &str = "Checking your browser";
const PICTURE: &str = "<svg xmlns='http://www.w3.org/2000/svg' width='9' height='9'/>";
/// It posts to `/order` of the site that its fragment names, or of its own.
const FORM: &str = "<form method=post action=/order><input name=note><button>Order</button></form>
    <script>document.forms[0].action = location.hash.slice(1) + '/order'</script>";

struct Shop {
    browser: Browser,
    folder: Folder,
    watch: Watch,
    _running: (tokio::runtime::Runtime, Background),
}

async fn take_order(body: String) -> String {
    if body.contains("slow") {
        tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    }
    format!("Ordered: {body}")
}

fn application() -> tokio::runtime::Runtime {
    let routes = Router::new()
        .route("/", get(Html("The shop")))
        .route("/form", get(Html(FORM)))
        .route("/order", post(take_order))
        .route("/long", get(Html("<div style='height: 5000px'>The top</div><h2 id=part>The part</h2>")))
        .route("/picture", get(([(header::CONTENT_TYPE, "image/svg+xml")], PICTURE)))
        .route("/file", get(([(header::CONTENT_DISPOSITION, "attachment")], "data")));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind(("127.0.0.1", APP_PORT))).unwrap();
    runtime.spawn(axum::serve(listener, routes).into_future());
    runtime
}

/// The shop's address over plain HTTP, and over HTTPS. Only there does a browser send `Sec-Fetch-*`.
fn origins(host: &str) -> [String; 2] {
    [format!("http://{host}:{SITE_PORT}"), format!("https://{host}:{TLS_PORT}")]
}

impl Shop {
    fn visit(config: &str, visit: impl FnOnce(&Self)) {
        in_isolation(|| {
            let (folder, [http, recipe]) = (Folder::new(), nginx_includes());
            prepare(&folder);
            let app = format!("location / {{ proxy_pass http://127.0.0.1:{APP_PORT}; }}");
            let server = format!(
                "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 4000; }}
                http {{ {http} access_log access.log; set_real_ip_from 127.0.0.1; real_ip_header X-Forwarded-For;
                    ssl_certificate cert.pem; ssl_certificate_key key.pem;
                    server {{ listen {SITE_PORT}; listen {TLS_PORT} ssl http2; {recipe} {app} }}
                    server {{ listen {SITE_PORT}; listen {TLS_PORT} ssl http2; server_name bank.example; access_log off; {app} }} }}"
            );
            folder.write("nginx.conf", server);
            folder.write("c.toml", format!("[gate]\ndifficulty = 8\n{config}"));
            let nginx = folder.spawn("nginx -e server.log -p $PWD -c nginx.conf");
            let (_running, watch) = ((application(), nginx), folder.watch("access.log -c c.toml --listen 8377"));
            visit(&Self { browser: Browser::start(&folder), folder, watch, _running });
        });
    }

    fn hold_everyone(&self) {
        self.folder.ok("botbuster holds --state state everyone --budget 1");
        let ask = format!("curl -s -H 'Accept: text/html,*/*' --interface 198.18.9.9 198.18.0.1:{SITE_PORT}");
        until("the hold", || self.folder.run(&ask).stdout.contains("data-challenge"));
    }

    fn forget_cookies(&self) {
        self.browser.devtools("Network.clearBrowserCookies", json!({}));
    }

    /// How many of `count` pictures from `origin` load in the open page.
    fn pictures(&self, origin: &str, count: u32) -> u64 {
        let load = format!(
            "new Promise(done => Object.assign(new Image(), {{ onload: () => done(1), onerror: () => done(0), src: '{origin}/picture?' + Math.random() }}))"
        );
        self.browser
            .evaluate(&format!(
                "Promise.all(Array.from({{ length: {count} }}, () => {load})).then(all => all.reduce((a, b) => a + b))"
            ))
            .as_u64()
            .unwrap()
    }

    fn order(&self, page: &str, note: &str) {
        self.browser.open(page);
        self.browser.wait_to_show("Order");
        self.browser.type_in("input", note);
    }
}

#[test]
fn an_open_tab_keeps_its_pictures_and_calls_under_a_hold_and_a_swarm() {
    Shop::visit("", |shop| {
        let [plain, secure] = origins("shop.example");
        shop.browser.open(&plain);
        shop.hold_everyone();
        let _swarm = Swarm::start(SITE_PORT, 50, "Accept: */*\r\n", |number| format!("/?{number}"));
        until("a spent budget", || shop.folder.read("access.log").contains("\" 429 "));
        // As jQuery and htmx ask, for HTML to put into the page.
        let call = "fetch('/order', { method: 'POST', body: 'typed', headers: { Accept: 'text/html' } }).then(answer => answer.text())";
        assert_eq!((shop.pictures("", 60), shop.browser.evaluate(call)), (60, "Ordered: typed".into()));

        shop.browser.allow_scripts(false);
        shop.browser.open(&secure);
        shop.browser.wait_to_show(CHALLENGE);
        shop.browser.allow_scripts(true);
        shop.browser.open(&secure);
        shop.browser.wait_to_show("The shop");
        shop.forget_cookies();
        assert_eq!((shop.pictures("", 60), shop.browser.evaluate(call)), (60, "Ordered: typed".into()));
    });
}

#[test]
fn a_form_gets_through_a_challenge() {
    Shop::visit("", |shop| {
        let ([plain, secure], [_, bank]) = (origins("shop.example"), origins("bank.example"));
        shop.order(&format!("{plain}/form"), "own");
        shop.hold_everyone();
        shop.browser.click("button");
        shop.browser.wait_to_show("Ordered: note=own");

        // The browser sends no cookie with this, and its address has passed.
        shop.order(&format!("{bank}/form#{secure}"), "paid");
        shop.browser.click("button");
        shop.browser.wait_to_show("Ordered: note=paid");
    });
}

#[test]
fn a_form_that_takes_long_is_sent_once_whatever_is_pressed() {
    Shop::visit("", |shop| {
        let [plain, _] = origins("shop.example");
        // ChromeDriver does nothing while a page loads, so the presses come from the page itself.
        let impatient = "setInterval(() => {
            document.querySelector('#send:not([hidden])')?.click();
            if (document.querySelector('#status')) sessionStorage.lastSeen = document.body.innerText;
        }, 200)";
        shop.browser.devtools("Page.addScriptToEvaluateOnNewDocument", json!({ "source": impatient }));
        shop.order(&format!("{plain}/form"), "slow");
        shop.hold_everyone();
        shop.browser.click("button");
        shop.browser.wait_to_show("Ordered: note=slow");
        let orders = || shop.folder.ok("grep 'POST /order' access.log | grep -cv '\" 403 ' || true");
        until("the order's line", || orders() != "0\n");
        assert_eq!(orders(), "1\n");
        let seen = shop.browser.evaluate("sessionStorage.lastSeen").to_string();
        assert!(seen.contains("is being sent") && !seen.contains("has not received"), "{seen}");
    });
}

#[test]
fn a_page_has_the_visitors_language_and_time_and_the_operators_look() {
    let look = Folder::new();
    look.write("logo.svg", PICTURE);
    look.write("pages.css", "\u{feff}h1 {\r\n  color: rgb(1, 2, 3);\r\n}\r\n");
    let config = format!("logo = {:?}\nstylesheet = {:?}", look.path("logo.svg"), look.path("pages.css"));
    Shop::visit(&config, |shop| {
        let [plain, _] = origins("shop.example");
        shop.browser
            .devtools("Emulation.setUserAgentOverride", json!({ "userAgent": "Mozilla", "acceptLanguage": "ar" }));
        shop.browser.devtools("Emulation.setTimezoneOverride", json!({ "timezoneId": "Asia/Tokyo" }));
        shop.folder.ok("botbuster bans --state state add 198.18.0.1");
        until("the ban", || {
            shop.browser.open(&plain);
            shop.browser.text().contains("هذا العنوان محظور")
        });
        assert_has(&shop.browser.text(), "GMT+9");
        let looks =
            "[document.dir, getComputedStyle(document.querySelector('h1')).color, document.images[0].naturalWidth]";
        assert_eq!(shop.browser.evaluate(looks), json!(["rtl", "rgb(1, 2, 3)", 9]));
    });
}

#[test]
fn another_sites_form_is_sent_only_on_its_senders_word() {
    Shop::visit("", |shop| {
        let ([_, secure], [_, bank]) = (origins("shop.example"), origins("bank.example"));
        shop.hold_everyone();
        shop.order(&format!("{bank}/form#{secure}"), "paid");
        shop.browser.click("button");
        shop.browser.wait_to_show("came from another site");
        assert!(!shop.folder.read("access.log").contains("/order HTTP/2.0\" 200"));
        shop.browser.click("#send");
        shop.browser.wait_to_show("Ordered: note=paid");
    });
}

#[test]
fn a_form_gets_through_with_no_script() {
    Shop::visit("", |shop| {
        let [plain, _] = origins("shop.example");
        shop.browser.allow_scripts(false);
        shop.order(&format!("{plain}/form"), "plain");
        shop.hold_everyone();
        shop.browser.click("button");
        shop.browser.wait_to_show("has not received your form");
        shop.browser.click("button");
        shop.browser.close_tab_that_shows("You are let in");
        shop.browser.reload();
        shop.browser.wait_to_show("Ordered: note=plain");
    });
}

#[test]
fn a_fragment_and_a_download_outlast_the_check() {
    Shop::visit("", |shop| {
        let [plain, _] = origins("shop.example");
        shop.hold_everyone();
        shop.browser.devtools(
            "Browser.setDownloadBehavior",
            json!({ "behavior": "allow", "downloadPath": shop.folder.path("got") }),
        );
        shop.browser.open(&format!("{plain}/file"));
        shop.browser.wait_to_show("once the download has begun");
        until("the file", || shop.folder.run("cat got/*").stdout == "data");

        for has_script in [true, false] {
            let page = format!("{plain}/long?script={has_script}#part");
            shop.forget_cookies();
            shop.browser.allow_scripts(has_script);
            shop.browser.open(&page);
            if !has_script {
                shop.browser.click("button");
            }
            shop.browser.wait_to_show("The part");
            until("the part", || shop.browser.evaluate("scrollY").as_f64().unwrap() > 1000.0);
            assert_eq!(shop.browser.evaluate("location.href"), page);
        }
    });
}

#[test]
fn another_sites_link_does_not_get_the_sites_own_referer() {
    Shop::visit("", |shop| {
        let ([plain, _], [bank, _]) = (origins("shop.example"), origins("bank.example"));
        shop.hold_everyone();
        shop.browser.open(&bank);
        shop.browser.evaluate(&format!("location.assign('{plain}/long')"));
        shop.browser.wait_to_show("The part");
        assert_eq!(shop.browser.evaluate("document.referrer"), "");
    });
}

#[test]
fn the_button_takes_a_long_address_and_keeps_the_query_when_watch_has_stopped() {
    Shop::visit("", |shop| {
        shop.hold_everyone();
        shop.browser.allow_scripts(false);
        // The first is nearly the longest that is answered with a redirect. Each address needs a waiver of its own.
        for (host, letters, opens_tab) in [("198.18.1.1", 2900, false), ("198.18.1.2", 5400, true)] {
            let page = format!("{}/long?q={}", origins(host)[0], "a".repeat(letters));
            shop.browser.open(&page);
            shop.browser.click("button");
            if opens_tab {
                shop.browser.close_tab_that_shows("You are let in");
                shop.browser.reload();
            }
            shop.browser.wait_to_show("The part");
            assert_eq!(shop.browser.evaluate("location.href"), page);
        }

        shop.browser.open(&format!("{}/long?q=green%20tea&back=1", origins("198.18.1.3")[0]));
        shop.browser.wait_to_show(CHALLENGE);
        shop.watch.signal("KILL");
        shop.browser.click("button");
        shop.browser.wait_to_show("The part");
        let query = "['q', 'back'].map(name => new URLSearchParams(location.search).getAll(name))";
        assert_eq!(shop.browser.evaluate(query), json!([["green tea"], ["1"]]));
    });
}

#[test]
fn a_pass_covers_sibling_hosts() {
    Shop::visit("cookie_domain = 'shop.example'", |shop| {
        let ([plain, _], [pictures, _]) = (origins("shop.example"), origins("static.shop.example"));
        shop.hold_everyone();
        let _swarm = Swarm::start(SITE_PORT, 50, "Accept: */*\r\n", |number| format!("/?{number}"));
        // Whoever opens a page within a hold's first second counts as having been there.
        std::thread::sleep(std::time::Duration::from_secs(2));
        shop.browser.open(&plain);
        shop.browser.wait_to_show("The shop");
        assert_eq!(shop.pictures(&pictures, 20), 20);
    });
}

#[test]
fn a_refusal_says_why_until_when_and_what_to_do_in_the_operators_words() {
    let words = "contact = 'aide@example.org'\n[gate.words]\nlanguage = 'fr'\nblocked_title = 'Adresse <bloquée>'";
    Shop::visit(words, |shop| {
        let [plain, _] = origins("shop.example");
        shop.folder.ok("botbuster bans --state state add 198.18.0.1 --for 7d --reason private");
        until("the ban", || {
            shop.browser.open(&plain);
            shop.browser.text().contains("Adresse <bloquée>")
        });
        let (text, end) = (shop.browser.text(), jiff::Timestamp::now() + jiff::SignedDuration::from_hours(7 * 24));
        for part in ["du site l'a bloquée", &end.strftime("%Y at").to_string(), "198.18.0.1", "aide@example.org"] {
            assert_has(&text, part);
        }
        assert!(
            !text.contains("attaque")
                && !text.contains("private")
                && shop.browser.evaluate("document.documentElement.lang") == "fr"
        );
    });
}
