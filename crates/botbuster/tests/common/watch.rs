//! A running `botbuster watch`.

use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use super::Folder;

/// A program in the background, which is killed when this is dropped.
pub struct Background(pub Child);

impl Drop for Background {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub struct Watch {
    pub url: String,
    pub token: String,
    pub process: Background,
}

/// Waits for `probe` to find something. The limit only keeps a failure from hanging.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(began.elapsed() < Duration::from_secs(120), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// The status and body of the answer.
pub fn http(method: &str, url: &str, headers: &[(&str, &str)], body: &str) -> (u16, String) {
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().into();
    let request = ureq::http::Request::builder().method(method).uri(url).header("content-type", "application/json");
    let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    let mut answer =
        if body.is_empty() { agent.run(request.body(()).unwrap()) } else { agent.run(request.body(body).unwrap()) }
            .unwrap();
    (answer.status().as_u16(), answer.body_mut().read_to_string().unwrap())
}

impl Folder {
    pub fn spawn(&self, command: &str) -> Background {
        Background(self.shell(&format!("exec {command}")).stdin(Stdio::null()).spawn().unwrap())
    }

    /// Starts `watch` or `ship` on the folder `state`, with its messages in `state.err`.
    pub fn start(&self, command: &str, state: &str, arguments: &str) -> Watch {
        self.start_with("", command, state, arguments)
    }

    pub fn start_with(&self, variables: &str, command: &str, state: &str, arguments: &str) -> Watch {
        let (messages, listen) =
            (format!("{state}.err"), if arguments.contains("--listen") { "" } else { "--listen 0" });
        self.write(&messages, "");
        let mut process = self
            .spawn(&format!("env {variables} botbuster {command} --state {state} {listen} {arguments} 2> {messages}"));
        let port = wait_for("watch to listen", || {
            assert!(process.0.try_wait().unwrap().is_none(), "{}", self.read(&messages));
            Some(self.read(&messages).split_once("; the token")?.0.rsplit_once(':')?.1.to_string())
        });
        Watch {
            url: format!("http://127.0.0.1:{port}"),
            token: self.read(&format!("{state}/token")).trim().into(),
            process,
        }
    }

    pub fn watch(&self, arguments: &str) -> Watch {
        self.start("watch", "state", arguments)
    }

    /// Starts `proxy` on the folder `state`, and returns it with the port at which it takes requests.
    pub fn proxy(&self, arguments: &str) -> (Watch, u16) {
        let from = if arguments.contains("--from") { "" } else { "--from 0" };
        let (proxy, messages) = (self.start("proxy", "state", &format!("{from} {arguments}")), self.read("state.err"));
        (proxy, messages.split_once(", for ").unwrap().0.rsplit_once(':').unwrap().1.parse().unwrap())
    }

    /// Stores a rule in `state` as the detector would give or renew it, for an hour. `parts` has its other fields.
    pub fn give_rule(&self, id: u32, parts: serde_json::Value) {
        self.give_rule_in("state", id, parts);
    }

    pub fn give_rule_in(&self, state: &str, id: u32, parts: serde_json::Value) {
        let now = jiff::Timestamp::now().as_second();
        let mut rule = serde_json::json!({
            "id": id, "incident": 1, "at": now, "until": now + 3600,
            "coverage": 1.0, "calm_share": 0.0, "calm_requests": 1000, "calm_rate": 0.0,
        });
        rule.as_object_mut().unwrap().extend(parts.as_object().unwrap().clone());
        let state = rusqlite::Connection::open(self.path(&format!("{state}/botbuster.db"))).unwrap();
        state.execute("REPLACE INTO rules VALUES (?, 1, ?, ?)", (id, now + 3600, rule.to_string())).unwrap();
    }

    pub fn bans(&self) -> std::collections::BTreeSet<String> {
        self.bans_in("state")
    }

    pub fn bans_in(&self, state: &str) -> std::collections::BTreeSet<String> {
        super::lines(&self.ok(&format!("botbuster bans --state {state} --output list")))
    }
}

impl Watch {
    pub fn call(&self, method: &str, path: &str, body: &str) -> (u16, String) {
        http(method, &format!("{}{path}", self.url), &[("authorization", &format!("Bearer {}", self.token))], body)
    }

    pub fn signal(&self, name: &str) {
        Folder::new().ok(&format!("kill -{name} {}", self.process.0.id()));
    }

    pub fn page(&self, path: &str) -> String {
        self.call("GET", path, "").1
    }

    pub fn get(&self, path: &str) -> serde_json::Value {
        serde_json::from_str(&self.call("GET", path, "").1).unwrap()
    }
}
