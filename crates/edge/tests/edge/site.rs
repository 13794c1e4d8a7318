//! A proxy between pipes in memory. The test plays the clients and the application.

use std::sync::Arc;
use std::time::Duration;

use botbuster_edge::admission::Governors;
use botbuster_edge::cache::Cache;
use botbuster_edge::gate::{Gate, Settings};
use botbuster_edge::upstream::{self, Upstream};
use botbuster_edge::{Proxy, ProxySettings, Recorder, listen};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::timeout;

pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
pub const FRONT_SERVER: &str = "127.0.0.1";
pub const STRANGER: &str = "192.0.2.1";

/// The client and the status of each request that has ended.
#[derive(Default)]
pub struct Records(pub Mutex<Vec<(String, u16)>>);

impl Recorder for Records {
    fn record(&self, request: &botbuster_logs::Request<'_>, _: bool) {
        self.0.lock().push((botbuster_access::client(request.client, 128).to_string(), request.status));
    }
}

pub struct Site {
    pub cache: Arc<Cache>,
    pub gate: Arc<Gate>,
    pub records: Arc<Records>,
    pub proxy: Arc<Proxy>,
    pub connections: UnboundedReceiver<DuplexStream>,
}

impl Site {
    /// With no governor.
    pub fn start() -> Self {
        Self::start_with(None)
    }

    pub fn start_with(governors: Option<&Governors>) -> Self {
        let cache = Arc::new(Cache::default());
        let (records, (sender, connections)) = (Arc::new(Records::default()), unbounded_channel());
        let gate = Arc::new(Gate::new(Settings::default()).unwrap());
        let proxy = Arc::new(Proxy::new(gate.clone(), cache.clone(), records.clone()));
        let sites = vec![upstream::Site { hosts: Vec::new(), upstreams: vec![Upstream::InMemory(sender)] }];
        proxy.apply(ProxySettings { sites, ..ProxySettings::default() }, governors);
        Self { cache, gate, records, proxy, connections }
    }

    /// A new connection from `peer`, on which `text` has been sent.
    pub async fn send(&self, peer: &str, text: &str) -> Pipe {
        let (theirs, ours) = tokio::io::duplex(1 << 20);
        listen::serve_one(ours, (peer.parse::<std::net::IpAddr>().unwrap(), 1).into(), self.proxy.clone());
        let mut client = Pipe(theirs);
        client.send(text).await;
        client
    }

    /// The proxy's next new connection to the application.
    pub async fn accept(&mut self) -> Pipe {
        Pipe(timeout(Duration::from_secs(5), self.connections.recv()).await.expect("no new connection").unwrap())
    }
}

pub struct Pipe(DuplexStream);

impl Pipe {
    pub async fn send(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }

    /// All that comes until nothing else is left to happen. It ends with `EOF` if the other side has closed.
    pub async fn read(&mut self) -> String {
        let mut bytes = Vec::new();
        let is_closed = timeout(Duration::from_millis(1), self.0.read_to_end(&mut bytes)).await.is_ok();
        String::from_utf8(bytes).unwrap() + if is_closed { "EOF" } else { "" }
    }

    /// As the application: reads a request, sends `response`, and returns the request.
    pub async fn respond(&mut self, response: &str) -> String {
        let request = self.read().await;
        self.send(response).await;
        request
    }
}

pub fn get(target: &str, headers: &str) -> String {
    format!("GET {target} HTTP/1.1\r\nHost: a\r\n{headers}\r\n")
}
