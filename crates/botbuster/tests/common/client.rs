//! A client on a bare socket, and a bounded flood of them. They reach only loopback.

use std::io::{self, BufReader, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::application::{read_body, read_head};

/// The headers with which a browser opens a page.
pub const PAGE: &str = "Accept: text/html\r\nSec-Fetch-Dest: document\r\nSec-Fetch-Mode: navigate\r\n";
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Client(pub BufReader<TcpStream>);

pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Client {
    pub fn connect(port: u16) -> Self {
        Self::over(TcpStream::connect(("127.0.0.1", port)).unwrap())
    }

    pub fn over(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(text.as_ref()).unwrap();
        self
    }

    pub fn head(&mut self) -> String {
        read_head(&mut self.0).unwrap()
    }

    pub fn try_answer(&mut self) -> io::Result<Answer> {
        let head = read_head(&mut self.0)?;
        let body = String::from_utf8_lossy(&read_body(&head, &mut self.0)?).into();
        Ok(Answer { status: head[9..12].parse().unwrap(), head, body })
    }

    #[track_caller]
    pub fn answer(&mut self) -> Answer {
        self.try_answer().unwrap()
    }
}

/// A request that a proxy on loopback passes on for `address`. Each of `headers` ends its own line.
pub fn request(address: &str, target: &str, headers: &str) -> String {
    format!("GET {target} HTTP/1.1\r\nHost: site.test\r\nX-Forwarded-For: {address}\r\n{headers}\r\n")
}

#[track_caller]
pub fn get(port: u16, address: &str, target: &str, headers: &str) -> Answer {
    Client::connect(port).send(request(address, target, headers)).answer()
}

/// Addresses that each come once. It ends when it is dropped, and after two minutes at most.
pub struct Swarm {
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Swarm {
    pub fn start(
        port: u16,
        per_second: u32,
        headers: &'static str,
        target: impl Fn(u32) -> String + Send + 'static,
    ) -> Self {
        let (is_over, began) = (Arc::new(AtomicBool::new(false)), Instant::now());
        let must_end = is_over.clone();
        let thread = std::thread::spawn(move || {
            for number in (0..120 * per_second).take_while(|_| !must_end.load(Ordering::Relaxed)) {
                std::thread::sleep((Duration::from_secs(number.into()) / per_second).saturating_sub(began.elapsed()));
                let text = request(&format!("2001:db8:f:{number:x}::1"), &target(number), headers);
                std::thread::spawn(move || {
                    TcpStream::connect(("127.0.0.1", port))
                        .and_then(|stream| Client::over(stream).send(text).try_answer())
                });
            }
        });
        Self { is_over, thread: Some(thread) }
    }
}

impl Drop for Swarm {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

/// Logs in to the tests' application, and gives the header with its session.
pub fn log_in(port: u16, address: &str) -> String {
    let answer = Client::connect(port).send(request(address, "/login", "").replace("GET", "POST")).answer();
    format!("Cookie: {}\r\n", super::application::header(&answer.head, "set-cookie").unwrap())
}
