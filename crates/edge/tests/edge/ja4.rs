//! JA4 beside the examples of its specification, whose values are FoxIO's.

use botbuster_edge::tls::{Hello, HelloReader};
use rand::{Rng, SeedableRng};

const CIPHERS: [u16; 15] =
    [0x1301, 0x1302, 0x1303, 0xc02b, 0xc02f, 0xc02c, 0xc030, 0xcca9, 0xcca8, 0xc013, 0xc014, 0x9c, 0x9d, 0x2f, 0x35];
const EXTENSIONS: [u16; 16] =
    [0x1b, 0, 0x33, 0x10, 0x4469, 0x17, 0x2d, 0xd, 5, 0x23, 0x12, 0x2b, 0xff01, 0xb, 0xa, 0x15];
const SIGNATURES: [u16; 8] = [0x403, 0x804, 0x401, 0x503, 0x805, 0x501, 0x806, 0x601];
const EXAMPLE: &str = "t13d1516h2_8daaf6152771_e5627efa2ab1";
const GREASE: u16 = 0x7a7a;

/// `bytes`, after their length in so many bytes.
fn sized(width: usize, bytes: &[u8]) -> Vec<u8> {
    [&bytes.len().to_be_bytes()[size_of::<usize>() - width..], bytes].concat()
}

fn numbers(all: &[u16]) -> Vec<u8> {
    all.iter().flat_map(|number| number.to_be_bytes()).collect()
}

/// The message, with no record around it.
fn hello(ciphers: &[u16], extensions: &[u16], signatures: &[u16], protocol: &[u8]) -> Vec<u8> {
    let extension = |&kind: &u16| {
        let content = match kind {
            0xd => sized(2, &numbers(signatures)),
            0x10 => sized(2, &[sized(1, protocol), sized(1, b"http/1.1")].concat()),
            0x2b => sized(1, &numbers(&[GREASE, 0x303, 0x304])),
            _ => vec![0; 3],
        };
        [numbers(&[kind]), sized(2, &content)].concat()
    };
    let extensions = sized(2, &Vec::from_iter(extensions.iter().flat_map(extension)));
    let body = [vec![3, 3], vec![7; 32], sized(1, &[]), sized(2, &numbers(ciphers)), sized(1, &[0]), extensions];
    [vec![1], sized(3, &body.concat())].concat()
}

fn in_records(message: &[u8], size: usize) -> Vec<u8> {
    message.chunks(size).flat_map(|piece| [vec![22, 3, 1], sized(2, piece)].concat()).collect()
}

fn text(hello: Hello) -> String {
    let Hello::Whole(ja4) = hello else { panic!("{hello:?}") };
    String::from_utf8(ja4.text().into()).unwrap()
}

fn ja4(message: &[u8]) -> String {
    text(HelloReader::default().read(&in_records(message, 16_000)))
}

#[test]
fn the_examples_of_the_specification_hold() {
    assert_eq!(ja4(&hello(&CIPHERS, &EXTENSIONS, &SIGNATURES, b"h2")), EXAMPLE);
    let greased = |all: &[u16]| [&[GREASE], all].concat();
    assert_eq!(ja4(&hello(&greased(&CIPHERS), &greased(&EXTENSIONS), &greased(&SIGNATURES), b"h2")), EXAMPLE);
    assert_eq!(ja4(&hello(&CIPHERS, &EXTENSIONS, &[], b"h2")), "t13d1516h2_8daaf6152771_6d807ffa2a79");
    assert_eq!(ja4(&hello(&[], &[], &[], b"")), "t12i000000_000000000000_000000000000");
    assert_eq!(&ja4(&hello(&Vec::from_iter(1..200), &[0], &[], b""))[..10], "t12d990100");
    let protocols: [(&[u8], &str); 8] = [
        (b"http/1.1", "h1"),
        (b"", "00"),
        (b"x", "xx"),
        (b"\xab", "ab"),
        (b"\xab\xcd", "ad"),
        (b"\x30\xab", "3b"),
        (b"\x30\x31\xab\xcd", "3d"),
        (b"\x30\xab\xcd\x31", "01"),
    ];
    for (protocol, code) in protocols {
        assert_eq!(&ja4(&hello(&CIPHERS, &EXTENSIONS, &SIGNATURES, protocol))[8..10], code);
    }
}

#[test]
fn a_hello_is_read_however_it_is_split_into_records_and_packets() {
    let (message, mut chance) =
        (hello(&CIPHERS, &EXTENSIONS, &SIGNATURES, b"h2"), rand_chacha::ChaCha8Rng::seed_from_u64(1));
    for size in 1..=message.len() {
        let (bytes, mut reader, mut come) = (in_records(&message, size), HelloReader::default(), 0);
        while come < bytes.len() {
            assert_eq!(reader.read(&bytes[..come]), Hello::Unfinished);
            come += chance.random_range(1..9);
        }
        assert_eq!(text(reader.read(&bytes)), EXAMPLE);
    }
}

#[test]
fn what_is_no_hello_or_never_ends_is_refused() {
    let endless = in_records(&[&[1, 0xff, 0xff, 0xff][..], &[0; 17_000]].concat(), 1000);
    for bytes in [&b"GET / HTTP/1.1"[..], &in_records(&[2, 0, 0, 1, 0], 9), &in_records(&[1, 0, 0, 1, 0], 9), &endless]
    {
        assert_eq!(HelloReader::default().read(bytes), Hello::Invalid);
    }
}
