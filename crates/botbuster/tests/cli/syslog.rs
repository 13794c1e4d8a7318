use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use crate::common::watch::{Watch, until, wait_for};
use crate::common::{Folder, json_lines};

const LINE: &str = r#"198.18.0.1 - - [01/Jan/2026:00:00:00 +0000] "GET / HTTP/1.1" 200 5 "-" "a""#;
/// As HAProxy 2.6 sends it with `format raw`.
const RAW: &str =
    r#":60188 [23/Dec/2026:15:11:37.889] web web/<NOSRV> 0/-1/-1/-1/0 200 49 - - LR-- 1/1/0/0/0 0/0 "GET /a HTTP/1.1""#;

fn listening() -> (Folder, Watch, String) {
    let folder = Folder::new();
    folder.write("c.toml", "[syslog]\nudp = '0'\ntcp = '0'");
    let watch = folder.watch("-c c.toml");
    let address = || Some(folder.read("state.err").split_once("on TCP ")?.1.split_once('\n')?.0.to_string());
    let address = wait_for("syslog", address);
    (folder, watch, address)
}

/// Returns once `watch` is done with the connection. It may hang up early.
fn send(address: &str, bytes: &[u8]) {
    let mut stream = TcpStream::connect(address).unwrap();
    _ = stream.write_all(bytes).and_then(|()| stream.shutdown(Shutdown::Write));
    _ = stream.read(&mut [0]);
}

#[track_caller]
fn assert_read(watch: &Watch, lines: u64) {
    until("the lines", || watch.get("/api/v1/status")["lines"].as_u64() >= Some(lines));
    let status = watch.get("/api/v1/status");
    assert_eq!([&status["lines"], &status["unread_lines"]], [lines, 0]);
}

#[test]
fn haproxys_raw_lines_are_read_over_tcp() {
    let (_folder, watch, address) = listening();
    for client in ["198.18.0.1", "2001:db8::1", "::ffff:198.18.0.2", "fd00::1"] {
        send(&address, format!("{client}{RAW}\n{client}{RAW}\n").as_bytes());
    }
    let line = format!("198.18.0.3{RAW}\n");
    send(&address, format!("{} {line}", line.len()).as_bytes());
    assert_read(&watch, 9);
}

#[test]
fn nothing_that_a_browser_sends_is_read() {
    let (_folder, watch, address) = listening();
    let long = format!("POST /{} HTTP/1.1\r\n\r\n", "a".repeat(100_000));
    let openings: [&[u8]; 6] = [
        b"POST / HTTP/1.1\r\nHost: a\r\n\r\n",
        b"OPTIONS / HTTP/1.1\r\n\r\n",
        long.as_bytes(),
        b"\x16\x03\x01\x02\x00\x01 a session ticket\n",
        b"\x00\x03\x00\x50\x21\x12\xa4\x42 a TURN user\n",
        b"A\n",
    ];
    for opening in openings {
        send(&address, &[opening, format!("{LINE}\n<190>{LINE}\n").as_bytes()].concat());
    }
    send(&address, format!("{LINE}\n").as_bytes());
    assert_read(&watch, 1);
}

#[test]
fn a_byte_order_mark_may_precede_the_message() {
    let folder = Folder::new();
    for header in ["<190>1 2026-01-01T00:00:00Z web nginx 7 - - ", "Jan  1 00:00:00 web nginx: "] {
        folder.write("a.log", format!("{header}\u{feff}{LINE}\n"));
        assert_eq!(json_lines(&folder.ok("botbuster parse a.log"))[0]["client"], "198.18.0.1");
    }
}

#[test]
fn a_capped_udp_buffer_is_warned_of() {
    let (folder, ..) = listening();
    let cap: u64 = folder.read("/proc/sys/net/core/rmem_max").trim().parse().unwrap();
    assert_eq!(folder.read("state.err").contains("sysctl -w net.core.rmem_max=33554432"), cap < 32 << 20);
}
