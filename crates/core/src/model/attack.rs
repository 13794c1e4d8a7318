use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::strategy::{Picker, Strategy};

/// When a bot sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Schedule {
    /// As an independent Poisson process.
    Poisson,
    /// At a constant interval. Bots of equal rate send at the same moments.
    Synchronous,
}

/// A botnet whose dictionary holds `floor(e0 + alpha * t)` messages at time `t`, and at least one.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Attack {
    /// How many bots there are.
    pub bots: usize,
    /// Requests a second from the average bot. Nothing is sent unless it is finite and positive.
    pub rate: f64,
    /// From 0 up to 1: the bots' rates are spread evenly over `rate * (1 ± rate_spread)`.
    pub rate_spread: f64,
    /// Messages in the dictionary at the start.
    pub e0: f64,
    /// Messages that the dictionary gains each second: the EDR.
    pub alpha: f64,
    /// When bots send.
    pub schedule: Schedule,
    /// What bots send.
    pub strategy: Strategy,
}

/// One request of a bot.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sent {
    /// Seconds since the attack began.
    pub time: f64,
    /// The sender, counted from 0.
    pub bot: usize,
    /// The message's place in the dictionary.
    pub message: u64,
    /// A random number to append, under [`Strategy::CacheBusting`].
    pub nonce: Option<u64>,
}

impl Attack {
    /// `bots` Poisson bots at one request a second, picking at random, with `e0` 100 and `alpha` 10.
    pub fn new(bots: usize) -> Self {
        let (schedule, strategy) = (Schedule::Poisson, Strategy::Random);
        Self { bots, rate: 1.0, rate_spread: 0.0, e0: 100.0, alpha: 10.0, schedule, strategy }
    }

    /// The requests of the first `seconds`, in order of time. A seed always gives the same ones.
    pub fn requests(&self, seconds: f64, seed: u64) -> impl Iterator<Item = Sent> + use<> {
        let attack = self.clone();
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut picker = Picker::new(attack.strategy, attack.bots);
        // The bits of positive floats sort as the floats do.
        let mut due: BinaryHeap<_> =
            (0..attack.bots).map(|bot| Reverse((attack.wait(bot, &mut rng).to_bits(), bot))).collect();
        std::iter::from_fn(move || {
            let mut next = due.peek_mut()?;
            let Reverse((bits, bot)) = *next;
            let time = Some(f64::from_bits(bits)).filter(|&time| time <= seconds && time.is_finite())?;
            *next = Reverse(((time + attack.wait(bot, &mut rng)).to_bits(), bot));
            let size = ((attack.e0 + attack.alpha * time) as u64).max(1);
            let message = picker.pick(bot, size, &mut rng);
            let nonce = (attack.strategy == Strategy::CacheBusting).then(|| rng.random());
            Some(Sent { time, bot, message, nonce })
        })
    }

    fn wait(&self, bot: usize, rng: &mut impl Rng) -> f64 {
        let place = (2 * bot + 1) as f64 / self.bots as f64 - 1.0;
        let rate = self.rate * (1.0 + self.rate_spread * place);
        match self.schedule {
            _ if !(rate > 0.0 && rate.is_finite()) => f64::INFINITY,
            Schedule::Poisson => (1.0 - rng.random::<f64>()).ln().abs() / rate,
            Schedule::Synchronous => 1.0 / rate,
        }
    }
}
