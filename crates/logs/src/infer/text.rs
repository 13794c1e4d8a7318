//! Layouts of plain text, which are written out as nginx's `log_format`.

use std::fmt::Write;
use std::sync::Arc;

use ahash::AHashMap;

use super::assign::assign;
use super::columns::Column;
use super::timers::{UWSGI_UNIT, is_uwsgi_unit};
use super::tokens::{Tokens, tokens};
use super::{Guess, Outcome, Sample, has_address, own_network, padding, shell_word};
use crate::addresses::{address, is_upstream};
use crate::duration::Unit;
use crate::formats::Format;
use crate::formats::template::Template;
use crate::options::Options;
use crate::roles::{ByRole, FieldNames, Role};
use crate::time_shape::{find_time, is_clock, time_length};

const USUAL_SEPARATORS: [&[&str]; 8] =
    [&[" ", "\t"], &["\t"], &["|"], &[","], &[";"], &[" ", "\t", "|"], &[" ", "\t", ";"], &[" ", "\t", ","]];
/// Of the skeletons that one separator gives, so many of the commonest are tried, and as many of the shortest.
const SKELETONS: usize = 3;
/// Longer lines have nothing more to show, and are slow to cut.
const MAX_LINE: usize = 8192;
/// Lines in which an unusual separator is looked for.
const LOOKED_AT: usize = 20;
/// Fewer lines may all be an attacker's, so any second address in them is a doubt.
const ENOUGH_LINES: usize = 3;
/// The name of a column that holds one of the site's own machines. No label has a space.
const OWN_MACHINE: &str = "server of the site";

pub fn infer(sample: &Sample, options: &Options) -> Vec<Outcome> {
    let mut lines: Vec<&[u8]> = sample.iter().map(Vec::as_slice).filter(|line| line.len() <= MAX_LINE).collect();
    if lines.iter().any(|line| has_address(line)) {
        lines.retain(|line| has_address(line));
    }
    let mut outcomes = Vec::new();
    for separators in separators(&lines) {
        let rows: Vec<Tokens> = lines.iter().filter_map(|line| tokens(line, &separators)).collect();
        // A client's blank field looks like padding. So only most of the lines together can show padding, and those
        // that agree in every space are tried as they are too.
        if let Some(group) =
            likeliest_groups(&rows, padding::core).first().filter(|group| 2 * group.len() >= rows.len())
        {
            let literals = unpadded(group);
            if group.iter().any(|row| row.literals != literals) {
                outcomes.push(of_skeleton(&literals, group, options));
            }
        }
        let groups = likeliest_groups(&rows, |literal| literal);
        outcomes.extend(groups.iter().map(|group| of_skeleton(&group[0].literals, group, options)));
    }
    let doubt = |outcome| match outcome {
        Outcome::Sure(guess) if lines.len() < ENOUGH_LINES && has_second_client(&lines, options) => {
            let peer =
                super::read(&guess.format, lines[0]).ok().map(|fields| fields.peer.unwrap_or(fields.forwarded_for));
            Outcome::Doubt(vec![(String::from_utf8_lossy(&peer.unwrap_or_default()).into(), guess)])
        }
        outcome => outcome,
    };
    outcomes.into_iter().map(doubt).collect()
}

/// Whether a line holds two addresses that could be clients'. A version, as in `Chrome/140.0.0.0`, is none.
fn has_second_client(lines: &[&[u8]], options: &Options) -> bool {
    lines.iter().any(|line| {
        let words = line.split(|byte| !byte.is_ascii_hexdigit() && !b".:/".contains(byte));
        let clients = words.filter(|word| !is_upstream(word)).filter_map(address);
        let mut clients = clients.filter(|&client| !options.trusted_proxies.contains(client));
        clients.next().is_some_and(|first| clients.any(|other| other != first))
    })
}

/// The usual ones that the lines hold, and the punctuation that stands beside their times.
fn separators(lines: &[&[u8]]) -> Vec<Vec<Vec<u8>>> {
    let is_held = |set: &&[&str]| {
        set.last().is_some_and(|last| set.len() == 2 || lines.iter().any(|line| line.contains(&last.as_bytes()[0])))
    };
    let mut sets: Vec<Vec<Vec<u8>>> = USUAL_SEPARATORS
        .into_iter()
        .filter(is_held)
        .map(|set| set.iter().map(|text| text.as_bytes().into()).collect())
        .collect();
    let is_mark = |byte: &&u8| !byte.is_ascii_alphanumeric() && !b"\"'[](){}<>/".contains(byte);
    for line in lines.iter().take(LOOKED_AT) {
        let epoch = || {
            line.windows(10)
                .position(super::columns::is_epoch)
                .map(|at| at..at + line[at..].iter().take_while(|byte| byte.is_ascii_digit() || **byte == b'.').count())
        };
        let Some(time) = find_time(line).or_else(epoch) else { continue };
        let after: Vec<u8> =
            line[time.end..].iter().skip_while(|byte| b"\"'])}".contains(byte)).take_while(is_mark).copied().collect();
        let before = line[..time.start].iter().rev().skip_while(|byte| b"\"'[({".contains(byte)).take_while(is_mark);
        let before: Vec<u8> = before.copied().collect::<Vec<_>>().into_iter().rev().collect();
        // A dash may be the next field.
        let marks = [after, before]
            .into_iter()
            .flat_map(|run| [run.split(|&byte| byte == b'-').next().map(Vec::from), Some(run)]);
        for mark in marks.flatten().filter(|mark| !mark.trim_ascii().is_empty() && mark.len() <= 6) {
            if !sets.contains(&vec![mark.clone()]) && sets.len() < 2 * USUAL_SEPARATORS.len() {
                sets.push(vec![mark]);
            }
        }
    }
    sets
}

/// Groups the rows that have the same `part` of each literal.
fn likeliest_groups(rows: &[Tokens], part: fn(&[u8]) -> &[u8]) -> Vec<Vec<&Tokens>> {
    let mut groups: AHashMap<Vec<&[u8]>, Vec<&Tokens>> = AHashMap::new();
    for row in rows {
        groups.entry(row.literals.iter().map(|literal| part(literal)).collect()).or_default().push(row);
    }
    let mut groups: Vec<_> = groups.into_iter().collect();
    groups.sort_by(|(a, a_rows), (b, b_rows)| (b_rows.len(), a.len(), a).cmp(&(a_rows.len(), b.len(), b)));
    // Most lines may be an attacker's, but those can only be longer.
    let commonest = groups.len().min(SKELETONS);
    groups[commonest..].sort_by_key(|(literals, _)| (literals.len(), literals.concat().len()));
    groups.into_iter().take(2 * SKELETONS).map(|(_, rows)| rows).collect()
}

/// The literals that `rows` share. They differ only in their padding.
fn unpadded(rows: &[&Tokens]) -> Vec<Vec<u8>> {
    let variants = |place: usize| rows.iter().map(|row| &row.literals[place][..]).collect::<Vec<_>>();
    (0..rows[0].literals.len()).map(|place| padding::least(&variants(place))).collect()
}

fn of_skeleton(literals: &[Vec<u8>], rows: &[&Tokens], options: &Options) -> Outcome {
    let column = |place: usize| Column {
        name: label(&literals[place]),
        values: rows.iter().map(|row| row.values[place].clone()).collect(),
        is_quoted: literals[place].ends_with(b"\"") || literals[place].ends_with(b"'"),
    };
    let mut columns: Vec<Column> = (0..literals.len() - 1).map(column).collect();
    // Elastic Beanstalk and others put the forwarded list in parentheses after the peer.
    for place in 1..columns.len() {
        if literals[place] == b" (" && columns[place - 1].share(super::clients::is_address) == 1.0 {
            columns[place].name = "x-forwarded-for".into();
        }
    }
    if let Some((client, own)) = own_network::find(&columns, options).filter(|_| rows.len() >= ENOUGH_LINES) {
        // Read as a forwarded list, the client is right whether or not a proxy wrote it.
        columns[client].name = "x-forwarded-for".into();
        own.into_iter().for_each(|place| columns[place].name = OWN_MACHINE.into());
    }
    assign(&columns, options, |roles| {
        let text = format(literals, &columns, roles);
        let template = Template::new(&text).ok()?.choose(&FieldNames::default()).ok()?.swap_remove(0);
        Some(Guess {
            format: Format::Template(Arc::new(template)),
            flags: format!("--log-format {}", shell_word(&text)),
        })
    })
}

/// The word that `literal` ends with, before any punctuation.
fn label(literal: &[u8]) -> String {
    let is_of_name = |c: char| c.is_ascii_alphanumeric() || "_.-".contains(c);
    let text = String::from_utf8_lossy(literal);
    let name = text.trim_end_matches(|c: char| !c.is_ascii_alphanumeric()).rsplit(|c| !is_of_name(c)).next();
    name.unwrap_or_default().into()
}

fn format(literals: &[Vec<u8>], columns: &[Column], roles: &ByRole<usize>) -> String {
    let mut text = String::new();
    for (place, literal) in literals.iter().enumerate() {
        for (at, &byte) in literal.iter().enumerate() {
            // A letter must not lengthen the variable before it, nor a quote seem to be the config's.
            let is_edge =
                at == 0 && if place == 0 { byte == b' ' } else { byte.is_ascii_alphanumeric() || byte == b'_' };
            match byte {
                b'\t' => text += "\\t",
                b' '..=b'~' if !is_edge && !b"$%\\'#&".contains(&byte) => text.push(byte.into()),
                _ => _ = write!(text, "\\x{byte:02x}"),
            }
        }
        if let Some(column) = columns.get(place) {
            text += &variable(place, column, roles, literals);
        }
    }
    text
}

fn variable(place: usize, column: &Column, roles: &ByRole<usize>, literals: &[Vec<u8>]) -> String {
    let role_of = |place| roles.iter().find(|&(_, own)| own == place).map(|(role, _)| role);
    // As in the Common format. Any other dash may be a client's text on another day.
    let is_ident = place > 0 && role_of(place - 1) == Some(Role::Peer) && role_of(place + 2) == Some(Role::Time);
    match role_of(place) {
        Some(Role::Time) if column.share(|text| time_length(text).is_some()) > 0.0 => "$date_time",
        Some(Role::Time) if column.share(is_clock) > 0.0 => "$time_of_day",
        Some(Role::Time) => "$msec",
        Some(Role::Date) if column.share(|text| time_length(text).is_some()) > 0.0 => "$date_time",
        Some(Role::Date) => "$date",
        Some(Role::Peer) => "$remote_addr",
        Some(Role::ForwardedFor) => "$http_x_forwarded_for",
        Some(Role::Request) => "$request",
        Some(Role::Method) => "$request_method",
        Some(Role::Target) => "$request_uri",
        Some(Role::Query) => "$args",
        Some(Role::Host) => "$http_host",
        Some(Role::Agent) => "$http_user_agent",
        Some(Role::Status) => "$status",
        Some(Role::Referer) => "$http_referer",
        Some(Role::Protocol) => "$server_protocol",
        Some(Role::Ja4) => "$ja4",
        Some(role @ (Role::Duration | Role::UpstreamDuration)) => return timer(role, roles.unit(role)),
        None if column.name == OWN_MACHINE => "$private_addr",
        // As a literal, it shows which of many words is the timer.
        None if place > 0 && role_of(place - 1) == Some(Role::Duration) && is_uwsgi_unit(column) => UWSGI_UNIT,
        None if is_ident
            && literals[place + 1] == b" "
            && literals[place + 2].ends_with(b" [")
            && role_of(place + 1).is_none()
            && column.share(|text| text == b"-") == 1.0 =>
        {
            "-"
        }
        Some(Role::Wrapped) | None => return format!("$field{}", place + 1),
    }
    .into()
}

/// `$request_time` is not used: it must be a number, so a line with anything else there would be lost.
fn timer(role: Role, unit: Unit) -> String {
    let unit = if unit == Unit::FractionalSeconds { Unit::Seconds } else { unit };
    let stem = if role == Role::Duration { "$duration" } else { "$upstream_duration" };
    unit.word().map_or(stem.into(), |word| format!("{stem}_{word}"))
}
