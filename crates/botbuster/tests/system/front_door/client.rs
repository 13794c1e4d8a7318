//! A TLS client that writes HTTP/2's frames by hand, so that it can send what no library would.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use botbuster_edge::tls::provider;
use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::VISITOR;
use crate::common::Folder;
use crate::common::application::read_head;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const CONTINUATION: u8 = 9;
/// `END_STREAM` and `END_HEADERS`.
pub const WHOLE: u8 = 5;

pub type Stream = StreamOwned<ClientConnection, TcpStream>;

#[derive(Clone)]
pub struct Script(Arc<ClientConfig>);

impl Script {
    pub fn new(folder: &Folder, protocol: &str) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(folder.path("ca.pem")).unwrap()).unwrap();
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        (config.alpn_protocols, config.resumption) = (vec![protocol.into()], Resumption::disabled());
        Self(Arc::new(config))
    }

    /// Client `number` has an address of its own.
    pub fn connect(&self, number: u32) -> io::Result<Stream> {
        let mut socket = TcpStream::connect((address(number), 443))?;
        socket.set_read_timeout(Some(Duration::from_secs(20)))?;
        socket.set_nodelay(true)?;
        let mut tls = ClientConnection::new(self.0.clone(), "site.test".try_into().unwrap()).unwrap();
        tls.complete_io(&mut socket)?;
        Ok(StreamOwned::new(tls, socket))
    }

    /// The status, over HTTP/1.1.
    pub fn get(&self, number: u32, target: &str, headers: &str) -> io::Result<u16> {
        let mut stream = self.connect(number)?;
        stream.write_all(format!("GET {target} HTTP/1.1\r\nHost: site.test\r\n{headers}\r\n").as_bytes())?;
        Ok(read_head(&mut io::BufReader::new(stream))?[9..12].parse().unwrap())
    }

    pub fn open_http2(&self, number: u32, settings: &[u8]) -> io::Result<Stream> {
        let mut stream = self.connect(number)?;
        stream.write_all(&[&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(SETTINGS, 0, 0, settings)].concat())?;
        Ok(stream)
    }
}

pub fn address(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(VISITOR.parse::<Ipv4Addr>().unwrap().to_bits() + number)
}

pub fn frame(kind: u8, flags: u8, stream: u32, content: &[u8]) -> Vec<u8> {
    [&(content.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), content].concat()
}

/// A header that is not packed. Its name and its value each have under 127 bytes.
pub fn header(name: &str, value: &str) -> Vec<u8> {
    [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
}

pub fn headers_of_get(target: &str) -> Vec<u8> {
    let all = [(":method", "GET"), (":scheme", "https"), (":authority", "site.test"), (":path", target)];
    all.map(|(name, value)| header(name, value)).concat()
}

/// The content of the next frame of that `kind`.
pub fn next_frame(stream: &mut Stream, kind: u8) -> io::Result<Vec<u8>> {
    loop {
        let mut head = [0; 9];
        stream.read_exact(&mut head)?;
        let mut content = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        stream.read_exact(&mut content)?;
        if head[3] == kind {
            return Ok(content);
        }
    }
}
