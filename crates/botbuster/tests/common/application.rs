//! An application with few workers, written on bare sockets so that it shows exactly what it was sent.
//!
//! It answers most targets with the request's head and body. These do more:
//! `/work/MS` and `/search/MS` hold a worker, `/events` and `/socket` stream, `/big` is 64 MiB, `/full` refuses a
//! body, `/part` is a range, `/moved` redirects, `/login` gives a session, and after `/last` it hangs up on the connection's next request.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

#[derive(Default)]
pub struct Application {
    /// The head of each request so far.
    heads: Mutex<Vec<String>>,
    /// Workers take requests in turn: how many have come, and how many are done.
    turns: Mutex<(u64, u64)>,
    most_waiting: AtomicU64,
    freed: Condvar,
    workers: u64,
    pub port: u16,
}

impl Application {
    /// With `port` 0 it chooses one.
    pub fn start(port: u16, workers: u64) -> Arc<Self> {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let application = Arc::new(Self { workers, port: listener.local_addr().unwrap().port(), ..Self::default() });
        application.serve(move || listener.accept().and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream)))
    }

    pub fn start_on_socket(path: &Path) -> Arc<Self> {
        let listener = UnixListener::bind(path).unwrap();
        Arc::new(Self { workers: 1, ..Self::default() }).serve(move || listener.accept().map(|(stream, _)| stream))
    }

    fn serve<S: Read + Write + Send + 'static>(
        self: Arc<Self>,
        accept: impl Fn() -> io::Result<S> + Send + 'static,
    ) -> Arc<Self> {
        let application = self.clone();
        std::thread::spawn(move || {
            while let Ok(stream) = accept() {
                let application = application.clone();
                std::thread::spawn(move || application.converse(BufReader::new(stream)));
            }
        });
        self
    }

    /// How many requests have had `text` in their head.
    pub fn saw(&self, text: &str) -> usize {
        self.heads.lock().unwrap().iter().filter(|head| head.contains(text)).count()
    }

    /// The most requests that have wanted a worker at once.
    pub fn most_waiting(&self) -> u64 {
        self.most_waiting.load(Ordering::Relaxed)
    }

    fn converse(&self, mut stream: BufReader<impl Read + Write>) -> io::Result<()> {
        let mut is_last = false;
        loop {
            let head = read_head(&mut stream)?;
            self.heads.lock().unwrap().push(head.clone());
            let target = head.split(' ').nth(1).unwrap_or_default();
            if std::mem::replace(&mut is_last, target == "/last") {
                return Ok(());
            }
            let out = stream.get_mut();
            match target {
                "/full" => return out.write_all(b"HTTP/1.1 413 Full\r\nContent-Length: 0\r\n\r\n"),
                "/part" => {
                    out.write_all(b"HTTP/1.1 206 Part\r\nContent-Range: bytes 2-3/9\r\nContent-Length: 2\r\n\r\n23")?
                }
                "/moved" | "/v1/moved" => {
                    let host = header(&head, "host").unwrap_or_default();
                    let to = target.replace("moved", "login");
                    out.write_all(
                        format!("HTTP/1.1 302 Go\r\nLocation: http://{host}{to}\r\nContent-Length: 0\r\n\r\n")
                            .as_bytes(),
                    )?
                }
                "/login" => {
                    let session = format!("Set-Cookie: session={:020}", self.saw("/login"));
                    write!(out, "HTTP/1.1 303 Go\r\nLocation: /\r\n{session}\r\nContent-Length: 0\r\n\r\n")?
                }
                "/events" => {
                    out.write_all(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\ndata: first\n\n")?;
                    return io::copy(&mut stream, &mut io::sink()).map(drop);
                }
                "/socket" => {
                    // The answer to the sample key of RFC 6455.
                    let accept = "Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=";
                    out.write_all(
                        format!("HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: websocket\r\n{accept}\r\n\r\n")
                            .as_bytes(),
                    )?;
                    let mut line = String::new();
                    while stream.read_line(&mut line)? > 0 {
                        stream.get_mut().write_all(std::mem::take(&mut line).as_bytes())?;
                    }
                }
                "/big" => {
                    write!(out, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", 64 << 20)?;
                    io::copy(&mut io::repeat(b'x').take(64 << 20), out)?;
                }
                _ => self.echo(&head, target, &mut stream)?,
            }
        }
    }

    fn echo(&self, head: &str, target: &str, stream: &mut BufReader<impl Read + Write>) -> io::Result<()> {
        if header(head, "expect").is_some() {
            stream.get_mut().write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        let body = read_body(head, stream)?;
        let mut segments = target.split(['/', '?']).skip(1);
        if let (Some("work" | "search"), Some(Ok(milliseconds))) = (segments.next(), segments.next().map(str::parse)) {
            self.work(Duration::from_millis(milliseconds));
        }
        let text = format!("The app got {head}{} bytes: {:.100}", body.len(), String::from_utf8_lossy(&body));
        let fields = "Content-Type: text/plain\r\nConnection: X-Private\r\nX-Private: 1\r\nKeep-Alive: timeout=5";
        let private = if target.ends_with("?private") { "Cache-Control: private\r\n" } else { "" };
        let sent = if head.starts_with("HEAD") { "" } else { &text };
        stream.get_mut().write_all(
            format!("HTTP/1.1 200 OK\r\n{private}{fields}\r\nContent-Length: {}\r\n\r\n{sent}", text.len()).as_bytes(),
        )
    }

    fn work(&self, time: Duration) {
        let mut turns = self.turns.lock().unwrap();
        let turn = turns.0;
        turns.0 += 1;
        self.most_waiting.fetch_max(turn - turns.1, Ordering::Relaxed);
        drop(self.freed.wait_while(turns, |(_, done)| turn >= *done + self.workers));
        std::thread::sleep(time);
        self.turns.lock().unwrap().1 += 1;
        self.freed.notify_all();
    }
}

pub fn read_head(stream: &mut impl BufRead) -> io::Result<String> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        if stream.read_until(b'\n', &mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(String::from_utf8_lossy(&head).into())
}

pub fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = head.lines().filter_map(|line| line.split_once(": "));
    fields.find(|(field, _)| field.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

pub fn read_body(head: &str, stream: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut body = vec![0; header(head, "content-length").map_or(0, |length| length.parse().unwrap())];
    stream.read_exact(&mut body)?;
    while header(head, "transfer-encoding").is_some() {
        let mut line = String::new();
        stream.read_line(&mut line)?;
        let mut chunk = vec![0; usize::from_str_radix(line.trim(), 16).map_err(io::Error::other)? + 2];
        stream.read_exact(&mut chunk)?;
        body.extend(&chunk[..chunk.len() - 2]);
        if chunk.len() == 2 {
            break;
        }
    }
    Ok(body)
}
