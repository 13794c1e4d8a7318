use std::io::{self, Read};
use std::sync::OnceLock;
use std::sync::mpsc::{Receiver, SendError, Sender, SyncSender, channel};
use std::thread;
use std::time::Instant;

use botbuster_logs::{Blocks, Options, Parser};
use tracing::warn;

use super::Input;

/// A pipe that gives this much at once is full: its writer is waiting for us.
const FULL: usize = 1 << 16;

/// How to read, and for whom.
type Reader = (Parser, SyncSender<Input>);

/// There is one standard input, so a later call hands it over to a new reader, as a reload needs.
pub fn start(options: &Options, sender: SyncSender<Input>) {
    static READERS: OnceLock<Sender<Reader>> = OnceLock::new();
    let readers = READERS.get_or_init(|| {
        let (readers, next_readers) = channel();
        thread::spawn(move || read(&next_readers));
        readers
    });
    _ = readers.send((Parser::new(options), sender));
}

fn read(readers: &Receiver<Reader>) -> Option<()> {
    let (mut parser, mut sender) = readers.recv().ok()?;
    let (mut blocks, mut buffer, mut full_since) = (Blocks::default(), vec![0; 1 << 20], None);
    loop {
        let length = match io::stdin().read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            read => read.inspect_err(|error| warn!("standard input: {error}")).unwrap_or(0),
        };
        let since = full_since.unwrap_or_else(Instant::now);
        full_since = (length >= FULL).then_some(since);
        let (mut bytes, mut batches) = (&buffer[..length], Vec::new());
        while let Some(block) =
            blocks.next(&mut bytes).ok().flatten().or_else(|| (length == 0).then(|| blocks.rest())?)
        {
            batches.extend(parser.parse(&block));
        }
        if length == 0 {
            batches.extend(parser.finish());
        }
        let mut input = Input::parsed(batches, &mut parser, "standard input", since);
        while let Err(SendError(unsent)) = sender.send(input) {
            ((parser, sender), input) = (readers.recv().ok()?, unsent);
        }
        if length == 0 {
            return Some(());
        }
    }
}
