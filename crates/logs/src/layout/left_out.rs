//! Whether a layout that reads most lines reads them only in part.

use memchr::memmem;

use super::MOST;
use crate::fields::{Fields, present, request_line, status};
use crate::formats::Format;
use crate::infer::{self, Sample, is_usual_status};

/// A warning, if most lines hold something that `format` does not find.
pub fn warning(format: &Format, sample: &Sample) -> Option<String> {
    let read: Vec<(&[u8], Fields<'_>)> =
        sample.iter().filter_map(|line| Some((&line[..], infer::read(format, line).ok()?))).collect();
    let in_most = |test: fn(&[u8], &Fields<'_>) -> bool| {
        read.iter().filter(|(line, fields)| test(line, fields)).count() as f32 > MOST * read.len() as f32
    };
    let faults = [
        (in_most(has_more_in_target), "the target has other fields in it"),
        (in_most(lacks_status), "the status is not found"),
        (in_most(lacks_agent), "the user agent is not found"),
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

fn lacks_agent(line: &[u8], fields: &Fields<'_>) -> bool {
    present(&fields.agent).is_empty() && memmem::find(line, b"Mozilla/").is_some()
}
