//! A governed proxy before a modelled application with two workers, and the clients that visit it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use botbuster_core::governor::Tuning;
use botbuster_edge::admission::Governors;
use botbuster_edge::cache::{Cache, Settings};
use botbuster_edge::{Proxy, listen};
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, DuplexStream};
use tokio::sync::Semaphore;
use tokio::time::sleep;

use crate::site::Site;

/// So the application makes 20 pages a second.
pub const PAGE_TIME: Duration = Duration::from_millis(100);
pub const BROWSER: &str = "Accept: text/html,*/*\r\nUpgrade-Insecure-Requests: 1\r\n";

pub fn header<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    let lines = message.split("\r\n").take_while(|line| !line.is_empty()).filter_map(|line| line.split_once(": "));
    lines.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

pub fn target(request: &str) -> &str {
    request.split(' ').nth(1).unwrap()
}

pub fn page(status: u16, headers: &str, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len())
}

pub fn is_hit(response: &str) -> bool {
    header(response, "cache-status").is_some() && header(response, "age").is_some()
}

pub struct Stage {
    pub cache: Arc<Cache>,
    /// The requests that the application has had.
    pub seen: Mutex<Vec<String>>,
    /// It answers 502, as a web server does whose PHP has stopped.
    pub is_down: AtomicBool,
    pub is_hung: AtomicBool,
    proxy: Arc<Proxy>,
    strangers: AtomicU32,
    workers: Semaphore,
    respond: Box<dyn Fn(&str) -> String + Send + Sync>,
}

impl Stage {
    pub async fn start(settings: Settings, respond: impl Fn(&str) -> String + Send + Sync + 'static) -> Arc<Self> {
        let governors = Governors::new(Tuning::default(), tokio::runtime::Handle::current());
        let Site { cache, proxy, mut connections, .. } = Site::start_with(Some(&governors));
        cache.configure(settings);
        let (seen, is_down, is_hung, strangers) = Default::default();
        let stage = Arc::new(Self {
            cache,
            seen,
            is_down,
            is_hung,
            proxy,
            strangers,
            workers: Semaphore::new(2),
            respond: Box::new(respond),
        });
        let application = stage.clone();
        tokio::spawn(async move {
            while let Some(stream) = connections.recv().await {
                tokio::spawn(application.clone().serve(BufReader::new(stream)));
            }
        });
        // The governor learns what a page costs.
        for number in 0..20 {
            stage.stranger(&format!("/{number}"), "").await;
            sleep(3 * PAGE_TIME).await;
        }
        stage.seen.lock().clear();
        stage
    }

    async fn serve(self: Arc<Self>, mut stream: BufReader<DuplexStream>) -> Option<()> {
        loop {
            let mut request = String::new();
            while !request.ends_with("\r\n\r\n") {
                stream.read_line(&mut request).await.ok().filter(|&read| read > 0)?;
            }
            while self.is_hung.load(Relaxed) {
                sleep(PAGE_TIME).await;
            }
            let mut response = page(502, "", "down");
            if !self.is_down.load(Relaxed) {
                let _worker = self.workers.acquire().await;
                response = (self.respond)(&request);
                self.seen.lock().push(request);
                sleep(PAGE_TIME).await;
            }
            stream.write_all(response.as_bytes()).await.ok()?;
        }
    }

    /// The response to a request that a front server passes on for `client`.
    pub async fn ask(&self, client: &str, method: &str, target: &str, headers: &str) -> String {
        let (mut theirs, ours) = tokio::io::duplex(1 << 16);
        listen::serve_one(ours, ([127, 0, 0, 1], 1).into(), self.proxy.clone());
        let host = if header(headers, "host").is_some() { "" } else { "Host: site.test\r\n" };
        let request = format!(
            "{method} {target} HTTP/1.1\r\n{host}X-Forwarded-For: {client}\r\nConnection: close\r\n{headers}\r\n"
        );
        theirs.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        theirs.read_to_string(&mut response).await.unwrap();
        response
    }

    /// A GET from an address that has not come before.
    pub async fn stranger(&self, target: &str, headers: &str) -> String {
        self.ask(&format!("2001:db8:{:x}::1", self.strangers.fetch_add(1, Relaxed)), "GET", target, headers).await
    }

    /// Three clients ask for `target`, and the cache gets the time to copy it.
    pub async fn make_wanted(&self, target: &str, headers: &str) {
        for _ in 0..3 {
            self.stranger(target, headers).await;
        }
        sleep(Duration::from_secs(30)).await;
    }

    /// Strangers ask for `target(n)` at five times the application's capacity. Gives their responses.
    pub fn rush(self: &Arc<Self>, seconds: u32, target: fn(u32) -> String) -> tokio::task::JoinHandle<Vec<String>> {
        let stage = self.clone();
        tokio::spawn(async move {
            let mut readers = tokio::task::JoinSet::new();
            for number in 0..100 * seconds {
                let stage = stage.clone();
                readers.spawn(async move { stage.stranger(&target(number), BROWSER).await });
                sleep(Duration::from_millis(10)).await;
            }
            readers.join_all().await
        })
    }

    pub fn fetches(&self) -> Vec<String> {
        self.seen.lock().iter().filter(|request| request.contains("botbuster-cache")).cloned().collect()
    }
}
