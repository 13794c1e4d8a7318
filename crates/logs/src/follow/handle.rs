//! An open file, plain or packed, that is read at offsets in its text.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::decode::{Stream, decode};

/// Bytes that identify a log: enough to reach past any header, into the first request.
const HEAD: usize = 1024;
pub const TAIL: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub file: (u64, u64),
    pub size: u64,
    modified: (i64, i64),
}

impl Stamp {
    pub fn of(file: &Metadata) -> Self {
        Self { file: (file.dev(), file.ino()), size: file.len(), modified: (file.mtime(), file.mtime_nsec()) }
    }
}

pub struct Handle {
    file: File,
    pub stamp: Stamp,
    /// Where its text begins. A server that does not append leaves zeros up to its old place when its log is truncated.
    pub start: u64,
    pub head: Vec<u8>,
    packed: Option<Packed>,
}

/// Compressed or UTF-16 text, which can only be read forwards.
struct Packed {
    stream: Stream,
    /// The offset of `buffer`, which holds what was last read.
    start: u64,
    buffer: Vec<u8>,
}

impl Handle {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let mut handle = Self { stamp: Stamp::of(&file.metadata()?), file, start: 0, head: Vec::new(), packed: None };
        handle.refresh()?;
        if crate::decode::is_encoded(&handle.head) {
            let stream = decode(Box::new(handle.file.try_clone()?))?;
            handle.packed = Some(Packed { stream, start: 0, buffer: Vec::new() });
            while let zeros @ 1.. = handle.read(handle.start, 1 << 16)?.iter().take_while(|&&byte| byte == 0).count() {
                handle.start += zeros as u64;
            }
            handle.head = handle.read(handle.start, HEAD)?;
        }
        Ok(handle)
    }

    pub fn is_packed(&self) -> bool {
        self.packed.is_some()
    }

    /// An offset from which nothing that is there now is read.
    pub fn end(&self) -> u64 {
        if self.is_packed() { u64::MAX } else { self.stamp.size }
    }

    /// Looks at the file again, since it may have grown or been truncated.
    pub fn refresh(&mut self) -> io::Result<()> {
        if !self.is_packed() {
            self.stamp = Stamp::of(&self.file.metadata()?);
            let (mut low, mut high) = (0, if self.read(0, 4)? == [0; 4] { self.stamp.size } else { 0 });
            while low < high {
                let middle = low.midpoint(high);
                if self.read(middle, 1)? == [0] { low = middle + 1 } else { high = middle }
            }
            (self.start, self.head) = (low, self.read(low, HEAD)?);
        }
        Ok(())
    }

    /// The bytes just before `offset`. It fails if the file is shorter.
    pub fn tail(&self, offset: u64) -> io::Result<Vec<u8>> {
        let mut tail = vec![0; if self.is_packed() { 0 } else { offset.min(TAIL as u64) as usize }];
        let start = offset - tail.len() as u64;
        self.file.read_exact_at(&mut tail, start).map(|()| tail)
    }

    /// Up to `most` bytes from `offset`.
    pub fn read(&mut self, offset: u64, most: usize) -> io::Result<Vec<u8>> {
        let Some(Packed { stream, start, buffer }) = &mut self.packed else {
            let mut bytes = vec![0; self.stamp.size.saturating_sub(offset).min(most as u64) as usize];
            let length = if bytes.is_empty() { 0 } else { self.file.read_at(&mut bytes, offset)? };
            bytes.truncate(length);
            return Ok(bytes);
        };
        if offset == u64::MAX {
            return Ok(Vec::new());
        }
        let passed = offset - std::mem::replace(start, offset);
        let dropped = buffer.drain(..passed.min(buffer.len() as u64) as usize).len() as u64;
        // An archive that ends early is still being written, and is opened again when it has grown.
        _ = io::copy(&mut stream.take(passed - dropped), &mut io::sink())
            .and_then(|_| stream.take(most.saturating_sub(buffer.len()) as u64).read_to_end(buffer));
        Ok(buffer[..most.min(buffer.len())].to_vec())
    }
}
