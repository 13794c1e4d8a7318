//! Listening sockets. One whose address stays the same outlasts a reload, and under systemd the proxy's outlast a restart.
//!
//! systemd keeps a copy of each in the service's store of files, and gives it to the next process. Connections wait in its
//! backlog meanwhile.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sd_notify::NotifyState::{FdName, FdStore, FdStoreRemove};
use socket2::{Domain, Socket, Type};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
/// For a socket that we have let go to be closed by all who had a copy.
const RELEASE_TIME: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Sockets {
    /// Each with the address that was asked for, whose port may be 0.
    open: Vec<(SocketAddr, TcpListener)>,
    pub are_kept_by_systemd: bool,
}

impl Sockets {
    /// With those that systemd has kept. Call it before any thread starts, since it changes the environment.
    pub fn of_service() -> Self {
        let mut given = listenfd::ListenFd::from_env();
        let sockets = (0..given.len()).filter_map(|place| given.take_tcp_listener(place).ok()?);
        let open = sockets.filter_map(|socket| Some((socket.local_addr().ok()?, socket))).collect();
        Self { open, are_kept_by_systemd: std::env::var_os("NOTIFY_SOCKET").is_some() }
    }

    /// A socket for each of `wanted`, in that order. All others are let go.
    pub fn open(&mut self, wanted: &[SocketAddr]) -> Result<Vec<TcpListener>> {
        for (place, &address) in wanted.iter().enumerate() {
            match self.open[place..].iter().position(|(own, _)| *own == address) {
                Some(later) => self.open.swap(place, place + later),
                None => {
                    let socket = self.bind(address, wanted).map_err(explained);
                    let socket = socket.with_context(|| format!("cannot listen on {address}"))?;
                    self.open.insert(place, (address, socket));
                }
            }
        }
        self.open.split_off(wanted.len()).into_iter().for_each(|(address, _)| self.release(address));
        Ok(self.open.iter().map(|(_, socket)| socket.try_clone()).collect::<io::Result<_>>()?)
    }

    fn bind(&mut self, address: SocketAddr, wanted: &[SocketAddr]) -> io::Result<TcpListener> {
        // One that is no longer wanted may have the same port at another address.
        let is_in_the_way = |own: &SocketAddr| own.port() == address.port() && !wanted.contains(own);
        let in_the_way = Vec::from_iter(self.open.extract_if(.., |(own, _)| is_in_the_way(own)).map(|(own, _)| own));
        in_the_way.iter().for_each(|&own| self.release(own));
        let may_wait = |began: Instant| !in_the_way.is_empty() && began.elapsed() < RELEASE_TIME;
        let began = Instant::now();
        let socket = loop {
            match bind(address) {
                Err(error) if error.kind() == ErrorKind::AddrInUse && may_wait(began) => std::thread::sleep(POLL),
                bound => break bound?,
            }
        };
        if self.are_kept_by_systemd {
            // Without it, a restart closes the port for a moment, and that is all.
            _ = sd_notify::notify_with_fds(&[FdStore, FdName(&name(address))], &[socket.as_fd()]);
        }
        Ok(socket)
    }

    pub fn release_all(&mut self) {
        std::mem::take(&mut self.open).into_iter().for_each(|(address, _)| self.release(address));
    }

    fn release(&self, address: SocketAddr) {
        if self.are_kept_by_systemd {
            _ = sd_notify::notify(&[FdStoreRemove, FdName(&name(address))]);
        }
    }
}

/// A name in systemd's store has no colon.
fn name(address: SocketAddr) -> String {
    address.to_string().replace(':', "_")
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() && address.ip().is_unspecified() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG).map(|()| socket.into())
}

fn explained(error: io::Error) -> anyhow::Error {
    let cure = match error.kind() {
        ErrorKind::AddrInUse => "another program has that port, and `ss -ltnp` names it",
        ErrorKind::PermissionDenied => "a port under 1024 needs root, or the capability CAP_NET_BIND_SERVICE",
        ErrorKind::AddrNotAvailable => "this machine does not have that address",
        _ => return error.into(),
    };
    anyhow::Error::new(error).context(cure)
}
