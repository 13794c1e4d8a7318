use std::io::{self, Read};
use std::sync::mpsc::SyncSender;
use std::thread;
use std::time::Instant;

use botbuster_logs::{Blocks, Options, Parser};

use super::Input;
use crate::text::warn;

/// A pipe that gives this much at once is full: its writer is waiting for us.
const FULL: usize = 1 << 16;

pub fn start(options: &Options, sender: SyncSender<Input>) {
    let mut parser = Parser::new(options);
    thread::spawn(move || {
        let (mut blocks, mut buffer, mut full_since) = (Blocks::default(), vec![0; 1 << 20], None);
        loop {
            let length = match io::stdin().read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                read => read.inspect_err(|error| warn(format_args!("standard input: {error}"))).unwrap_or(0),
            };
            let since = full_since.unwrap_or_else(Instant::now);
            full_since = (length >= FULL).then_some(since);
            let (mut bytes, mut batches) = (&buffer[..length], Vec::new());
            while let Some(block) =
                blocks.next(&mut bytes).ok().flatten().or_else(|| (length == 0).then(|| blocks.rest())?)
            {
                batches.extend(parser.parse(&block));
            }
            if sender.send(Input::parsed(batches, &mut parser, "standard input", since)).is_err() || length == 0 {
                return;
            }
        }
    });
}
