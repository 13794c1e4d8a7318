//! A look at a few places in a file, to learn before it is read whether it goes back in time.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use memchr::{memchr, memrchr};

use crate::blocks::Block;
use crate::decode::is_encoded;
use crate::parser::{Options, Parser};
use crate::unsorted::{LATE_MICROS, is_unsorted};

const PLACES: u64 = 16;
const SAMPLE: u64 = 1 << 14;
/// The median of fewer times could be an absurd one.
const FEWEST_TIMES: usize = 9;

/// Always false for a packed file, which can only be read from its start.
pub fn goes_back(path: &Path, size: u64, options: &Options) -> io::Result<bool> {
    let (mut file, mut parser, mut latest) = (File::open(path)?, Parser::new(options), i64::MIN);
    let places = size.div_ceil(SAMPLE).clamp(1, PLACES);
    for offset in (0..=places).map(|place| size.saturating_sub(SAMPLE) * place / places) {
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(offset))?;
        file.by_ref().take(SAMPLE).read_to_end(&mut bytes)?;
        if offset == 0 && is_encoded(&bytes) {
            return Ok(false);
        }
        let (Some(first), Some(last)) = (memchr(b'\n', &bytes), memrchr(b'\n', &bytes)) else { continue };
        let batches = parser.parse(&Block::Lines(bytes[if offset == 0 { 0 } else { first + 1 }..last + 1].into()));
        parser.jump();
        let mut times: Vec<i64> = batches.iter().flat_map(|batch| batch.times_from(0)).collect();
        if times.len() < FEWEST_TIMES {
            continue;
        }
        times.sort_unstable();
        let median = times[times.len() / 2];
        if median < latest.saturating_sub(LATE_MICROS) || (offset == 0 && batches.iter().any(is_unsorted)) {
            return Ok(true);
        }
        latest = latest.max(median);
    }
    Ok(false)
}
