//! Undoes compression and text encoding, both known by content.

use std::io::{self, BufReader, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

pub type Stream = Box<dyn Read + Send>;

/// Rotation sometimes compresses twice. An archive that holds itself must end somewhere.
const MAX_LAYERS: usize = 3;
/// `xz -9` needs 65 MiB.
const XZ_MEMORY_KIB: u32 = 256 << 10;

enum Encoding {
    Gzip,
    Zstd,
    Bzip2,
    Xz,
    Utf16(&'static encoding_rs::Encoding),
    Refused(&'static str),
}

fn encoding(head: &[u8]) -> Option<Encoding> {
    Some(match head {
        [0x1f, 0x8b, ..] => Encoding::Gzip,
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Encoding::Zstd,
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Encoding::Bzip2,
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Encoding::Xz,
        [b'P', b'K', 3, 4, ..] => {
            Encoding::Refused("this is a zip archive or a workbook: unpack it, or save it as CSV")
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Encoding::Refused("this is UTF-32 text: save it as UTF-8"),
        [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0, ..] => Encoding::Utf16(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127, ..] => Encoding::Utf16(UTF_16BE),
        _ => return None,
    })
}

/// Whether a file that begins with `head` needs [`decode`].
pub fn is_encoded(head: &[u8]) -> bool {
    encoding(head).is_some()
}

/// The text in `stream`, as UTF-8 if it was UTF-16 and otherwise byte for byte.
pub fn decode(mut stream: Stream) -> io::Result<Stream> {
    for _ in 0..=MAX_LAYERS {
        let mut head = Vec::new();
        stream.by_ref().take(8).read_to_end(&mut head)?;
        let (encoding, whole) = (encoding(&head), Cursor::new(head).chain(stream));
        stream = match encoding {
            Some(Encoding::Gzip) => Box::new(flate2::read::MultiGzDecoder::new(whole)),
            Some(Encoding::Zstd) => Box::new(zstd::Decoder::new(whole)?),
            Some(Encoding::Bzip2) => Box::new(bzip2::read::MultiBzDecoder::new(whole)),
            Some(Encoding::Xz) => {
                Box::new(lzma_rust2::XzReader::new_mem_limit(BufReader::new(whole), true, XZ_MEMORY_KIB))
            }
            Some(Encoding::Refused(why)) => return Err(io::Error::other(why)),
            Some(Encoding::Utf16(order)) => {
                return Ok(Box::new(
                    DecodeReaderBytesBuilder::new().encoding(Some(order)).strip_bom(true).build(whole),
                ));
            }
            None => return Ok(Box::new(whole)),
        };
    }
    Err(io::Error::other(format!("it is compressed more than {MAX_LAYERS} times over")))
}

/// Reads a short text file, such as a list of addresses, however it was saved.
pub fn read_list(path: &std::path::Path) -> io::Result<String> {
    const MAX_BYTES: usize = 64 << 20;
    let mut bytes = Vec::new();
    decode(Box::new(std::fs::File::open(path)?))?.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_BYTES {
        return Err(io::Error::other("it is larger than 64 MiB"));
    }
    Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
