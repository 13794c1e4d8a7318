//! The `botbuster` command. ARCHITECTURE.md says what each folder does, and what it may import.

#![cfg_attr(
    not(feature = "full"),
    allow(dead_code, unused_imports, reason = "some shared items serve only the full build, which checks for these")
)]

#[cfg(feature = "full")]
mod certificates;
mod commands;
#[cfg(feature = "full")]
mod config;
#[cfg(feature = "full")]
mod daemon;
#[cfg(feature = "full")]
mod doctor;
#[cfg(feature = "full")]
mod enforce;
#[cfg(feature = "full")]
mod engine;
#[cfg(feature = "full")]
mod feed;
#[cfg(feature = "full")]
mod fleet;
#[cfg(feature = "full")]
mod health;
#[cfg(feature = "full")]
mod history;
mod incident;
mod input;
mod options;
mod policy;
mod render;
mod scan;
#[cfg(feature = "full")]
mod setup;
#[cfg(feature = "full")]
mod state;
mod text;
#[cfg(feature = "full")]
mod web;

use std::io::ErrorKind;
use std::process::ExitCode;

use tracing::error;

/// Batches are made on one thread and freed on another, which the system's allocator is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    text::stderr::start();
    match commands::Cli::read().and_then(commands::Cli::run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            error!("{error:#}");
            ExitCode::from(2)
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}
