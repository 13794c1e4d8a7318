//! `botbuster completions` and `botbuster man`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Command;

#[derive(clap::Args)]
pub struct CompletionsArgs {
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub struct ManArgs {
    /// Where the pages go
    folder: PathBuf,
}

pub fn completions(args: &CompletionsArgs, mut program: Command) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut program, "botbuster", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

pub fn man(args: &ManArgs, program: Command) -> Result<()> {
    std::fs::create_dir_all(&args.folder)?;
    Ok(clap_mangen::generate_to(program, &args.folder)?)
}
