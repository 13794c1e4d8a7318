use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::SyncSender;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use botbuster_logs::{Follower, Options, Start};
use tracing::info;

use super::{Input, Progress, warn_of_doubts};
use crate::state::Store;
use crate::text::warn_once;

const POLL: Duration = Duration::from_millis(100);
/// The governor times a request by when its line is seen. Looking for lines may take a tenth of the time.
const HURRIED_POLL: Duration = Duration::from_millis(4);
const REST_PER_POLL: u32 = 10;
/// An idle feed sends an empty input this often, and so learns when nobody listens any more.
const PULSE: Duration = Duration::from_secs(5);

pub fn start(
    patterns: &[&String],
    options: &Options,
    from_start: bool,
    is_hurried: Arc<AtomicBool>,
    store: &Store,
    sender: SyncSender<Input>,
) -> Result<()> {
    let absolute: Vec<String> = patterns
        .iter()
        .map(|pattern| Ok(std::path::absolute(pattern)?.display().to_string()))
        .collect::<Result<_>>()?;
    let start = match store.recall("positions")? {
        Some((met, positions)) => Start::Resume(met, positions),
        None if from_start => Start::Beginning,
        None => Start::RecentPast,
    };
    let mut is_past = matches!(start, Start::RecentPast);
    let mut follower = Follower::new(absolute.clone(), options.clone(), start);
    thread::spawn(move || {
        let (mut is_first, mut pulsed) = (true, Instant::now());
        loop {
            let polled = Instant::now();
            let (waiting_since, parcel) = (follower.waiting_since().or(Some(Instant::now())), follower.poll());
            follower.troubles.drain(..).for_each(|(path, why)| warn_once(format!("{}: {why}", path.display())));
            if is_first && !follower.has_found_any() {
                info!("waiting for lines in {}", absolute.join(", "));
            }
            let (tally, is_idle) = (std::mem::take(&mut follower.tally), parcel.is_empty());
            warn_of_doubts(&tally);
            if std::mem::take(&mut is_first) || !is_idle || tally.lines > 0 {
                let progress = Some(Progress::Files(absolute.clone(), follower.positions()));
                let backlog_bytes = follower.backlog();
                let input = Input { parcel, tally, is_past, waiting_since, backlog_bytes, progress };
                if sender.send(input).is_err() {
                    return;
                }
            }
            if pulsed.elapsed() >= PULSE && is_idle {
                pulsed = Instant::now();
                if sender.send(Input::default()).is_err() {
                    return;
                }
            }
            if is_idle {
                is_past = false;
                thread::sleep((REST_PER_POLL * polled.elapsed()).clamp(HURRIED_POLL, POLL));
                while polled.elapsed() < POLL && !is_hurried.load(Ordering::Relaxed) {
                    thread::sleep(HURRIED_POLL);
                }
            }
        }
    });
    Ok(())
}
