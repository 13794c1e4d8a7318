//! Flags that are given as environment variables, as containers have them: `BOTBUSTER_TO` for `--to`.

use clap::{Arg, ArgAction, Command};

const PREFIX: &str = "BOTBUSTER_";
/// These take any of their flags so.
const SERVICES: [&str; 3] = ["proxy", "watch", "ship"];
/// These take only `--state`, so that they find a service's state inside its container.
const CONTROLS: [&str; 3] = ["bans", "holds", "cache"];

/// An empty variable counts as not set, since a compose file passes on those that it has no value for so.
pub fn with_own_variables(command: Command) -> Command {
    with_variables(command, |flag, name| match std::env::var_os(name) {
        Some(value) if !value.is_empty() => as_in_variables(flag, name).env(name.to_owned()).hide_env(true),
        _ => flag,
    })
}

/// The same for another process, whose variables `get` has.
pub fn with_variables_of(command: Command, get: impl Fn(&str) -> Option<String>) -> Command {
    with_variables(command, |flag, name| match get(name) {
        Some(value) if !value.is_empty() => as_in_variables(flag, name).default_value(value),
        _ => flag,
    })
}

/// Gives `change` each flag that has a variable, with the variable's name.
fn with_variables(command: Command, change: impl Fn(Arg, &str) -> Arg) -> Command {
    command.mut_subcommands(|subcommand| {
        let (is_service, is_control) =
            (SERVICES.contains(&subcommand.get_name()), CONTROLS.contains(&subcommand.get_name()));
        subcommand.mut_args(|flag| match flag.get_long() {
            Some(long) if is_service || (is_control && long == "state") => {
                let name = format!("{PREFIX}{}", long.to_ascii_uppercase().replace('-', "_"));
                change(flag, &name)
            }
            _ => flag,
        })
    })
}

/// A variable cannot be repeated, so a list has commas. A switch has a word for on or off.
fn as_in_variables(flag: Arg, name: &str) -> Arg {
    let wrong = format!("{name} must be true or false");
    match flag.get_action() {
        ArgAction::Append => flag.value_delimiter(',').value_parser(|one: &str| Ok::<_, String>(one.trim().to_owned())),
        ArgAction::SetTrue => flag.value_parser(move |word: &str| match word.to_ascii_lowercase().as_str() {
            "1" | "true" | "yes" | "on" => Ok(true),
            "0" | "false" | "no" | "off" => Ok(false),
            _ => Err(wrong.clone()),
        }),
        _ => flag,
    }
}
