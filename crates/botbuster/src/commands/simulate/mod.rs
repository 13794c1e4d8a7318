//! `botbuster simulate`: writes log lines, and never sends traffic.

mod args;
mod background;
mod line;
mod site;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use botbuster_core::Client;
use botbuster_core::model::FlashCrowd;
use rand::SeedableRng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use tracing::info;

use crate::text::{counted, moment};
pub use args::Args;
use line::{Line, Message};

/// 2026-01-01 00:00:00 UTC, where a log of modelled visitors begins.
const EPOCH: i64 = 1_767_225_600;
/// Addresses in 198.18.0.0/15, which is reserved for benchmarks.
const POOL: u64 = 1 << 17;

/// The traffic that the botnet hides in.
struct Backdrop {
    /// In order of time.
    lines: Vec<Line>,
    /// The real requests that a botmaster would have collected. Empty for the modelled site, which has no end of them.
    dictionary: Vec<Message>,
    agents: Vec<Box<[u8]>>,
    /// When the attack begins, in seconds since 1970.
    onset: i64,
    /// The number of the first [`address`] that no modelled visitor has.
    next_address: u64,
}

impl Backdrop {
    fn free_addresses(&self, count: u32) -> Vec<IpAddr> {
        let taken: ahash::AHashSet<&Client> = self.lines.iter().map(|line| &line.client).collect();
        let free = (self.next_address..).map(address).filter(|&new| !taken.contains(&Client::address(new, 128)));
        free.take(count as usize).collect()
    }

    fn add_crowd(&mut self, args: &Args) {
        let people = self.free_addresses(args.flash_crowd);
        self.lines.extend(FlashCrowd::new(people.len()).requests(args.duration.into(), args.seed).map(|sent| Line {
            time: self.onset + sent.time as i64,
            client: Client::address(people[sent.bot], 128),
            message: Message::get(format!("/launch/{}", sent.message)),
            agent: self.agents[sent.bot % self.agents.len()].clone(),
        }));
        self.lines.sort_by_key(|line| line.time);
    }
}

pub fn run(args: &Args) -> Result<()> {
    args.check()?;
    let truth = args.truth.clone().or_else(|| (args.out != Path::new("-")).then(|| beside(&args.out)));
    for written in [Some(&args.out), truth.as_ref()].into_iter().flatten() {
        let same =
            |log: &PathBuf| log.canonicalize().is_ok_and(|log| written.canonicalize().is_ok_and(|out| out == log));
        ensure!(
            !args.background.iter().any(same),
            "{} is a background log, and would be overwritten",
            written.display()
        );
    }
    let mut rng = ChaCha8Rng::seed_from_u64(args.seed);
    let mut backdrop =
        if args.background.is_empty() { site::backdrop(args, &mut rng) } else { background::backdrop(args, &mut rng)? };

    backdrop.add_crowd(args);
    let bots = backdrop.free_addresses(args.bots);
    let agents: Vec<&[u8]> =
        bots.iter().map(|_| backdrop.agents.choose(&mut rng).map_or(&b"-"[..], |agent| agent)).collect();

    let mut log = line::Writer::new(create(&args.out)?, args.json);
    let mut visitors = backdrop.lines.iter().peekable();
    let mut active = vec![false; bots.len()];
    for sent in args.attack().requests(args.duration.into(), args.seed) {
        let time = backdrop.onset + sent.time as i64;
        while let Some(line) = visitors.next_if(|line| line.time <= time) {
            log.write(line.time, &line.client, &line.message, &line.agent)?;
        }
        let mut message = match backdrop.dictionary.len() as u64 {
            0 => site::message(sent.message),
            size => backdrop.dictionary[(sent.message % size) as usize].clone(),
        };
        sent.nonce.iter().for_each(|&nonce| message.bust_cache(nonce));
        log.write(time, &bots[sent.bot], &message, agents[sent.bot])?;
        active[sent.bot] = true;
    }
    visitors.try_for_each(|line| log.write(line.time, &line.client, &line.message, &line.agent))?;
    let lines = log.finish()?;

    let mut senders = bots.iter().zip(&active).filter(|(_, active)| **active).map(|(&bot, _)| Client::address(bot, 64));
    let mut report =
        format!("{} with {}", counted(lines, "simulated line"), counted(senders.clone().count() as u64, "bot"));
    report += &format!(" from {}", moment(backdrop.onset));
    if let Some(path) = truth {
        let mut file = create(&path)?;
        senders.try_for_each(|bot| writeln!(file, "{bot}"))?;
        file.flush()?;
        report += &format!("; they are listed in {}", path.display());
    }
    info!(label = "wrote", "{report}");
    Ok(())
}

fn beside(log: &Path) -> PathBuf {
    log.with_added_extension("bots")
}

fn create(path: &Path) -> Result<BufWriter<Box<dyn Write>>> {
    let out: Box<dyn Write> = match path.to_str() {
        Some("-") => Box::new(std::io::stdout().lock()),
        _ => Box::new(File::create(path).with_context(|| format!("cannot write {}", path.display()))?),
    };
    Ok(BufWriter::with_capacity(1 << 18, out))
}

/// A different address for each `number`, scattered so that it says nothing about who has it.
/// When the IPv4 pool runs out they are in the IPv6 documentation range, one to a /64.
fn address(number: u64) -> IpAddr {
    match number.checked_sub(POOL) {
        None => Ipv4Addr::from_bits(0xc612_0000 + (number * 77_777 % POOL) as u32).into(),
        Some(rest) => Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(rest) << 64 | 1).into(),
    }
}
