//! A client's bytes go through the whole proxy. After two zero bytes comes what the application responds, if not plain 200s.
#![no_main]

use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use botbuster_access::{Action, Origin, Rule, target};
use botbuster_core::Trait;
use botbuster_edge::gate::{Gate, Settings};
use botbuster_edge::upstream::{Site, Upstream};
use botbuster_edge::{Proxy, ProxySettings, Recorder, listen};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, DuplexStream};
use tokio::runtime::{Builder, Runtime};
use tokio::time::{sleep, timeout};

/// Longer than any wait for a client's or an application's next step.
const PATIENCE: Duration = Duration::from_secs(3);

/// The method, the target and the host of each request.
#[derive(Default)]
struct Requests(Mutex<Vec<[Vec<u8>; 3]>>);

impl Recorder for Requests {
    fn record(&self, request: &botbuster_logs::Request<'_>, _: bool) {
        self.0.lock().unwrap().push([request.method, request.target, request.host].map(Vec::from));
    }
}

static JUDGED: LazyLock<Arc<Requests>> = LazyLock::new(Arc::default);
static READ: LazyLock<Requests> = LazyLock::new(Requests::default);
static RESPONSE: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().start_paused(true).build().unwrap());

static PROXY: LazyLock<Arc<Proxy>> = LazyLock::new(|| {
    let (gate, (sender, mut connections)) =
        (Gate::new(Settings::default()).unwrap(), tokio::sync::mpsc::unbounded_channel());
    let selector = [(Trait::Target, "^/admin".into())].into_iter().collect();
    let (name, when, budget, since, until) = Default::default();
    gate.set_rules(vec![Rule {
        id: 1,
        name,
        selector,
        conditions: Default::default(),
        action: Action::Deny,
        when,
        budget,
        since,
        until,
        origin: Origin::Config,
    }])
    .unwrap();
    let site = |hosts| Site { hosts, upstreams: vec![Upstream::InMemory(sender.clone())] };
    let proxy = Proxy::new(Arc::new(gate), Arc::default(), JUDGED.clone());
    proxy.apply(ProxySettings { sites: vec![site(vec!["b".into()]), site(Vec::new())], ..Default::default() }, None);
    tokio::spawn(async move {
        while let Some(stream) = connections.recv().await {
            tokio::spawn(timeout(PATIENCE, application(BufReader::new(stream))));
        }
    });
    Arc::new(proxy)
});

/// It takes nothing that two servers could read differently. It ends when the connection does.
async fn application(mut stream: BufReader<DuplexStream>) -> Option<()> {
    loop {
        let (mut head, mut headers) = (Vec::new(), [httparse::EMPTY_HEADER; 200]);
        while !head.ends_with(b"\r\n\r\n") {
            head.extend(line(&mut stream).await?);
        }
        let mut request = httparse::Request::new(&mut headers);
        assert_eq!(request.parse(&head), Ok(httparse::Status::Complete(head.len())));
        let values = |name: &str| {
            Vec::from_iter(request.headers.iter().filter(|it| it.name.eq_ignore_ascii_case(name)).map(|it| it.value))
        };
        let (sent, [host]) = (request.path.unwrap().as_bytes(), &values("host")[..]) else { panic!("not one host") };
        assert!(!target::normalized(sent).starts_with(b"/admin") && (sent.starts_with(b"/") || sent == b"*"));
        let host = target::bare_host(host);
        READ.0.lock().unwrap().push([request.method.unwrap().as_bytes(), sent, &host].map(Vec::from));
        match (&values("content-length")[..], &values("transfer-encoding")[..]) {
            ([], []) => {}
            ([length], []) => skip(&mut stream, number(length, 10)).await?,
            ([], [b"chunked"]) => loop {
                let size = number(line(&mut stream).await?.trim_ascii_end(), 16);
                skip(&mut stream, size).await?;
                assert_eq!(line(&mut stream).await?, b"\r\n");
                if size == 0 {
                    break;
                }
            },
            _ => panic!("more than one framing"),
        }
        let response = RESPONSE.lock().unwrap().clone();
        stream.write_all(&response).await.ok()?;
        // What follows an upgrade is no HTTP.
        if !values("upgrade").is_empty() {
            return None;
        }
    }
}

fn number(digits: &[u8], radix: u32) -> u64 {
    assert!(digits.iter().all(u8::is_ascii_hexdigit));
    u64::from_str_radix(str::from_utf8(digits).unwrap(), radix).unwrap()
}

async fn line(stream: &mut BufReader<DuplexStream>) -> Option<Vec<u8>> {
    let mut line = Vec::new();
    stream.read_until(b'\n', &mut line).await.ok()?;
    assert_eq!(line.ends_with(b"\n"), line.ends_with(b"\r\n"));
    line.ends_with(b"\n").then_some(line)
}

async fn skip(stream: &mut BufReader<DuplexStream>, bytes: u64) -> Option<()> {
    (tokio::io::copy(&mut stream.take(bytes), &mut tokio::io::sink()).await.ok()? == bytes).then_some(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (sent, response) = match bytes.windows(2).position(|pair| pair == [0, 0]) {
        Some(end) => (&bytes[..end], &bytes[end + 2..]),
        None => (bytes, &b"HTTP/1.1 204 No Content\r\n\r\n"[..]),
    };
    *RESPONSE.lock().unwrap() = response.into();
    RUNTIME.block_on(async {
        let (mut client, ours) = tokio::io::duplex(1 << 20);
        let peer = if bytes.len().is_multiple_of(2) { "127.0.0.1:1" } else { "192.0.2.1:1" };
        listen::serve_one(ours, peer.parse().unwrap(), PROXY.clone());
        let mut received = Vec::new();
        _ = client.write_all(sent).await;
        _ = timeout(PATIENCE, client.read_to_end(&mut received)).await;
        assert!(received.is_empty() || received.starts_with(b"HTTP/1."));
        drop(client);
        sleep(2 * PATIENCE).await;
    });
    let [judged, read] = [&**JUDGED, &*READ].map(|requests| std::mem::take(&mut *requests.0.lock().unwrap()));
    assert!(read.iter().all(|request| judged.contains(request)), "judged {judged:?}, and read {read:?}");
});
