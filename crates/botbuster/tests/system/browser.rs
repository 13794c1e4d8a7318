//! Headless Chromium through ChromeDriver, or Firefox through geckodriver. Use it in isolation: its port is fixed.

use serde_json::{Value, json};

use crate::common::Folder;
use crate::common::watch::{Background, http, until, wait_for};

pub struct Browser {
    session: String,
    pub is_firefox: bool,
    _driver: Background,
}

fn post(url: &str, body: Value) -> Value {
    let (status, answer) = http("POST", url, &[], &body.to_string());
    assert_eq!(status, 200, "{url}: {answer}");
    serde_json::from_str::<Value>(&answer).unwrap()["value"].take()
}

impl Browser {
    pub fn start(folder: &Folder) -> Self {
        let driver = folder.spawn("chromedriver --port=9515 > /dev/null");
        // In isolation the test is root, as whom Chromium starts only without its sandbox.
        let flags = "--headless --no-sandbox --disable-gpu --disable-dev-shm-usage --no-proxy-server --no-first-run \
            --disable-background-networking --disable-component-update --disable-sync --ignore-certificate-errors";
        let mut flags: Vec<&str> = flags.split_whitespace().collect();
        flags.push("--host-resolver-rules=MAP *.example 198.18.0.1, MAP site.test 198.18.0.1");
        let wanted = json!({
            "goog:chromeOptions": { "args": flags },
            "goog:loggingPrefs": { "browser": "ALL", "performance": "ALL" },
        });
        Self::connect(driver, wanted, false)
    }

    /// It asks before it sends a form again, as it does for a person. It knows no names of hosts.
    pub fn start_firefox(folder: &Folder) -> Self {
        let driver = folder.spawn("env HOME=$PWD geckodriver --port=9515 --allow-system-access > firefox.log 2>&1");
        let preferences = json!({
            "network.proxy.type": 0,
            "dom.confirm_repost.testing.always_accept": false,
        });
        let wanted = json!({
            "moz:firefoxOptions": { "args": ["-headless"], "prefs": preferences },
            "unhandledPromptBehavior": "ignore",
            // Otherwise a click would wait for a page that waits for the test's answer to a question.
            "pageLoadStrategy": "none",
        });
        Self::connect(driver, wanted, true)
    }

    fn connect(driver: Background, wanted: Value, is_firefox: bool) -> Self {
        until("the driver", || std::net::TcpStream::connect("127.0.0.1:9515").is_ok());
        let session = post("http://127.0.0.1:9515/session", json!({ "capabilities": { "alwaysMatch": wanted } }));
        Self {
            session: format!("http://127.0.0.1:9515/session/{}", session["sessionId"].as_str().unwrap()),
            is_firefox,
            _driver: driver,
        }
    }

    fn command(&self, path: &str, body: Value) -> Value {
        post(&format!("{}/{path}", self.session), body)
    }

    /// Runs `script` in Firefox's own window, where its settings are.
    fn in_firefox(&self, script: &str) {
        self.command("moz/context", json!({ "context": "chrome" }));
        self.command("execute/sync", json!({ "script": script, "args": [] }));
        self.command("moz/context", json!({ "context": "content" }));
    }

    pub fn open(&self, url: &str) {
        self.command("url", json!({ "url": url }));
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.command("execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// A page that is reloading shows nothing.
    pub fn text(&self) -> String {
        let script = json!({ "script": "return document.body.innerText", "args": [] }).to_string();
        let (_, answer) = http("POST", &format!("{}/execute/sync", self.session), &[], &script);
        serde_json::from_str::<Value>(&answer).unwrap()["value"].as_str().unwrap_or_default().into()
    }

    #[track_caller]
    pub fn wait_to_show(&self, text: &str) {
        until(text, || self.text().contains(text));
    }

    pub fn allow_scripts(&self, are_allowed: bool) {
        if self.is_firefox {
            return self.in_firefox(&format!("Services.prefs.setBoolPref('javascript.enabled', {are_allowed})"));
        }
        self.devtools("Emulation.setScriptExecutionDisabled", json!({ "value": !are_allowed }));
    }

    pub fn prefer_dark(&self, is_dark: bool) {
        if self.is_firefox {
            let name = "layout.css.prefers-color-scheme.content-override";
            self.in_firefox(&format!("Services.prefs.setIntPref('{name}', {})", u8::from(!is_dark)));
        } else {
            let scheme = json!({ "name": "prefers-color-scheme", "value": if is_dark { "dark" } else { "light" } });
            self.devtools("Emulation.setEmulatedMedia", json!({ "features": [scheme] }));
        }
        until("the colours", || self.evaluate("matchMedia('(prefers-color-scheme: dark)').matches") == is_dark);
    }

    pub fn prefer_language(&self, tag: &str) {
        if self.is_firefox {
            return self.in_firefox(&format!("Services.prefs.setCharPref('intl.accept_languages', '{tag}')"));
        }
        self.devtools("Emulation.setUserAgentOverride", json!({ "userAgent": "Mozilla", "acceptLanguage": tag }));
    }

    pub fn reload(&self) {
        self.command("refresh", json!({}));
    }

    /// Answers the question whether to send a form again. Chromium asks none.
    pub fn let_resend(&self, may: bool) {
        let url = format!("{}/alert/{}", self.session, if may { "accept" } else { "dismiss" });
        until("the browser's question", || !self.is_firefox || http("POST", &url, &[], "{}").0 == 200);
    }

    /// Waits for a second tab that shows `text`, and closes it.
    pub fn close_tab_that_shows(&self, text: &str) {
        let get = |path: &str| {
            serde_json::from_str::<Value>(&http("GET", &format!("{}/{path}", self.session), &[], "").1).unwrap()["value"].take()
        };
        let own = get("window");
        let other =
            wait_for("a second tab", || get("window/handles").as_array()?.iter().find(|&one| *one != own).cloned());
        self.command("window", json!({ "handle": other }));
        self.wait_to_show(text);
        http("DELETE", &format!("{}/window", self.session), &[], "");
        self.command("window", json!({ "handle": own }));
    }

    /// A PNG, in base64.
    pub fn screenshot(&self) -> String {
        let (_, answer) = http("GET", &format!("{}/screenshot", self.session), &[], "");
        serde_json::from_str::<Value>(&answer).unwrap()["value"].as_str().unwrap().into()
    }

    fn element(&self, selector: &str) -> String {
        let found = self.command("element", json!({ "using": "css selector", "value": selector }));
        format!("element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    /// As a person does: with the element in the middle of the window, and once nothing covers it or redraws it.
    pub fn click(&self, selector: &str) {
        until(&format!("a click on {selector}"), || {
            self.evaluate(&format!("document.querySelector({selector:?}).scrollIntoView({{ block: 'center' }})"));
            let (status, answer) =
                http("POST", &format!("{}/{}/click", self.session, self.element(selector)), &[], "{}");
            let has_missed =
                ["element click intercepted", "stale element reference"].iter().any(|it| answer.contains(it));
            assert!(status == 200 || has_missed, "{selector}: {answer}");
            status == 200
        });
    }

    pub fn double_click(&self, selector: &str) {
        self.evaluate(&format!("document.querySelector({selector:?}).scrollIntoView({{ block: 'center' }})"));
        let origin = self.command("element", json!({ "using": "css selector", "value": selector }));
        let [down, up] = ["pointerDown", "pointerUp"].map(|kind| json!({ "type": kind, "button": 0 }));
        let (point, pause) = (
            json!({ "type": "pointerMove", "origin": origin, "x": 0, "y": 0 }),
            json!({ "type": "pause", "duration": 200 }),
        );
        let actions = json!([point, down, up, pause, down, up]);
        self.command("actions", json!({ "actions": [{ "type": "pointer", "id": "mouse", "actions": actions }] }));
    }

    pub fn type_in(&self, selector: &str, text: &str) {
        self.command(&format!("{}/value", self.element(selector)), json!({ "text": text }));
    }

    pub fn set_width(&self, width: u32) {
        if self.is_firefox {
            // Its window cannot be as narrow as a phone.
            return self
                .in_firefox(&format!("document.getElementById('tabbrowser-tabbox').style.maxWidth = '{width}px'"));
        }
        let metrics = json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.devtools("Emulation.setDeviceMetricsOverride", metrics);
    }

    /// Runs a command of the DevTools protocol.
    pub fn devtools(&self, name: &str, parameters: Value) -> Value {
        self.command("goog/cdp/execute", json!({ "cmd": name, "params": parameters }))
    }

    /// What the console has said since the last call.
    pub fn console(&self) -> Value {
        self.command("se/log", json!({ "type": "browser" }))
    }

    /// The URLs asked for since the last call, apart from those that hold their own data.
    pub fn requests(&self) -> Vec<String> {
        let log = self.command("se/log", json!({ "type": "performance" }));
        let events = log
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| serde_json::from_str::<Value>(entry["message"].as_str().unwrap()).unwrap());
        let urls = events.filter_map(|event| Some(event["message"]["params"]["request"]["url"].as_str()?.to_string()));
        urls.filter(|url| !url.starts_with("data:") && !url.starts_with("chrome")).collect()
    }
}
