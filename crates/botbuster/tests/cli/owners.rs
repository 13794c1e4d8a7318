//! `--asn-db`.

use crate::common::{Folder, assert_has};

/// A database in MaxMind's format, in which 198.51.96.0/21 has the number 64500 under `key`, and a name.
pub fn database(key: &str) -> Vec<u8> {
    const NODES: u32 = 21;
    /// A record that points this far past the nodes points at the start of the data.
    const DATA: u32 = NODES + 16;
    let text = |text: &str| match text.len() as u8 {
        length @ ..29 => [&[0x40 + length], text.as_bytes()].concat(),
        length => [&[0x5d, length - 29], text.as_bytes()].concat(),
    };
    let map = |entries: &[(&str, Vec<u8>)]| {
        let pairs = entries.iter().flat_map(|(key, value)| [text(key), value.clone()].concat());
        [0xe0 + entries.len() as u8].into_iter().chain(pairs).collect::<Vec<u8>>()
    };
    let short = |number: u16| [&[0xa2][..], &number.to_be_bytes()].concat();
    let long = |number: u32| [&[0xc4][..], &number.to_be_bytes()].concat();

    let mut file = Vec::new();
    for node in 0..NODES {
        let (on, off) = (if node + 1 == NODES { DATA } else { node + 1 }, NODES);
        let is_one = u32::from_be_bytes([198, 51, 96, 0]) << node >> 31 == 1;
        file.extend(if is_one { [off, on] } else { [on, off] }.iter().flat_map(|record| record.to_be_bytes()));
    }
    file.extend([0; 16]);
    file.extend(map(&[(key, long(64500)), ("autonomous_system_organization", text("Example Cloud"))]));
    file.extend(b"\xab\xcd\xefMaxMind.com");
    file.extend(map(&[
        ("binary_format_major_version", short(2)),
        ("binary_format_minor_version", short(0)),
        ("build_epoch", vec![0x01, 0x02, 1]),
        ("database_type", text("Test")),
        ("description", map(&[])),
        ("ip_version", short(4)),
        ("languages", vec![0x00, 0x04]),
        ("node_count", long(NODES)),
        ("record_size", short(32)),
    ]));
    file
}

#[test]
fn a_wrong_or_damaged_database_is_refused_with_the_reason() {
    let (folder, good) = (Folder::new(), database("autonomous_system_number"));
    folder.ok("botbuster simulate --bots 0 --calm 20 --duration 0 --out a.log");
    folder.write("good", &good);
    folder.write("cut", &good[..good.len() / 2]);
    folder.write("other", database("population"));
    folder.write("damaged", [&good[..160], &[0x7f; 8], &good[168..]].concat());
    folder.ok("botbuster scan a.log --asn-db good");
    for (file, why) in [
        ("missing", "cannot read it"),
        ("a.log", "no whole database"),
        ("cut", "no whole database"),
        ("other", "has no autonomous_system_number"),
        ("damaged", "is damaged"),
    ] {
        for command in ["scan", "explain 192.0.2.1"] {
            let error = folder.refused(&format!("botbuster {command} a.log --asn-db {file}"));
            [&format!("--asn-db {file}: "), why].iter().for_each(|part| assert_has(&error, part));
        }
    }
}
