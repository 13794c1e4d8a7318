use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::{Value, json};

use crate::common::watch::{Background, until, wait_for};
use crate::common::{Folder, assert_has};

/// A receiver, and a state in which a call waits for each text.
struct Stage {
    folder: Folder,
    receiver: TcpListener,
}

fn call(text: &str) -> Value {
    json!({ "event": "verdict_changed", "text": text, "incident": { "id": 1 } })
}

impl Stage {
    fn new(scheme: &str, more_config: &str, texts: &[&str]) -> Self {
        let (folder, receiver) = (Folder::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        receiver.set_nonblocking(true).unwrap();
        let url = format!("{scheme}://{}/hook", receiver.local_addr().unwrap());
        folder.write("c.toml", format!("[webhook]\nurl = '{url}'\n{more_config}"));
        folder.ok("botbuster bans --state state add 203.0.113.7");
        let state = rusqlite::Connection::open(folder.path("state/botbuster.db")).unwrap();
        for text in texts {
            state.execute("INSERT INTO outbox (json) VALUES (?)", [call(text).to_string()]).unwrap();
        }
        Self { folder, receiver }
    }

    fn watch(&self, environment: &str) -> Background {
        self.folder.write("err", "");
        self.folder
            .spawn(&format!("env {environment} botbuster watch --state state --listen off -c c.toml a.log 2> err"))
    }

    fn accept(&self) -> TcpStream {
        wait_for("a call", || self.receiver.accept().ok()).0
    }
}

/// Gives `status`, which may have headers after it, and returns the call's body.
fn answer(stream: impl Read + Write, status: &str) -> Value {
    answer_with(stream, status, "")
}

fn answer_with(stream: impl Read + Write, status: &str, text: &str) -> Value {
    let mut stream = BufReader::new(stream);
    let head: Vec<String> = (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap()];
    stream.read_exact(&mut body).unwrap();
    write!(stream.get_mut(), "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{text}", text.len())
        .unwrap();
    serde_json::from_slice(&body).unwrap()
}

#[test]
fn each_chat_program_gets_its_own_body_with_no_markup() {
    let text = "Up 1.5%: @everyone <users/all> [a](https://b.example) *c*";
    let inert = "Up 1.5%: ＠everyone ＜users/all＞ ［a］(https：//b．example) ＊c＊";
    let block = json!({ "type": "RichTextBlock", "inlines": [{ "type": "TextRun", "text": inert }] });
    let card = json!({
        "contentType": "application/vnd.microsoft.card.adaptive",
        "content": { "type": "AdaptiveCard", "version": "1.2", "body": [block] },
    });
    for (config, body) in [
        ("", call(text)),
        ("format = 'discord'", json!({ "content": inert, "allowed_mentions": { "parse": [] } })),
        ("format = 'google-chat'", json!({ "text": inert })),
        ("format = 'teams'", json!({ "type": "message", "attachments": [card] })),
    ] {
        let stage = Stage::new("http", config, &[text]);
        let _watch = stage.watch("");
        assert_eq!(answer(stage.accept(), "204 X"), body);
    }
}

#[test]
fn a_call_that_is_refused_for_good_is_dropped_and_a_pause_is_kept() {
    let stage = Stage::new("http", "", &["first", "second", "third"]);
    let _watch = stage.watch("");
    assert_eq!(answer(stage.accept(), "400 X")["text"], "first");
    let (second, paused) = (stage.accept(), Instant::now());
    assert_eq!(answer(second, "429 X\r\nRetry-After: 2")["text"], "second");
    assert_eq!(answer(stage.accept(), "200 X")["text"], "second");
    assert!(paused.elapsed() >= Duration::from_secs(2));
    assert_eq!(answer(stage.accept(), "200 X")["text"], "third");
    assert_has(&stage.folder.read("err"), "dropped a call, since it answered 400");
}

#[test]
fn https_trusts_the_machines_authorities_and_no_other() {
    let stage = Stage::new("https", "", &["secret"]);
    stage.folder.ok("new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
         for name in ours other; do $new -subj /CN=$name -keyout $name.key -out $name.pem; done
         $new -subj /CN=hook -keyout hook.key -out hook.pem -CA ours.pem -CAkey ours.key \
           -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE");
    let certificate = CertificateDer::from_pem_file(stage.folder.path("hook.pem")).unwrap();
    let key = PrivateKeyDer::from_pem_file(stage.folder.path("hook.key")).unwrap();
    #[allow(deprecated, reason = "ring is the provider that the program uses")]
    let config = rustls::ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = Arc::new(config.with_single_cert(vec![certificate], key).unwrap());
    let accept = || rustls::StreamOwned::new(rustls::ServerConnection::new(config.clone()).unwrap(), stage.accept());

    let distrustful = stage.watch("SSL_CERT_FILE=other.pem");
    assert!(accept().read(&mut [0]).is_err());
    until("the warning", || stage.folder.read("err").contains("UnknownIssuer"));
    drop(distrustful);
    while stage.receiver.accept().is_ok() {}

    let _watch = stage.watch("SSL_CERT_FILE=ours.pem");
    assert_eq!(answer(accept(), "200 X")["text"], "secret");
}

#[test]
fn what_teams_says_in_the_body_of_a_200_counts_as_its_status() {
    let stage = Stage::new("http", "", &["first", "second", "third"]);
    let _watch = stage.watch("");
    let failed = |status| {
        format!(
            "Webhook message delivery failed with error: Microsoft Teams endpoint returned HTTP error {status} with ContextId 1"
        )
    };
    let texts =
        [failed(429), "1".into(), failed(413), "1".into()].map(|text| answer_with(stage.accept(), "200 OK", &text));
    assert_eq!(texts, ["first", "first", "second", "third"].map(call));
    assert_has(&stage.folder.read("err"), "dropped a call, since it answered 413");
}
