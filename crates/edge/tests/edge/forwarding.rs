use std::time::Duration;

use tokio::time::sleep;

use crate::site::{FRONT_SERVER, OK, STRANGER, Site, get};

const POST: &str = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx";

#[tokio::test(start_paused = true)]
async fn a_connection_that_signs_in_serves_nobody_else() {
    for scheme in ["NTLM", "negotiate"] {
        let mut site = Site::start();
        let step =
            |client: &str, step| get("/", &format!("X-Forwarded-For: {client}\r\nAuthorization: {scheme} {step}\r\n"));
        let mut front = site.send(FRONT_SERVER, &step("192.0.2.1", 1)).await;
        let mut signing_in = site.accept().await;
        signing_in.respond("HTTP/1.1 401 No\r\nContent-Length: 0\r\n\r\n").await;
        assert!(front.read().await.contains(" 401 "));

        // The front server sends another client over the same connection.
        front.send(&step("192.0.2.2", 3)).await;
        assert!(site.accept().await.respond(OK).await.contains("192.0.2.2"));
        front.read().await;

        front.send(&step("192.0.2.1", 3)).await;
        assert!(signing_in.respond(OK).await.contains("192.0.2.1"));
        assert!(front.read().await.ends_with("ok"));
        assert_eq!(signing_in.read().await, "EOF");
    }
}

#[tokio::test(start_paused = true)]
async fn a_form_never_goes_over_a_connection_that_may_be_closing() {
    let mut site = Site::start();
    let mut client = site.send(STRANGER, &get("/", "")).await;
    // This application never says that it closes, and does so a moment after each response.
    let mut closing = site.accept().await;
    closing.respond(OK).await;
    for _ in 0..40 {
        assert!(client.read().await.starts_with("HTTP/1.1 200"));
        client.send(POST).await;
        let mut next = site.accept().await;
        assert_eq!(closing.read().await.replace("EOF", ""), "");
        assert!(next.respond(OK).await.ends_with("\r\n\r\nx"));
        closing = next;
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_strangers_scheme_is_named_and_only_a_stranger_removes_headers() {
    let mut site = Site::start();
    for (peer, is_trusted) in [(FRONT_SERVER, true), (STRANGER, false)] {
        let _client =
            site.send(peer, &get("/", "Connection: close, X-Tenant\r\nX-TENANT: a\r\nX-Forwarded-Ssl: on\r\n")).await;
        let seen = site.accept().await.read().await;
        let has = ["X-TENANT: a", "X-Forwarded-Ssl: on", "X-Forwarded-Proto: http"].map(|header| seen.contains(header));
        assert_eq!(has, [is_trusted, is_trusted, !is_trusted], "{seen}");
    }
}

#[tokio::test(start_paused = true)]
async fn any_upgrade_but_to_http_is_a_tunnel_after_the_101() {
    let mut site = Site::start();
    let upgrade = |protocol| format!("Connection: upgrade\r\nUpgrade: {protocol}\r\n");
    let post = format!("POST /ts2021 HTTP/1.1\r\nHost: a\r\n{}\r\n", upgrade("tailscale-control-protocol"));
    for (agreed, is_tunnel) in [("tailscale-control-protocol", true), ("h2c", false)] {
        let mut client = site.send(STRANGER, &post).await;
        let mut application = site.accept().await;
        let seen = application.respond(&format!("HTTP/1.1 101 Go\r\n{}\r\nhello", upgrade(agreed))).await;
        assert!(seen.contains("Upgrade: tailscale-control-protocol"), "{seen}");
        assert_eq!(client.read().await.ends_with("\r\n\r\nhello"), is_tunnel);
        sleep(Duration::from_secs(if is_tunnel { 1000 } else { 0 })).await;
        client.send("bytes").await;
        assert_eq!(application.read().await, if is_tunnel { "bytes" } else { "EOF" });
    }
}

#[tokio::test(start_paused = true)]
async fn a_header_that_is_not_valid_costs_no_response() {
    let mut site = Site::start();
    let mut client = site.send(STRANGER, &get("/", "")).await;
    site.accept().await.respond(&OK.replace("OK\r\n", "OK\r\nX-Time(ms): 5\r\nA : b\r\n")).await;
    let response = client.read().await;
    assert!(response.starts_with("HTTP/1.1 200 OK\r\nA: b\r\n") && response.ends_with("ok"), "{response}");
}

#[tokio::test(start_paused = true)]
async fn silence_times_out_before_a_response_and_within_one_but_not_in_an_event_stream() {
    let start =
        |kind| format!("HTTP/1.1 200 OK\r\nContent-Type: {kind}\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n");
    for (sent, then) in [(String::new(), "HTTP/1.1 504"), (start("text/html"), "EOF"), (start("text/event-stream"), "")]
    {
        let mut site = Site::start();
        let (mut client, mut application) = (site.send(STRANGER, &get("/", "")).await, site.accept().await);
        application.respond(&sent).await;
        sleep(Duration::from_secs(299)).await;
        assert!(!client.read().await.contains("EOF"));
        sleep(Duration::from_secs(2)).await;
        let rest = client.read().await;
        assert!(rest.starts_with(then) && rest.is_empty() == then.is_empty(), "{rest}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_client_is_closed_after_its_time() {
    for (sent, seconds) in [("GET / HT", 15), ("GET / HTTP/1.1\r\n\r\n", 65)] {
        let mut client = Site::start().send(STRANGER, sent).await;
        sleep(Duration::from_secs(seconds - 1)).await;
        assert!(!client.read().await.contains("EOF"));
        sleep(Duration::from_secs(3)).await;
        assert_eq!(client.read().await, "EOF");
    }
}

#[tokio::test(start_paused = true)]
async fn the_work_for_a_client_that_has_left_is_followed_for_a_minute() {
    let mut site = Site::start();
    let client = site.send(FRONT_SERVER, &get("/", "X-Forwarded-For: 203.0.113.9, unix:\r\n")).await;
    let mut application = site.accept().await;
    drop(client);
    sleep(Duration::from_secs(59)).await;
    assert!(!application.read().await.contains("EOF") && site.records.0.lock().is_empty());
    sleep(Duration::from_secs(2)).await;
    assert_eq!(*site.records.0.lock(), [("203.0.113.9".into(), 499)]);
}
