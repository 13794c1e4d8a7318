//! The kernel's buffer for a UDP socket. What does not fit while the detector is busy is lost.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::mpsc::SyncSender;
use std::time::Duration;
use std::{fs, io, thread};

use tracing::warn;

use crate::feed::Input;
use crate::text::warn_once;

const WANTED_BYTES: usize = 32 << 20;
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// In the kernel's tables of sockets.
const INODE_COLUMN: usize = 9;
const DROPS_COLUMN: usize = 12;

pub fn enlarge(socket: &UdpSocket) -> io::Result<()> {
    let socket = socket2::SockRef::from(socket);
    socket.set_recv_buffer_size(WANTED_BYTES)?;
    // Linux caps the size without an error, and reports twice what it granted.
    let granted = socket.recv_buffer_size()? / 2;
    if granted < WANTED_BYTES {
        warn!(
            "the buffer for syslog datagrams is capped at {} KiB, so a flood may lose lines: run `sysctl -w \
             net.core.rmem_max={WANTED_BYTES}` and restart, or send over TCP",
            granted >> 10
        );
    }
    Ok(())
}

/// Tells `sender` of each rise in the kernel's count. With no `/proc`, nothing is counted.
pub fn count_drops(socket: &UdpSocket, sender: SyncSender<Input>) {
    let Ok(file) = fs::metadata(format!("/proc/self/fd/{}", socket.as_raw_fd())) else { return };
    let is_ipv6 = socket.local_addr().is_ok_and(|address| address.is_ipv6());
    let (table, inode) = (if is_ipv6 { "/proc/self/net/udp6" } else { "/proc/self/net/udp" }, file.ino().to_string());
    thread::spawn(move || {
        let mut told = 0;
        loop {
            thread::sleep(CHECK_EVERY);
            let Some(total) = drops(table, &inode).filter(|&total| total != told) else { continue };
            warn_once("syslog datagrams came too fast and were dropped: raise net.core.rmem_max, or use TCP".into());
            let mut input = Input::default();
            input.tally.dropped_datagrams = total.wrapping_sub(told).into();
            told = total;
            if sender.send(input).is_err() {
                return;
            }
        }
    });
}

fn drops(table: &str, inode: &str) -> Option<u32> {
    let table = fs::read_to_string(table).ok()?;
    let row = table.lines().find(|row| row.split_whitespace().nth(INODE_COLUMN) == Some(inode))?;
    row.split_whitespace().nth(DROPS_COLUMN)?.parse().ok()
}

#[test]
fn each_datagram_is_either_received_or_counted_once() {
    const SENT: u64 = 100;
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket2::SockRef::from(&socket).set_recv_buffer_size(1).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let (sender, inputs) = std::sync::mpsc::sync_channel(1);
    count_drops(&socket, sender);
    for _ in 0..2 {
        (0..SENT).for_each(|_| _ = socket.send_to(&[0; 1000], socket.local_addr().unwrap()).unwrap());
        let mut known = std::iter::from_fn(|| socket.recv(&mut [0; 1000]).ok()).count() as u64;
        assert!(known < SENT);
        while known < SENT {
            known += inputs.recv_timeout(Duration::from_secs(60)).unwrap().tally.dropped_datagrams;
        }
        assert_eq!(known, SENT);
    }
}
