//! Chooses among the formats that are built in or pasted, and sees whether the lines hold more than that one reads.

use std::sync::Arc;

use ahash::AHashSet;

use super::{Layout, Level, NEARLY_ALL, left_out};
use crate::addresses::{address, hops, is_server, is_upstream, without_port};
use crate::fields::{Fields, present, request_line, status};
use crate::formats::balancers::Captures;
use crate::formats::combined::{self, Front};
use crate::formats::{Choice, Format};
use crate::infer::{self, Outcome, Sample, fit, is_host};
use crate::options::Options;
use crate::time_shape::time_length;

/// Scanners ask for a server by its few addresses. More than this many in front are clients or proxies.
const OWN_ADDRESSES: usize = 2;

/// The format that reads most lines, and the level at which it does.
pub fn best<'a>(levels: &'a [Level], options: &Options) -> Option<(&'a Level, Format)> {
    let mut best: Option<(_, &Level, Format)> = None;
    for level in levels {
        // On a tie, a prefix that could be taken off is no part of the line, and a colour code is a client's text.
        let depth = level.carriers.iter().filter(|carrier| !carrier.is_colour()).count();
        for format in candidates(&level.sample, options).into_iter().filter(|format| level.suits(format)) {
            let fit = fit(&format, &level.sample, options);
            let rank = (fit.lines, depth, fit.details);
            if fit.lines > 0 && best.as_ref().is_none_or(|(best, ..)| rank > *best) {
                best = Some((rank, level, format));
            }
        }
    }
    best.map(|(_, level, format)| (level, format))
}

pub fn candidates(sample: &Sample, options: &Options) -> Vec<Format> {
    let formats: Vec<Format> = match &options.format.choice {
        Choice::Among(formats) => formats.clone(),
        Choice::Pasted(template) => {
            return template
                .choose(&options.fields)
                .into_iter()
                .flatten()
                .map(Arc::new)
                .map(Format::Template)
                .collect();
        }
        _ => {
            let front = sample.iter().filter_map(|line| combined::front(line)).max().map(|(_, front)| front);
            let front = front.filter(|&front| !has_two_clients_in_front(sample, options) && !half_fits(front, sample));
            front.map(Format::Combined).into_iter().chain(Format::EVIDENT).collect()
        }
    };
    let with_names = |format| match format {
        Format::Haproxy(none) => Some(Format::Haproxy(Captures::new(&options.fields).unwrap_or(none))),
        // Inference puts the user's names first.
        Format::Json if options.fields.has_request_roles() => None,
        other => Some(other),
    };
    formats.into_iter().filter_map(with_names).collect()
}

/// Whether the ident, the time or the status is not where `front`'s format has it, which no client can bring about.
fn half_fits(front: Front, sample: &Sample) -> bool {
    let read: Vec<Fields<'_>> = sample.iter().filter_map(|line| combined::parse(line, front).ok()).collect();
    let is_status = |text: &[u8]| {
        present(text).is_empty()
            || text == b"-1"
            || text.starts_with(b"0")
            || (text.len() == 3 && (100..600).contains(&status(text)))
    };
    let has_ident = |head: &[u8]| {
        let words: Vec<&[u8]> = head.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).collect();
        matches!(words[..], [_, b"-", ..] | [_, _, b"-"]) && !is_server(words[0])
    };
    let mut heads = sample.iter().filter_map(|line| combined::around_time(line));
    (front == Front::Client && !heads.any(|(head, ..)| has_ident(head)))
        || has_time_elsewhere(sample)
        || 2 * read.iter().filter(|fields| is_status(&fields.status)).count() < read.len()
}

/// Whether another bracket stands between each line's time and its request.
fn has_time_elsewhere(sample: &Sample) -> bool {
    let mut parts = sample.iter().filter_map(|line| combined::around_time(line));
    parts.all(|(head, time, _)| head.contains(&b'[') && time_length(time).is_none() && !infer::is_time(time))
}

/// Whether each line begins with an address or a list, and then another address, and the first is no virtual host.
fn has_two_clients_in_front(sample: &Sample, options: &Options) -> bool {
    let (mut firsts, mut seconds, mut has_host) = (AHashSet::new(), AHashSet::new(), false);
    for (head, ..) in sample.iter().filter_map(|line| combined::around_time(line)) {
        let head = &head[..memchr::memmem::find(head, b" - ").unwrap_or(0)];
        let Some(at) = memchr::memrchr(b' ', head).filter(|&at| at > 0 && head[at - 1] != b',') else { return false };
        let (first, Some(second)) = (&head[..at], address(&head[at + 1..])) else { return false };
        seconds.insert(second);
        let has_port = first.contains(&b'.') && without_port(first).len() < first.len();
        match hops(first).next().filter(|_| !has_port) {
            Some(hop) => _ = firsts.insert(hop),
            None => has_host |= first != b"-",
        }
    }
    let is_proxy_second = seconds.iter().all(|&second| options.trusted_proxies.contains(second));
    let may_be_host = has_host || (seconds.len() > firsts.len() && !is_proxy_second);
    !firsts.is_empty() && (firsts.len() > OWN_ADDRESSES || !may_be_host)
}

/// `format` as it is, with a note on any address that it leaves unread.
pub fn plain(level: &Level, format: &Format, options: &Options) -> Layout {
    let share = |format: &Format, test: fn(&Fields<'_>) -> bool| {
        let passes = level.sample.iter().filter(|line| infer::read(format, line).is_ok_and(|fields| test(&fields)));
        passes.count() as f32 / level.requests() as f32
    };
    let note = match format {
        Format::Haproxy(_) if options.fields.is_empty() => (1..=Captures::MOST)
            .find(|&number| share(&Format::Haproxy(Captures::forwarded_in(number)), is_forwarded) >= super::MOST)
            .map(|number| {
                format!(
                    "captured header {number} holds addresses, and is not used, since the log does not name it. If \
                     your proxy sets it to the client, give --field forwarded={number}, with --trusted-proxy"
                )
            }),
        Format::Combined(Front::VirtualHost) if matches!(options.format.choice, Choice::Detect) => {
            (share(format, |fields| address(&fields.host).is_some() && !is_upstream(&fields.host)) == 1.0).then(|| {
                "each line begins with two addresses, and the second is taken for the client. If that is right, give \
                 --log-format vhost. If not, give the format from your server's config"
                    .into()
            })
        }
        _ => None,
    };
    level.layout(format.clone(), note)
}

fn is_forwarded(fields: &Fields<'_>) -> bool {
    hops(&fields.forwarded_for).next().is_some()
}

/// An inferred layout in the place of `format`, if it finds more in the same lines, from the same peers.
pub fn improved(level: &Level, format: &Format, options: &Options) -> Layout {
    let sample = &level.sample;
    // Only an inferred layout has the labels and columns that `--field` can name.
    let names_timer = !options.fields.only_timers().is_empty();
    let may_hold_more = match format {
        Format::Json => true,
        Format::Combined(_) => names_timer || sample.iter().all(|line| leaves_something(format, line)),
        _ => false,
    };
    if may_hold_more && let Outcome::Sure(guess) = infer::infer(sample, options) {
        let agrees = |line: &Vec<u8>| match (infer::read(format, line), infer::read(&guess.format, line)) {
            (Ok(known), Ok(guessed)) => {
                let nearest = |fields: &Fields<'_>| hops(&fields.forwarded_for).next();
                let moves_client = matches!(format, Format::Combined(_))
                    && is_forwarded(&known)
                    && nearest(&known) != nearest(&guessed);
                known.peer.is_none()
                    || known.peer == guessed.peer && known.moment() == guessed.moment() && !moves_client
            }
            (known, _) => known.is_err(),
        };
        let finds_peer = sample.iter().any(|line| {
            infer::read(format, line).is_ok_and(|known| known.peer.is_none())
                && infer::read(&guess.format, line).is_ok_and(|guessed| guessed.peer.is_some())
        });
        let [guessed, known] = [&guess.format, format].map(|format| fit(format, sample, options).details);
        let finds_more =
            guessed > known || guessed == known && (names_timer || finds_host(sample, format, &guess.format));
        if sample.iter().all(agrees) && (finds_more || finds_peer && matches!(format, Format::Json)) {
            return level.inferred(guess);
        }
    }
    plain(level, format, options)
}

/// Whether nearly every line has a host that only `guess` finds. A user's name may look like one, and is a client's text.
fn finds_host(sample: &Sample, known: &Format, guess: &Format) -> bool {
    let finds = |line: &&Vec<u8>| {
        let (Ok(known), Ok(Fields { host, .. })) = (infer::read(known, line), infer::read(guess, line)) else {
            return false;
        };
        let as_user = [b" - ", &host[..], b" "].concat();
        let is_user = combined::around_time(line).is_some_and(|(head, ..)| head.ends_with(&as_user));
        known.host.is_empty() && is_host(&host) && !is_user
    };
    sample.iter().filter(finds).count() as f32 >= NEARLY_ALL * sample.len() as f32
}

/// Whether a Combined `line` may have a request, a status, a host, an agent or a forwarded address somewhere that its format does not look.
fn leaves_something(format: &Format, line: &[u8]) -> bool {
    let (Ok(fields), Some((head, _, tail))) = (format.parse(line), combined::around_time(line)) else { return true };
    let (method, _) = request_line(&fields.request);
    let quotes = tail.iter().filter(|&&byte| byte == b'"').count();
    let has_more_words = head.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).count() > 3;
    let after_agent = tail.splitn(7, |&byte| byte == b'"').nth(6).unwrap_or_default();
    let may_be_forwarded =
        has_more_words && matches!(format, Format::Combined(Front::Client)) || !after_agent.is_empty();
    let after_request = tail.splitn(3, |&byte| byte == b'"').nth(2).unwrap_or_default();
    let mut other_words = [head, after_agent].into_iter().flat_map(|text| text.split(|byte| b" \"=".contains(byte)));
    let has_more_fields = after_request.trim_ascii().split(|&byte| byte == b' ').count() > 2;
    method.is_empty()
        || left_out::has_more_in_target(line, &fields)
        || (fields.agent.is_empty() && (quotes > 2 || has_more_fields))
        || (may_be_forwarded && !is_forwarded(&fields))
        || (fields.host.is_empty() && other_words.any(is_host))
}
