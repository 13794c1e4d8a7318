//! The ways to be let in by NATS.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use nkeys::KeyPair;
use serde_json::json;

use super::*;
use crate::common::assert_has;
use crate::common::watch::http;
use crate::in_isolation;

#[track_caller]
fn assert_let_in(folder: &Folder, flags: &str, is_let_in: bool) {
    let doctor = format!("botbuster doctor a.log --state state --listen off {flags} 2>&1 | grep NATS");
    until(flags, || folder.run(&doctor).stdout.contains(if is_let_in { "ok    NATS" } else { "authorization" }));
}

#[test]
fn a_url_holds_a_token_or_an_escaped_password() {
    in_isolation(|| {
        let folder = Folder::new();
        let server = nats(&folder, "--auth 's3/cret'");
        folder.write("c.toml", "[fleet]\ntoken = 's3/cret'");
        assert_let_in(&folder, "--nats nats://s3%2Fcret@127.0.0.1", true);
        assert_let_in(&folder, &format!("{NATS} -c c.toml"), true);
        assert_let_in(&folder, "--nats nats://wrong@127.0.0.1", false);
        drop(server);
        let _server = nats(&folder, "--user 'a@b' --pass 'p:+,w'");
        assert_let_in(&folder, "--nats nats://127.0.0.1:4221,nats://a%40b:p%3A+%2Cw@127.0.0.1", true);
    });
}

/// A token in which `issuer` vouches for `subject`.
fn vouch(issuer: &KeyPair, subject: &KeyPair, kind: &str, mut claims: Value) -> String {
    (claims["type"], claims["version"]) = (kind.into(), 2.into());
    let body = json!({ "jti": kind, "iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "name": kind, "nats": claims });
    let signed = [json!({ "typ": "JWT", "alg": "ed25519-nkey" }), body]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[test]
fn a_credentials_file_is_used() {
    in_isolation(|| {
        let (folder, operator) = (Folder::new(), KeyPair::new_operator());
        let (system, account, stranger) = (KeyPair::new_account(), KeyPair::new_account(), KeyPair::new_account());
        let unlimited = json!({ "subs": -1, "data": -1, "payload": -1 });
        let limits = json!({ "limits": { "subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true,
            "mem_storage": -1, "disk_storage": -1, "streams": -1, "consumer": -1 } });
        let known = [(&system, json!({})), (&account, limits)]
            .map(|(key, claims)| format!("{}: {}", key.public_key(), vouch(&operator, key, "account", claims)));
        let (operator, system) = (vouch(&operator, &operator, "operator", json!({})), system.public_key());
        let preload = known.join("\n");
        folder.write(
            "nats.conf",
            format!(
                "operator: {operator}\nsystem_account: {system}\nresolver: MEMORY\nresolver_preload: {{\n{preload}\n}}"
            ),
        );
        let _server = nats(&folder, "-c nats.conf");
        for (issuer, is_let_in) in [(&account, true), (&stranger, false)] {
            let user = KeyPair::new_user();
            let part = |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
            let token = part("NATS USER JWT", vouch(issuer, &user, "user", unlimited.clone()));
            folder.write("a.creds", token + &part("USER NKEY SEED", user.seed().unwrap()));
            folder.write("c.toml", "[fleet]\ncredentials = 'a.creds'");
            assert_let_in(&folder, &format!("{NATS} -c c.toml"), is_let_in);
        }
    });
}

#[test]
fn tls_and_a_password_are_used_and_a_wrong_one_is_reported() {
    in_isolation(|| {
        let folder = Folder::new();
        folder.ok("new='openssl req -x509 -newkey rsa:2048 -nodes -days 1'; $new -subj /CN=ca -keyout ca.key -out ca.pem
            $new -subj /CN=node -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout a.key -out a.pem");
        let _nats =
            nats(&folder, "--user a --pass right --tlsverify --tlscacert ca.pem --tlscert a.pem --tlskey a.key");
        let [_one, other, wrong] =
            [("one", "right"), ("other", "right"), ("wrong", "wrong")].map(|(name, password)| {
                let tls = "url = 'tls://127.0.0.1'\nca = 'ca.pem'\ncert = 'a.pem'\nkey = 'a.key'";
                folder.write("c.toml", format!("[fleet]\n{tls}\nuser = 'a'\npassword = '{password}'"));
                folder.start("ship", name, "-c c.toml a.log --gate")
            });
        folder.ok("botbuster bans --state one add 2001:db8::7");
        until("the ban to cross", || folder.bans_in("other") == lines("2001:db8::/64"));
        let banned = [("x-forwarded-for", "2001:db8::7")];
        until("its gate to refuse", || http("GET", &format!("{}/gate", other.url), &banned, "").0 == 403);
        until("the refusal", || wrong.call("GET", "/health", "").1.contains("authorization"));
        assert_has(&folder.read("wrong.err"), "authorization");
    });
}
