//! Syslog over UDP and TCP, from loopback and the listed senders.

mod frames;
mod udp_buffer;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use anyhow::{Result, anyhow};
use botbuster_logs::{Block, Networks, Options, Parser};
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
use tracing::info;

use super::Input;
use crate::text::warn_once;
use frames::Frames;

const MAX_MESSAGE: usize = 1 << 16;
const MAX_CONNECTIONS: usize = 256;
const MAX_SENDERS: usize = 4096;
const QUEUE: usize = 4096;
const FIRST_UNPRIVILEGED_PORT: u16 = 1024;

struct Message {
    from: IpAddr,
    text: Vec<u8>,
    arrived: Instant,
}

/// Where to listen, and whom to believe besides loopback.
pub struct Syslog {
    pub udp: Option<SocketAddr>,
    pub tcp: Option<SocketAddr>,
    pub senders: Networks,
}

pub fn start(syslog: Syslog, options: &Options, runtime: &Handle, sender: SyncSender<Input>) -> Result<()> {
    let (_context, senders) = (runtime.enter(), Arc::new(syslog.senders));
    let (to_parser, messages) = mpsc::channel(QUEUE);
    if let Some(address) = syslog.udp {
        let udp = std::net::UdpSocket::bind(address).map_err(|error| cannot_listen("UDP", address, &error))?;
        udp.set_nonblocking(true)?;
        udp_buffer::enlarge(&udp)?;
        udp_buffer::count_drops(&udp, sender.clone());
        info!("listening for syslog on UDP {}", udp.local_addr()?);
        runtime.spawn(receive(UdpSocket::from_std(udp)?, senders.clone(), to_parser.clone()));
    }
    if let Some(address) = syslog.tcp {
        let tcp = std::net::TcpListener::bind(address).map_err(|error| cannot_listen("TCP", address, &error))?;
        tcp.set_nonblocking(true)?;
        info!("listening for syslog on TCP {}", tcp.local_addr()?);
        runtime.spawn(accept(TcpListener::from_std(tcp)?, senders, to_parser));
    }
    let options = options.clone();
    std::thread::spawn(move || parse(messages, &options, &sender));
    Ok(())
}

fn cannot_listen(protocol: &str, address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let is_privileged = error.kind() == io::ErrorKind::PermissionDenied && address.port() < FIRST_UNPRIVILEGED_PORT;
    let cure = if is_privileged { ". That port needs CAP_NET_BIND_SERVICE: grant it, or use 5140" } else { "" };
    anyhow!("cannot listen for syslog on {protocol} {address}: {error}{cure}")
}

fn admitted(peer: SocketAddr, senders: &Networks) -> Option<IpAddr> {
    let address = peer.ip().to_canonical();
    let is_admitted = address.is_loopback() || senders.contains(address);
    if !is_admitted {
        warn_once("syslog from an address that is not in syslog.senders was dropped".into());
    }
    is_admitted.then_some(address)
}

async fn receive(socket: UdpSocket, senders: Arc<Networks>, to_parser: mpsc::Sender<Message>) {
    let mut buffer = vec![0; MAX_MESSAGE];
    loop {
        if let Ok((length, peer)) = socket.recv_from(&mut buffer).await
            && let Some(address) = admitted(peer, &senders)
        {
            _ = to_parser.send(Message { from: address, text: buffer[..length].into(), arrived: Instant::now() }).await;
        }
    }
}

async fn accept(listener: TcpListener, senders: Arc<Networks>, to_parser: mpsc::Sender<Message>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Some(address) = admitted(peer, &senders) else { continue };
        let to_parser = to_parser.clone();
        tokio::spawn(async move {
            let (_place, mut frames) = (place, Frames::new(stream));
            while let Some(message) = frames.next().await {
                _ = to_parser.send(Message { from: address, text: message, arrived: Instant::now() }).await;
            }
        });
    }
}

/// Each sender has a parser, since each may have its own format.
fn parse(mut messages: mpsc::Receiver<Message>, options: &Options, sender: &SyncSender<Input>) {
    let (mut parsers, mut some) = (AHashMap::new(), Vec::new());
    while messages.blocking_recv_many(&mut some, QUEUE) > 0 {
        some.sort_by_key(|message| message.from);
        for run in some.chunk_by(|a, b| a.from == b.from) {
            let mut lines = Vec::new();
            for Message { text, .. } in run {
                // A message is one line, whatever it holds.
                lines.extend(
                    text.trim_ascii_end().iter().map(|&byte| if byte == b'\n' { b' ' } else { byte }).chain([b'\n']),
                );
            }
            if parsers.len() >= MAX_SENDERS {
                parsers.clear();
            }
            let parser = parsers.entry(run[0].from).or_insert_with(|| Parser::new(options));
            let mut batches = parser.parse(&Block::Lines(lines));
            // A quote does not go on into a later message.
            batches.extend(parser.release_rows());
            if sender.send(Input::parsed(batches, parser, "syslog", run[0].arrived)).is_err() {
                return;
            }
        }
        some.clear();
    }
}
