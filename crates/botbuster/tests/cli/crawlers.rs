//! Crawlers that are known by their published addresses, or by their signatures.

use std::collections::BTreeMap;
use std::io::{BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use sha2::{Digest, Sha256};

use crate::common::application::read_head;
use crate::common::watch::{Watch, http, until};
use crate::common::{Folder, assert_has, lines};

const DIRECTORY: &str = "/.well-known/http-message-signatures-directory";
const LIST: &str = r#"{"prefixes":[{"ipv4Prefix":"192.0.2.0/28"}]}"#;

/// A crawler's owner: the files that it publishes on loopback, and the paths that it was asked for.
#[derive(Default)]
struct Owner {
    url: String,
    files: Mutex<BTreeMap<&'static str, String>>,
    asked: Mutex<Vec<String>>,
}

impl Owner {
    fn start() -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let owner = Arc::new(Self { url: format!("http://{}", listener.local_addr().unwrap()), ..Self::default() });
        let serving = owner.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten().map(BufReader::new) {
                let path = read_head(&mut stream).unwrap().split(' ').nth(1).unwrap().to_string();
                let file = serving.files.lock().unwrap().get(&path[..]).cloned();
                let (status, body) = file.map_or((500, String::new()), |file| (200, file));
                serving.asked.lock().unwrap().push(path);
                _ = write!(stream.get_mut(), "HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            }
        });
        owner
    }

    fn publish(&self, path: &'static str, text: &str) {
        self.files.lock().unwrap().insert(path, text.into());
    }
}

/// Its signatures are made here, step by step, and not by the library that checks them.
struct Key(nkeys::KeyPair);

impl Key {
    /// With its members in the order that RFC 7638 hashes them in.
    fn jwk(&self) -> String {
        let (_, public) = nkeys::from_public_key(&self.0.public_key()).unwrap();
        format!(r#"{{"crv":"Ed25519","kty":"OKP","x":"{}"}}"#, BASE64_URL_SAFE_NO_PAD.encode(public))
    }

    fn sign(&self, agent: &str, host: &str, seconds_left: i64) -> Vec<(&'static str, String)> {
        let (now, id) = (jiff::Timestamp::now().as_second(), BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(self.jwk())));
        let input = format!(
            r#"("@authority" "@method" "@path" "signature-agent");created={};expires={};keyid="{id}";tag="web-bot-auth""#,
            now - 100,
            now + seconds_left
        );
        let base = format!(
            "\"@authority\": {host}\n\"@method\": GET\n\"@path\": /a\n\"signature-agent\": \"{agent}\"\n\"@signature-params\": {input}"
        );
        let signature = BASE64_STANDARD.encode(self.0.sign(base.as_bytes()).unwrap());
        let agent = format!("\"{agent}\"");
        vec![
            ("signature-agent", agent),
            ("signature-input", format!("s={input}")),
            ("signature", format!("s=:{signature}:")),
        ]
    }
}

/// A gate that challenges every browser.
fn start_gate(folder: &Folder, crawler: &str) -> Watch {
    folder.write("c.toml", format!("[gate]\nalways_challenge = true\n[[crawler]]\nname = 'Tea'\n{crawler}"));
    folder.watch("none.log -c c.toml")
}

fn goes_by(gate: &Watch, address: &str, signature: &[(&str, String)]) -> bool {
    let page = [("accept", "text/html,*/*"), ("user-agent", "Mozilla/5.0"), ("x-forwarded-uri", "/a?b")];
    let sender = [("x-forwarded-for", address), ("x-forwarded-host", "site.test")];
    let headers = page.into_iter().chain(sender).chain(signature.iter().map(|(name, value)| (*name, &value[..])));
    http("GET", &format!("{}/gate", gate.url), &Vec::from_iter(headers), "").0 == 204
}

#[test]
fn only_a_key_from_a_named_directory_lets_a_request_by() {
    let (folder, owner, stranger) = (Folder::new(), Owner::start(), Owner::start());
    let [key, expired, strangers] =
        [1, 2, 3].map(|seed| Key(nkeys::KeyPair::new_from_raw(nkeys::KeyPairType::User, [seed; 32]).unwrap()));
    let withdrawn = expired.jwk().replace('}', r#","exp":1000}"#);
    owner.publish(DIRECTORY, &format!(r#"{{"keys":[{{"kty":"new"}},{withdrawn},{}]}}"#, key.jwk()));
    stranger.publish(DIRECTORY, &format!(r#"{{"keys":[{}]}}"#, strangers.jwk()));
    let gate = start_gate(&folder, &format!("keys = '{}'", owner.url));
    let signed = key.sign(&owner.url, "site.test", 300);
    until("the keys", || goes_by(&gate, "192.0.2.1", &signed));

    let inline = format!(
        "data:application/http-message-signatures-directory;base64,{}",
        BASE64_STANDARD.encode(strangers.jwk())
    );
    for forged in [
        Vec::new(),
        key.sign(&owner.url, "other.test", 300),
        key.sign(&owner.url, "site.test", -1),
        expired.sign(&owner.url, "site.test", 300),
        strangers.sign(&stranger.url, "site.test", 300),
        strangers.sign(&inline, "site.test", 300),
    ] {
        assert!(!goes_by(&gate, "192.0.2.1", &forged), "{forged:?}");
    }
    assert_has(&folder.run("botbuster doctor none.log -c c.toml --state state").stdout, "has 1 Ed25519 key");
    folder.ok("botbuster bans --state state add 192.0.2.1");
    until("the operator's ban", || !goes_by(&gate, "192.0.2.1", &signed));
    assert!(stranger.asked.lock().unwrap().is_empty());
}

#[test]
fn a_fetch_that_fails_or_brings_nonsense_changes_nothing_even_after_a_restart() {
    let (folder, owner) = (Folder::new(), Owner::start());
    let crawler = format!("addresses = '{}/list.json'", owner.url);
    owner.publish("/list.json", LIST);
    let gate = start_gate(&folder, &crawler);
    until("the list", || goes_by(&gate, "192.0.2.15", &[]));
    let state = rusqlite::Connection::open(folder.path("state/botbuster.db")).unwrap();
    let stored = "SELECT key || char(9) || value FROM memory WHERE key LIKE 'crawler%'";
    let stored =
        crate::common::watch::wait_for("the copy", || state.query_row(stored, [], |row| row.get::<_, String>(0)).ok());
    assert_eq!(
        stored.replace(&owner.url, "http://127.0.0.1:1"),
        include_str!("../fixtures/crawler-sources-1.tsv").trim()
    );
    drop(gate);

    for text in [None, Some("<html>Sorry</html>"), Some(r#"["0.0.0.0/0"]"#), Some("")] {
        owner.files.lock().unwrap().clear();
        text.inspect(|text| owner.publish("/list.json", text));
        let gate = start_gate(&folder, &crawler);
        until("the failure", || folder.read("state.err").contains("what is known of the crawler Tea stays"));
        assert_eq!(["192.0.2.15", "192.0.2.16"].map(|address| goes_by(&gate, address, &[])), [true, false]);
    }
    owner.publish("/list.json", "192.0.2.16\n");
    let gate = start_gate(&folder, &crawler);
    until("the new list", || goes_by(&gate, "192.0.2.16", &[]) && !goes_by(&gate, "192.0.2.15", &[]));

    folder.write("bad.toml", "logs = ['a']\n[[crawler]]\nname = 'Tea'\nkeys = 'http://example.org'");
    assert_has(&folder.refused("botbuster check-config bad.toml"), "is no https URL");
}

#[test]
fn a_listed_address_keeps_no_ban_of_the_detector() {
    let (folder, owner) = (Folder::with_flood(), Owner::start());
    let bots = Vec::from_iter(lines(&folder.read("flood.log.bots")));
    owner.publish("/list.txt", &bots[..3].join("\n"));
    folder.write("c.toml", format!("[[crawler]]\nname = 'Tea'\naddresses = '{}/list.txt'", owner.url));
    let _watch = folder.watch("flood.log --from-start -c c.toml");
    until("all but the crawler", || folder.bans() == bots[3..].iter().cloned().collect());
}
