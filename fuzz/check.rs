use botbuster_logs::{Blocks, Networks, Options, Parser};

/// Reads `file` in `format`, if that is one, and checks that no line counts twice.
pub fn check(format: &str, mut file: &[u8]) {
    let Ok(format) = format.parse() else { return };
    let trusted_proxies = Networks::parse_one("10.0.0.0/8").into_iter().collect();
    let (mut parser, mut blocks) =
        (Parser::new(&Options { format, trusted_proxies, ..Options::default() }), Blocks::default());
    let mut requests = 0;
    while let Some(block) = blocks.next(&mut file).unwrap().or_else(|| blocks.rest()) {
        requests += parser.parse(&block).iter().flat_map(|batch| batch.iter()).count() as u64;
    }
    requests += parser.finish().iter().map(|batch| batch.len() as u64).sum::<u64>();
    assert!(requests == parser.tally.requests && requests + parser.tally.skipped <= parser.tally.lines);
}
