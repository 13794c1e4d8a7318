//! Whether a layout that reads most lines reads them only in part.

use memchr::memmem;

use super::{MOST, SAMPLE_LINES};
use crate::blocks::lines;
use crate::fields::{Fields, present, request_line, status, without_origin};
use crate::formats::Format;
use crate::infer::{self, Sample, is_usual_status};
use crate::time_shape::find_time;

/// A warning, if most lines hold something that `format` does not find.
pub fn warning(format: &Format, sample: &Sample) -> Option<String> {
    let read: Vec<(&[u8], Fields<'_>)> =
        sample.iter().filter_map(|line| Some((&line[..], infer::read(format, line).ok()?))).collect();
    let in_most = |test: fn(&[u8], &Fields<'_>) -> bool| {
        read.iter().filter(|(line, fields)| test(line, fields)).count() as f32 > MOST * read.len() as f32
    };
    let faults = [
        (in_most(has_more_in_target), "the target has other fields in it"),
        (in_most(has_no_path), "the target is no path"),
        (in_most(has_more_in_host), "the host has other fields in it"),
        (in_most(lacks_status), "the status is not found"),
        (in_most(lacks_agent), "the user agent is not found"),
        (in_most(has_cut_agent), "the user agent is cut short"),
    ];
    let faults: Vec<&str> = faults.into_iter().filter(|(is_so, _)| *is_so).map(|(_, fault)| fault).collect();
    (!faults.is_empty()).then(|| {
        format!(
            "its layout fits only in part: {}. Give the format from your server's config with --log-format, or name \
             the fields with --field",
            faults.join(", and ")
        )
    })
}

pub fn has_more_in_target(_: &[u8], fields: &Fields<'_>) -> bool {
    let (method, target) = request_line(&fields.request);
    (!method.is_empty() && target.contains(&b' ')) || memmem::find(&fields.target, b" HTTP/").is_some()
}

fn lacks_status(line: &[u8], fields: &Fields<'_>) -> bool {
    let mut words = line.split(|&byte| !byte.is_ascii_alphanumeric() && byte != b'.');
    status(&fields.status) == 0 && words.any(|word| word.len() == 3 && is_usual_status(word))
}

fn has_no_path(_: &[u8], fields: &Fields<'_>) -> bool {
    let (method, in_line) = request_line(&fields.request);
    let target = if method.is_empty() { present(&fields.target) } else { in_line };
    let (host, path) = without_origin(target);
    host.is_empty() && !path.starts_with(b"/") && path.contains(&b'/')
}

fn has_more_in_host(_: &[u8], fields: &Fields<'_>) -> bool {
    fields.host.trim_ascii().contains(&b' ')
}

fn lacks_agent(line: &[u8], fields: &Fields<'_>) -> bool {
    let has_browser = |text: &[u8]| memmem::find(text, b"Mozilla/").is_some();
    has_browser(line) && !has_browser(&fields.agent)
}

fn has_cut_agent(_: &[u8], fields: &Fields<'_>) -> bool {
    let count = |bracket: u8| memchr::memchr_iter(bracket, &fields.agent).count();
    count(b'(') > count(b')')
}

/// A warning, if the first lines of `block` have a word after their time that reads as a zone, such as `CET`.
///
/// It is not taken for one: a client may have written that word, and its line must not be lost for it.
pub fn zone_warning(block: &[u8]) -> Option<String> {
    let zone = |line: &[u8]| {
        let word =
            line[find_time(line)?.end..].strip_prefix(b" ")?.split(|byte| !byte.is_ascii_alphanumeric()).next()?;
        let is_zone =
            matches!(word, [_, _, b'T'] | [_, _, _, b'T'] | b"MSK") && word.iter().all(u8::is_ascii_uppercase);
        (is_zone && !infer::is_method(word)).then(|| word.escape_ascii().to_string())
    };
    let mut zones = lines(block).filter(|line| infer::has_address(line)).take(SAMPLE_LINES).map(zone);
    let first = zones.next()??;
    zones.all(|zone| zone.is_some()).then(|| {
        format!("its times are followed by {first}, and are read in this machine's zone: name theirs with --time-zone")
    })
}
