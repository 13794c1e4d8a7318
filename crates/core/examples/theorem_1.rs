//! Watches a botnet's message innovation rate converge on R(alpha, lambda).
//!
//! Run it with `cargo run -p botbuster-core --example theorem_1`.

use std::collections::HashSet;

use botbuster_core::model::Attack;
use botbuster_core::paper::{Counts, botnet_mir};

fn main() {
    let attack = Attack::new(10);
    println!("R(alpha, lambda) = {:.2}", botnet_mir(attack.alpha, attack.bots as f64 * attack.rate));
    for seconds in [10.0, 100.0, 1000.0, 10_000.0] {
        let messages: Vec<u64> = attack.requests(seconds, 1).map(|sent| sent.message).collect();
        let counts =
            Counts { requests: messages.len() as u64, distinct: HashSet::<&u64>::from_iter(&messages).len() as u64 };
        let rates = counts.indicators(seconds);
        println!("after {seconds:>5} s: MIR {:.2}, EDR estimate {:.2}", rates.rho, rates.alpha);
    }
}
