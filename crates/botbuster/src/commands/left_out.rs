//! In the small build, this takes the place of each command that was left out.

use std::ffi::OsString;

pub const NOTE: &str = "This is the small build: it has scan, explain, parse and simulate. For the other commands, \
    build without --no-default-features.";

/// Takes anything, so that the user hears of the build and not of an unknown flag.
#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Args {
    #[arg(allow_hyphen_values = true, trailing_var_arg = true, hide = true)]
    ignored: Vec<OsString>,
}

pub type CompletionsArgs = Args;
pub type ManArgs = Args;
pub type ProxyArgs = Args;

pub fn error(what: &str) -> anyhow::Error {
    anyhow::anyhow!(
        "{what} is not in this small build. To get it, build again without --no-default-features: \
         cargo build --release -p botbuster"
    )
}
