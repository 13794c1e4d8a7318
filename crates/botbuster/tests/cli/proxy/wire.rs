//! The very bytes that each side gets, before an application that answers from a script.

use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::common::application::{header, read_body, read_head};
use crate::common::client::{Client, request};
use crate::common::watch::{Watch, until};
use crate::common::{Folder, assert_has, json_lines};

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

/// The test plays the application.
struct Wire {
    application: TcpListener,
    port: u16,
    _proxy: Watch,
    folder: Folder,
}

impl Wire {
    fn start() -> Self {
        let (folder, application) = (Folder::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        let to = application.local_addr().unwrap().port();
        let (_proxy, port) = folder.proxy(&format!("--to {to} --access-log access.log"));
        Self { application, port, _proxy, folder }
    }

    fn send(&self, text: &str) -> Client {
        let mut client = Client::connect(self.port);
        client.send(text);
        client
    }

    /// The proxy's next new connection, and the head of its request.
    fn accept(&self) -> (Client, String) {
        let mut connection = Client::over(self.application.accept().unwrap().0);
        let head = connection.head();
        (connection, head)
    }

    /// All that a client gets for `request`, if the application sends `answer` and closes. `Date` is left out.
    fn relay(&self, request: &str, answer: &str) -> String {
        let mut client = self.send(request);
        self.accept().0.send(answer);
        let all = rest(&mut client.0);
        assert!(all.contains("\r\nDate: "), "{all}");
        all.split_inclusive("\r\n").filter(|line| !line.starts_with("Date: ")).collect()
    }
}

fn rest(stream: &mut BufReader<TcpStream>) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

fn closing(method: &str, headers: &str) -> String {
    format!("{method} / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n{headers}\r\n")
}

#[test]
fn each_answer_is_framed_as_its_client_can_read_it() {
    let (wire, get) = (Wire::start(), &closing("GET", ""));
    let chunks = format!("{CHUNKED}2;x=y\r\nab\r\n0\r\nSum: 1\r\n\r\n");
    let declared = chunks.replace("OK\r\n", "OK\r\nTrailer: Sum\r\n");
    let passed_on = "HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n";
    assert_eq!(wire.relay(get, &chunks), format!("{passed_on}\r\n"));
    assert_has(&wire.relay(&closing("GET", "TE: trailers\r\n"), &declared), "ab\r\n0\r\nSum: 1\r\n\r\n");
    assert_eq!(wire.relay(get, "HTTP/1.0 200 OK\r\n\r\nab"), format!("{passed_on}\r\n"));
    let old = "GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n";
    assert_eq!(wire.relay(old, &chunks), "HTTP/1.0 200 OK\r\nConnection: close\r\n\r\nab");

    let empty = "Content-Length: 0\r\n\r\n";
    let hints = "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n";
    let cookies = "HTTP/1.1 200 Fine\r\nset-cookie: a\r\nSet-Cookie: b\r\n";
    assert_eq!(wire.relay(get, &format!("{hints}{cookies}{empty}")), format!("{cookies}Connection: close\r\n{empty}"));
    for status in ["304 Same", "204 None"] {
        let answer = format!("HTTP/1.1 {status}\r\nContent-Length: 2\r\n\r\nno");
        assert_eq!(wire.relay(get, &answer), format!("HTTP/1.1 {status}\r\nConnection: close\r\n\r\n"));
    }
    assert!(wire.relay(&closing("HEAD", ""), OK).ends_with("Content-Length: 2\r\nConnection: close\r\n\r\n"));
}

#[test]
fn a_broken_answer_never_passes_for_a_whole_one() {
    let (wire, get) = (Wire::start(), &request("192.0.2.1", "/", ""));
    assert!(wire.relay(get, "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nab").ends_with("Length: 5\r\n\r\nab"));
    assert!(wire.relay(get, &format!("{CHUNKED}2\r\nab\r\nxyz\r\n")).ends_with("\r\n\r\n2\r\nab\r\n"));
    let two_lengths = "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab";
    for answer in ["", "SSH-2.0\r\n", "HTTP/1.1 200 OK\r\n", &CHUNKED.replace("chunked", "gzip, chunked"), two_lengths]
    {
        assert_has(&wire.relay(&closing("GET", ""), answer), "HTTP/1.1 502 ");
    }
}

#[test]
fn bytes_after_an_answer_reach_no_later_request() {
    let wire = Wire::start();
    let mut client = wire.send(&(request("192.0.2.1", "/1", "") + &request("192.0.2.2", "/2", "")));
    let (mut first, _) = wire.accept();
    first.send(format!("{OK}HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nsecret"));
    let (mut second, head) = wire.accept();
    second.send(OK);
    assert_has(&head, "GET /2 ");
    assert_eq!([client.answer().body, client.answer().body], ["ok", "ok"]);
}

#[test]
fn an_old_client_keeps_its_connection_if_it_asks_to() {
    let (wire, old) = (Wire::start(), "GET /a#b HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n");
    let mut client = wire.send(old);
    for _ in 0..2 {
        let (mut application, head) = wire.accept();
        application.send("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
        assert!(head.starts_with("GET /a HTTP/1.1\r\n") && header(&head, "host") == Some("localhost"), "{head}");
        assert_eq!(header(&client.answer().head, "connection"), Some("keep-alive"));
        client.send(old);
    }
}

#[test]
fn a_body_goes_on_after_its_answer_has_begun() {
    let wire = Wire::start();
    let mut client = wire.send("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n");
    let (mut application, head) = wire.accept();
    application.send(CHUNKED);
    let answer = client.head();
    client.send("1\r\nb\r\n0\r\nX-Real-IP: 192.0.2.66\r\n\r\n");
    assert_eq!(read_body(&head, &mut application.0).unwrap(), b"ab");
    application.send("2\r\nok\r\n0\r\n\r\n");
    assert_eq!(read_body(&answer, &mut client.0).unwrap(), b"ok");
}

#[test]
fn the_rest_of_a_refused_body_is_no_request_and_costs_no_answer() {
    let (wire, body) = (Wire::start(), request("192.0.2.1", "/smuggled", "").repeat(100_000));
    let mut client = wire.send(&format!("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n", body.len()));
    wire.accept().0.send("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n");
    assert_has(&read_head(&mut client.0).unwrap(), "413 Too Large");
    client.0.get_mut().write_all(body.as_bytes()).unwrap();
    assert_eq!(rest(&mut client.0), "");
    let _next = wire.send(&request("192.0.2.1", "/next", ""));
    assert_has(&wire.accept().1, "GET /next ");
}

#[test]
fn what_is_no_request_is_refused_at_once_with_the_cause() {
    let wire = Wire::start();
    let start = "GET / HTTP/1.1\r\nHost: a\r\n";
    for (sent, cause) in [
        ("\x16\x03\x01\x02\x00\x01".into(), " 400 "),
        ("GET / HTTP/3.0\r\n\r\n".into(), " 400 "),
        ("GET a HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n".into(), "must be a path"),
        (format!("{start}Cookie: {}", "a".repeat(70_000)), " 431 "),
        (format!("{start}{}\r\n", "A: b\r\n".repeat(160)), " 431 "),
        (format!("{start}Content-Length: 1\r\nContent-Length: 2\r\n\r\n"), " 400 "),
        (format!("{start}Transfer-Encoding: chunked\r\n\r\n1\na\r\n0\r\n\r\n"), "body is broken"),
    ] {
        let sent: String = sent;
        assert_has(&rest(&mut wire.send(&sent).0), cause);
    }
}

#[test]
fn the_answer_for_a_client_that_has_left_is_awaited_and_timed() {
    let wire = Wire::start();
    let client = wire.send(&request("192.0.2.1", "/left", ""));
    let (mut application, _) = wire.accept();
    drop(client);
    std::thread::sleep(std::time::Duration::from_millis(500));
    application.send(OK);
    until("the line", || wire.folder.run("cat access.log").stdout.contains("/left"));
    let line = json_lines(&wire.folder.ok("botbuster parse access.log")).remove(0);
    assert!(line["status"] == 499 && line["response_time"].as_f64() >= Some(0.5), "{line}");
}
