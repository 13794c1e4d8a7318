use rand::Rng;

/// How a bot chooses its next message from the emulation dictionary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Uniformly at random: the paper's main model.
    Random,
    /// Always the first message.
    Repeat,
    /// The botnet takes the messages in turn, and repeats one only when no new one is left.
    Sequential,
    /// Every bot goes through every message, from the first.
    Everything,
    /// At random from a share of the dictionary that no other bot has.
    Disjoint,
    /// At random from the bot's group's share. There are this many groups.
    Groups(usize),
    /// Like `Groups`, but half of each group's messages are common to all groups.
    Overlapping(usize),
    /// Like `Random`, with a nonce that makes every request look new.
    CacheBusting,
}

/// A strategy, with the places that its scans have reached.
pub(super) struct Picker {
    strategy: Strategy,
    cursors: Vec<u64>,
}

impl Picker {
    pub fn new(strategy: Strategy, bots: usize) -> Self {
        Self { strategy, cursors: vec![0; bots] }
    }

    /// The message that `bot` sends when the dictionary holds `size`, at least 1.
    pub fn pick(&mut self, bot: usize, size: u64, rng: &mut impl Rng) -> u64 {
        match self.strategy {
            Strategy::Random | Strategy::CacheBusting => rng.random_range(0..size),
            Strategy::Repeat => 0,
            Strategy::Sequential => scan(&mut self.cursors[0], size, rng),
            Strategy::Everything => scan(&mut self.cursors[bot], size, rng),
            Strategy::Disjoint => from_share(bot, self.cursors.len(), size, rng),
            Strategy::Groups(groups) => from_share(bot % groups.max(1), groups.max(1), size, rng),
            Strategy::Overlapping(groups) => {
                let common = groups.max(1);
                let share = if rng.random() { common } else { bot % common };
                from_share(share, common + 1, size, rng)
            }
        }
    }
}

fn scan(cursor: &mut u64, size: u64, rng: &mut impl Rng) -> u64 {
    if *cursor >= size {
        return rng.random_range(0..size);
    }
    *cursor += 1;
    *cursor - 1
}

/// Messages are dealt out like cards. A share that has none yet gets its first one early.
fn from_share(share: usize, shares: usize, size: u64, rng: &mut impl Rng) -> u64 {
    let (share, shares) = (share as u64, shares as u64);
    let held = size.saturating_sub(share).div_ceil(shares).max(1);
    share + shares * rng.random_range(0..held)
}
