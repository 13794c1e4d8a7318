//! Says why no layout was found: the line, what it has, what it lacks, and the flag to try.

use super::{Level, Refusal, built_in};
use crate::fields::{MISMATCH, Reason};
use crate::formats::Choice;
use crate::formats::table::CELL_BREAK;
use crate::infer::{self, Guess, Lack, Outcome, Sample, has_address};
use crate::options::Options;
use crate::roles::Role;

pub const TWO_CLIENTS: Reason = "it has several addresses that could be the client";
/// Bytes of the line that are shown.
const SHOWN: usize = 400;
const PASTE: &str = "give the format from your server's config with --log-format, in single quotes";

fn shown(sample: &Sample) -> Option<String> {
    let line = sample.iter().find(|line| has_address(line)).or(sample.first())?;
    let text = String::from_utf8_lossy(&line[..line.len().min(SHOWN)]).replace(char::from(CELL_BREAK), " | ");
    Some(format!("  Line:    {text}{}", if line.len() > SHOWN { "…" } else { "" }))
}

pub fn two_clients(sample: &Sample, guesses: &[(String, Guess)]) -> Refusal {
    let choices =
        guesses.iter().map(|(client, guess)| format!("\n  If {client} is who connected, give {}", guess.flags));
    let advice = "If one is your proxy, naming it with --trusted-proxy is enough.";
    let message = shown(sample).map(|line| format!("{line}{}\n  {advice}", choices.collect::<String>()));
    Refusal { reason: TWO_CLIENTS, message }
}

pub fn lacking(sample: &Sample, lack: Option<Lack>) -> Refusal {
    let Lack { found, unknown, has_names } = lack.unwrap_or_default();
    let has = |roles: &[Role]| found.iter().any(|(role, _)| roles.contains(role));
    let needs: [(&[Role], Reason); 3] = [
        (&[Role::Peer, Role::ForwardedFor], "it has no field for the client's address"),
        (&[Role::Time, Role::Date], "it has no field for the time"),
        (&[Role::Target, Role::Request], "it has no field for the request or its URL"),
    ];
    let missing: Vec<_> = needs.into_iter().filter(|(roles, _)| !has(roles)).collect();
    let words: Vec<&str> = missing.iter().map(|(roles, _)| roles[0].word()).collect();
    let described: Vec<String> = found.iter().map(|(role, example)| format!("{} {example}", role.word())).collect();
    let advice = match (unknown, has_names && !words.is_empty()) {
        (Some(flag), _) => format!("another name: {flag} names no key or column of this file"),
        (None, true) => words.iter().map(|word| format!("--field {word}=NAME")).collect::<Vec<_>>().join(" "),
        (None, false) => PASTE.into(),
    };
    let or = |text: String, none: &str| if text.is_empty() { none.into() } else { text };
    let (described, words) =
        (or(described.join(", "), "nothing"), or(words.join(", "), "one layout that fits most lines"));
    Refusal {
        reason: missing.first().filter(|_| !found.is_empty()).map_or(MISMATCH, |(_, reason)| reason),
        message: shown(sample)
            .map(|line| format!("{line}\n  Found:   {described}\n  Missing: {words}\n  Try:     {advice}")),
    }
}

pub fn of_header(line: &[u8], reason: Reason) -> Refusal {
    let advice = "--field client=NAME, and so for the time and the target, or leave --log-format out";
    Refusal { reason, message: shown(&[line.into()]).map(|line| format!("{line}\n  Try:     {advice}")) }
}

/// For a format that the user gave.
pub fn mismatch(levels: &[Level], options: &Options) -> Refusal {
    let sample = &levels[0].sample;
    let reason = built_in::candidates(sample, options)
        .first()
        .zip(sample.first())
        .and_then(|(format, line)| infer::read(format, line).err());
    let mut detecting = Options { fields: Default::default(), ..options.clone() };
    detecting.format.choice = Choice::Detect;
    let advice = match infer::infer(sample, &detecting) {
        _ if built_in::best(levels, &detecting).is_some() => "without --log-format: the format is built in".into(),
        Outcome::Sure(guess) => guess.flags,
        _ => "the format that the server's config has for this very file".into(),
    };
    Refusal {
        reason: reason.unwrap_or(MISMATCH),
        message: shown(sample).map(|line| format!("{line}\n  Try:     {advice}")),
    }
}
