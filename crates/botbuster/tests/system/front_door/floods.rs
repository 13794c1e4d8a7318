//! Floods of what HTTPS and HTTP/2 add. Each is bounded, and reaches only this test's own network.

use std::io::Write;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::client::{
    CONTINUATION, HEADERS, RST_STREAM, Script, WHOLE, address, frame, header, headers_of_get, next_frame,
};
use super::{curl, machine, metric, start};
use crate::common::application::Application;
use crate::common::assert_has;
use crate::common::client::PAGE;
use crate::common::watch::{Watch, until};
use crate::forge::keep_viewing;
use crate::in_isolation;

const FLOOD: Duration = Duration::from_secs(6);
/// As docs/benchmarks.md states it.
const MEMORY_CAP_MIB: u64 = 400;
const CANCEL: [u8; 4] = [0, 0, 0, 8];
/// `SETTINGS_INITIAL_WINDOW_SIZE`, with which a client takes no byte of any response.
const NO_WINDOW: [u8; 6] = [0, 4, 0, 0, 0, 0];

/// Calls `attack` with one number after another, while visitors come. It may leave something open.
fn serves_visitors_through<T>(proxy: &Watch, visitor: &Script, most: u32, attack: impl Fn(u32) -> T) {
    let visitor = visitor.clone();
    let visits = keep_viewing(5.0, FLOOD, move |number| {
        visitor.get(number % 5, "/work/5", PAGE).is_ok_and(|status| status == 200)
    });
    let began = Instant::now();
    let _open = Vec::from_iter((0..most).take_while(|_| began.elapsed() < FLOOD).map(|number| attack(1000 + number)));
    assert_eq!(visits.join().unwrap(), 1.0);
    let status = std::fs::read_to_string(format!("/proc/{}/status", proxy.process.0.id())).unwrap();
    let peak_kib: u64 = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    eprintln!("at most {} MiB", peak_kib >> 10);
    assert!(peak_kib >> 10 <= MEMORY_CAP_MIB, "{peak_kib} KiB");
}

fn closed_for(proxy: &Watch, why: &str) -> u64 {
    metric(proxy, &format!(r#"connections_closed_total{{why="{why}"}}"#)).unwrap_or(0)
}

#[test]
fn visitors_are_served_through_floods_of_resets_headers_and_handshakes() {
    in_isolation(|| {
        let (folder, _application) = (machine(), Application::start(3000, 2));
        folder.ok("prlimit --pid $PPID --nofile=$(ulimit -Hn)");
        let (proxy, script, visitor) =
            (start(&folder, ""), Script::new(&folder, "h2"), Script::new(&folder, "http/1.1"));

        let reset = |id| [frame(HEADERS, WHOLE, id, &headers_of_get("/x")), frame(RST_STREAM, 0, id, &CANCEL)].concat();
        let resets = Vec::from_iter((0..2000).flat_map(|number| reset(2 * number + 1)));
        serves_visitors_through(&proxy, &visitor, 3000, |number| {
            _ = script.open_http2(number % 50 + 1000, &[]).and_then(|mut stream| {
                stream.write_all(&resets)?;
                next_frame(&mut stream, CONTINUATION)
            });
        });

        let filler = header("x", &"y".repeat(120)).repeat(100);
        let unfinished =
            [frame(HEADERS, 0, 1, &headers_of_get("/")), frame(CONTINUATION, 0, 1, &filler).repeat(2)].concat();
        let endless = frame(CONTINUATION, 0, 1, &filler).repeat(20);
        serves_visitors_through(&proxy, &visitor, 4000, |number| {
            let mut stream = script.open_http2(number, &[]).ok()?;
            stream.write_all(&unfinished).ok()?;
            // Every tenth goes on and on, and is cut off.
            if number % 10 == 0 {
                assert!(stream.write_all(&endless).and_then(|()| next_frame(&mut stream, HEADERS + 1)).is_err());
            }
            Some(stream)
        });
        assert!(closed_for(&proxy, "room") > 0, "unfinished headers were kept without end");

        let unfinished_hello = [&[22, 3, 1, 0x3f, 0, 1, 0, 0x3f, 0][..], &[0; 12_000]].concat();
        serves_visitors_through(&proxy, &visitor, 4000, |number| {
            let mut socket = TcpStream::connect((address(number), 443)).ok()?;
            socket.write_all(&unfinished_hello).ok().map(|()| socket)
        });
        let before = closed_for(&proxy, "flood");
        serves_visitors_through(&proxy, &visitor, 20_000, |_| drop(script.connect(1000)));
        until("refused handshakes", || closed_for(&proxy, "flood") > before);
    });
}

#[test]
fn a_stream_counts_while_the_application_works_on_it_and_while_its_client_takes_nothing() {
    in_isolation(|| {
        let (folder, application) = (machine(), Application::start(3000, 2));
        let (proxy, script) = (start(&folder, "--trusted-proxy 198.18.0.2"), Script::new(&folder, "h2"));
        let open = || metric(&proxy, "connections ").unwrap_or(0);
        let mut stream = script.open_http2(0, &NO_WINDOW).unwrap();
        stream.write_all(&frame(HEADERS, WHOLE, 1, &headers_of_get("/work/4000"))).unwrap();
        until("the request", || application.saw("/work") == 1 && open() == 2);
        stream.write_all(&frame(RST_STREAM, 0, 1, &CANCEL)).unwrap();
        std::thread::sleep(Duration::from_millis(500));
        assert_eq!(open(), 2);
        until("the application's end", || open() == 1);

        stream.write_all(&frame(HEADERS, WHOLE, 3, &headers_of_get("/quick"))).unwrap();
        next_frame(&mut stream, HEADERS).unwrap();
        std::thread::sleep(Duration::from_millis(500));
        assert_eq!(open(), 2);

        let pings = frame(6, 0, 0, &[0; 8]).repeat(500);
        assert!(stream.write_all(&pings).and_then(|()| next_frame(&mut stream, CONTINUATION)).is_err());
        until("its end", || open() == 0 && closed_for(&proxy, "flood") == 1);
        let mut of_a_cdn = script.open_http2(1, &[]).unwrap();
        of_a_cdn.write_all(&[pings, frame(HEADERS, WHOLE, 1, &headers_of_get("/"))].concat()).unwrap();
        next_frame(&mut of_a_cdn, HEADERS).unwrap();
    });
}

#[test]
fn a_banned_script_gets_few_handshakes_and_a_person_at_its_address_reads_the_page() {
    in_isolation(|| {
        let (folder, _application) = (machine(), Application::start(3000, 2));
        let (proxy, script) = (start(&folder, ""), Script::new(&folder, "http/1.1"));
        folder.ok(&format!("botbuster bans --state state add {}", address(0)));
        until("the ban", || script.get(0, "/", "").is_ok_and(|status| status == 403));
        assert!((0..200).filter(|_| script.get(0, "/", "").is_ok()).count() < 20);
        until("the metric", || closed_for(&proxy, "ban") > 180);
        let pages =
            folder.ok(&format!("{} -w ' %{{num_connects}}.' https://site.test/a https://site.test/b", curl("ca.pem")));
        assert_has(&pages, "This address is blocked");
        assert_eq!(pages.matches(" 1.").count(), 2, "one connection served both: {pages}");
    });
}
