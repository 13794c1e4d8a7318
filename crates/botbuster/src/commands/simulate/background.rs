//! Visitors taken from the user's own log, as they came.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};
use indexmap::IndexSet;
use rand::Rng;
use rand::seq::SliceRandom;

use super::line::{Line, Message};
use super::{Args, Backdrop};
use crate::input;

/// Only the end of a longer log is used.
const MAX_LINES: usize = 1_000_000;
const MAX_MESSAGES: usize = 200_000;
const MAX_TEXT: usize = 1000;

/// The attack takes up the log's last `--duration` seconds, and whatever is before them is calm.
pub fn backdrop(args: &Args, rng: &mut impl Rng) -> Result<Backdrop> {
    let (mut lines, mut dictionary) = (VecDeque::new(), IndexSet::new());
    let reading = input::read(&args.background, &args.input.options()?, |request| {
        let kept = |text: &[u8]| text[..text.len().min(MAX_TEXT)].to_vec();
        let message = Message { method: kept(request.method), target: kept(request.target), status: request.status };
        if dictionary.len() < MAX_MESSAGES && request.target.starts_with(b"/") && request.status < 400 {
            dictionary.insert(Message { status: 200, ..message.clone() });
        }
        if lines.len() == MAX_LINES {
            lines.pop_front();
        }
        let agent = if request.agent.is_empty() { b"-".to_vec() } else { kept(request.agent) };
        lines.push_back(Line {
            time: request.seconds(),
            client: botbuster_access::client(request.client, 128),
            message,
            agent: agent.into(),
        });
        Ok(())
    })?;
    reading.check()?;

    // The median of the last few, so that one absurd time does not become the end.
    let mut last: Vec<i64> = lines.iter().rev().take(5).map(|line| line.time).collect();
    last.sort_unstable();
    let onset = last.get(last.len() / 2).context("the background log has no requests")? - i64::from(args.duration);
    let mut lines = Vec::from(lines);
    lines.sort_by_key(|line| line.time);
    let mut dictionary: Vec<Message> = dictionary.into_iter().collect();
    ensure!(!dictionary.is_empty(), "the background log has no successful request for the bots to copy");
    dictionary.shuffle(rng);
    let agents = lines.iter().step_by(lines.len().div_ceil(1000)).map(|line| line.agent.clone()).collect();
    Ok(Backdrop { lines, dictionary, agents, onset, next_address: 0 })
}
