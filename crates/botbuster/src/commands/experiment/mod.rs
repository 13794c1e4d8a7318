//! `botbuster experiment`: the paper's figures, and where its claims stop holding.

mod beyond;
mod claims;
mod figure;
mod shares;
mod svg;
mod theory;
mod trial;
mod users;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use figure::Figure;
use indicatif::{ProgressBar, ProgressStyle};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;
use users::Users;

use crate::options::InputFlags;

/// The paper's observation window.
const WINDOW_S: f64 = 120.0;

#[derive(clap::Args)]
pub struct Args {
    /// The folder for the figures, each an SVG file with a CSV of its data
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Take the users from these logs, cut into two-minute visits, not from the model
    #[arg(long, value_name = "LOG", num_args = 1..)]
    traces: Vec<PathBuf>,
    /// Trials for each curve
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(2..=10_000))]
    trials: u32,
    /// The same seed and flags give the same files
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    input: InputFlags,
}

pub struct Lab {
    seed: u64,
    trials: u32,
    /// Visits of two minutes, and longer ones for Theorem 2.
    users: Users,
    long_users: Users,
    has_traces: bool,
}

impl Lab {
    /// Runs the trials in parallel. Each has the same generator in every experiment, so that
    /// curves differ by their settings and not by luck.
    fn repeat<T: Send>(&self, trial: impl Fn(&mut ChaCha8Rng) -> T + Sync) -> Vec<T> {
        let run = |number: u32| {
            let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
            rng.set_stream(u64::from(number) + 1);
            trial(&mut rng)
        };
        (0..self.trials).into_par_iter().map(run).collect()
    }
}

pub fn run(args: &Args) -> Result<()> {
    let lengths = [WINDOW_S, shares::LONGEST_WINDOW_S];
    let [users, long_users] = match args.traces[..] {
        [] => lengths.map(|seconds| Users::modelled(users::OVERLAP, seconds, args.seed)),
        _ => Users::from_logs(&args.traces, &args.input.options()?, lengths, args.seed)?,
    };
    let lab = Lab { seed: args.seed, trials: args.trials, users, long_users, has_traces: !args.traces.is_empty() };
    std::fs::create_dir_all(&args.out).with_context(|| format!("cannot make {}", args.out.display()))?;

    let experiments: [fn(&Lab) -> Vec<Figure>; 7] = [
        theory::theorem_1,
        theory::condition,
        theory::remark_5,
        shares::over_time,
        shares::theorem_2,
        beyond::overlap,
        beyond::strategies,
    ];
    let bar = ProgressBar::new(experiments.len() as u64)
        .with_style(ProgressStyle::with_template("experiments {wide_bar} {pos} of {len}")?);
    let mut figures = Vec::new();
    bar.tick();
    for experiment in experiments {
        figures.extend(experiment(&lab));
        bar.inc(1);
    }
    bar.finish_and_clear();
    for figure in &figures {
        for (ending, content) in [("svg", svg::draw(figure)?), ("csv", figure.csv())] {
            let path = args.out.join(&figure.name).with_extension(ending);
            std::fs::write(&path, content).with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    let mut out = std::io::stdout().lock();
    claims::check(&lab, &figures).iter().try_for_each(|(claim, result)| writeln!(out, "{claim}\n    {result}"))?;
    Ok(writeln!(out, "Wrote {} figures to {}.", figures.len(), args.out.display())?)
}
