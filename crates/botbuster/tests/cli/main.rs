//! The real binary, with nothing else installed.

#[cfg(feature = "full")]
mod bans_over_time;
#[path = "../common/mod.rs"]
mod common;
#[cfg(feature = "full")]
mod crawlers;
mod events;
#[cfg(feature = "full")]
mod experiment;
mod explain;
mod figures;
#[cfg(feature = "full")]
mod gate;
#[cfg(feature = "full")]
mod history;
#[cfg(feature = "full")]
mod holds;
#[cfg(not(feature = "full"))]
mod left_out;
#[cfg(feature = "full")]
mod manual;
#[cfg(feature = "full")]
mod own_rules;
mod owners;
mod parse;
#[cfg(feature = "full")]
mod promises;
#[cfg(feature = "full")]
mod proxy;
#[cfg(feature = "full")]
mod running;
mod scan;
mod scrapers;
#[cfg(feature = "full")]
mod search_engines;
mod simulate;
#[cfg(feature = "full")]
mod stored;
mod summary;
#[cfg(feature = "full")]
mod syslog;
#[cfg(feature = "full")]
mod trait_rules;
#[cfg(feature = "full")]
mod watch;
#[cfg(feature = "full")]
mod web;
#[cfg(feature = "full")]
mod webhook;

impl common::Folder {
    /// Adds an hour of calm to `flood.log`.
    pub fn calm_down(&self) {
        self.ok("botbuster simulate --bots 0 --calm 4800 --duration 0 --seed 2 | awk '$4 >= \"[01/Jan/2026:00:20:00\"' >> flood.log");
    }
}

/// A bot of [`common::floods`], as it is listed.
fn bot_network(number: u32) -> String {
    common::floods::bot(number).replace("::1", "::/64")
}
