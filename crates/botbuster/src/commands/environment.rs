//! Flags that are given as environment variables, as containers have them: `BOTBUSTER_TO` for `--to`.

use std::ffi::OsString;

use anyhow::{Result, bail};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command};

const PREFIX: &str = "BOTBUSTER_";
/// These take any of their flags so.
const SERVICES: [&str; 3] = ["proxy", "watch", "ship"];
/// These take only `--state`, so that they find a service's state inside its container.
const CONTROLS: [&str; 2] = ["bans", "holds"];

/// The command line `words`, with a flag for each variable that `get` has a value for. A flag that is there already wins.
pub fn with_flags(
    mut words: Vec<OsString>,
    command: Command,
    get: impl Fn(&str) -> Option<String>,
) -> Result<Vec<OsString>> {
    // Whatever is wrong with the command line is told when it is parsed in earnest.
    let Ok(matches) = command.clone().try_get_matches_from(&words) else { return Ok(words) };
    let Some((name, given)) = matches.subcommand() else { return Ok(words) };
    let mut added = Vec::new();
    for flag in command.find_subcommand(name).into_iter().flat_map(Command::get_arguments) {
        let Some(long) = flag.get_long() else { continue };
        let is_taken = SERVICES.contains(&name) || (CONTROLS.contains(&name) && long == "state");
        let variable = format!("{PREFIX}{}", long.to_ascii_uppercase().replace('-', "_"));
        if is_taken
            && given.value_source(flag.get_id().as_str()) != Some(ValueSource::CommandLine)
            && let Some(value) = get(&variable).filter(|value| !value.is_empty())
        {
            added.extend(as_flags(flag, long, &variable, &value)?);
        }
    }
    words.splice(2..2, added.into_iter().map(OsString::from));
    Ok(words)
}

fn as_flags(flag: &Arg, long: &str, variable: &str, value: &str) -> Result<Vec<String>> {
    Ok(match (flag.get_action(), value.to_ascii_lowercase().as_str()) {
        (ArgAction::SetTrue, "1" | "true" | "yes" | "on") => vec![format!("--{long}")],
        (ArgAction::SetTrue, "0" | "false" | "no" | "off") => Vec::new(),
        (ArgAction::SetTrue, _) => bail!("{variable} must be true or false"),
        (ArgAction::Append, _) => {
            value.split(',').map(str::trim).filter(|one| !one.is_empty()).map(|one| format!("--{long}={one}")).collect()
        }
        _ => vec![format!("--{long}={value}")],
    })
}
