//! Headless Chromium, through ChromeDriver. Use it in isolation: its port is fixed.

use serde_json::{Value, json};

use crate::common::Folder;
use crate::common::watch::{Background, http, until};

pub struct Browser {
    session: String,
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
        until("ChromeDriver", || std::net::TcpStream::connect("127.0.0.1:9515").is_ok());
        // In isolation the test is root, as whom Chromium starts only without its sandbox.
        let flags = "--headless --no-sandbox --disable-gpu --disable-dev-shm-usage --no-proxy-server --no-first-run \
            --disable-background-networking --disable-component-update --disable-sync --ignore-certificate-errors";
        let mut flags: Vec<&str> = flags.split_whitespace().collect();
        flags.push("--host-resolver-rules=MAP *.example 198.18.0.1");
        let wanted = json!({
            "goog:chromeOptions": { "args": flags },
            "goog:loggingPrefs": { "browser": "ALL", "performance": "ALL" },
        });
        let session = post("http://127.0.0.1:9515/session", json!({ "capabilities": { "alwaysMatch": wanted } }));
        Self {
            session: format!("http://127.0.0.1:9515/session/{}", session["sessionId"].as_str().unwrap()),
            _driver: driver,
        }
    }

    fn command(&self, path: &str, body: Value) -> Value {
        post(&format!("{}/{path}", self.session), body)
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
        self.devtools("Emulation.setScriptExecutionDisabled", json!({ "value": !are_allowed }));
    }

    pub fn reload(&self) {
        self.command("refresh", json!({}));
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
