//! The first bytes of a TLS connection, whole and in pieces.
#![no_main]

use botbuster_edge::tls::{Hello, HelloReader, Ja4};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let whole = HelloReader::default().read(bytes);
    let (mut reader, step) = (HelloReader::default(), usize::from(bytes.last().copied().unwrap_or(0)) + 1);
    let ends = (0..bytes.len()).step_by(step).chain([bytes.len()]);
    let in_pieces = ends.map(|end| reader.read(&bytes[..end])).find(|hello| *hello != Hello::Unfinished);
    assert_eq!(in_pieces.unwrap_or(Hello::Unfinished), whole);
    if let Hello::Whole(ja4) = whole {
        assert_eq!(Ja4::parse(ja4.text()), Some(ja4), "it could break a line of the log");
    }
});
