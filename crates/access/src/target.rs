//! A request's target and host as a server will route them. `/%73earch`, `//search` and `/x/../search` are all `/search`.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

/// What a browser escapes in a path, besides all that is not ASCII.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'`').add(b'{').add(b'}');

/// The path and query of `target`, which may be a whole URL.
pub fn without_origin(target: &[u8]) -> Cow<'_, [u8]> {
    let scheme = target.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    let Some(rest) = target[scheme..].strip_prefix(b"://") else { return target.into() };
    match &rest[rest.iter().position(|byte| b"/?".contains(byte)).unwrap_or(rest.len())..] {
        rest @ [b'/', ..] => rest.into(),
        rest => [b"/", rest].concat().into(),
    }
}

/// The path, and the query with its `?`.
pub fn split(target: &[u8]) -> (&[u8], &[u8]) {
    target.split_at(target.iter().position(|&byte| byte == b'?').unwrap_or(target.len()))
}

/// `target` with its escapes undone, and no empty, `.` or `..` segment.
pub fn normalized(target: &[u8]) -> Cow<'_, [u8]> {
    let (path, query) = split(target);
    let is_odd = |pair: &[u8]| matches!(pair, b"//" | b"/.");
    if path.starts_with(b"/") && !target.contains(&b'%') && !path.windows(2).any(is_odd) {
        return target.into();
    }
    let decoded: Cow<'_, [u8]> = percent_decode(path).into();
    let mut segments: Vec<&[u8]> = Vec::new();
    for segment in decoded.split(|&byte| byte == b'/') {
        match segment {
            b"" | b"." => {}
            b".." => _ = segments.pop(),
            _ => segments.push(segment),
        }
    }
    let is_folder = matches!(decoded.rsplit(|&byte| byte == b'/').next(), Some(b"" | b"." | b".."));
    segments.extend((is_folder || segments.is_empty()).then_some(&b""[..]));
    let mut normalized = Vec::with_capacity(target.len() + 1);
    for &byte in segments.iter().flat_map(|&segment| b"/".iter().chain(segment)) {
        // An escaped question mark begins no query.
        if byte == b'?' { normalized.extend(b"%3F") } else { normalized.push(byte) }
    }
    normalized.extend(percent_decode(query));
    normalized.into()
}

/// A [`normalized`] target as a browser would send it, and so as a rule from a log has it.
pub fn as_in_rules(normalized: &[u8]) -> Cow<'_, str> {
    percent_encode(normalized, ESCAPED).into()
}

/// Whether every server reads the path of `target` as [`normalized`] does. Some take other ways out of a folder.
pub fn is_unambiguous(target: &[u8]) -> bool {
    let (path, _) = split(target);
    let decoded: Cow<'_, [u8]> = percent_decode(path).into();
    let slashes = |path: &[u8]| path.iter().filter(|&&byte| byte == b'/').count();
    let has_trick = decoded.windows(2).any(|pair| pair == b"..") || decoded.iter().any(|byte| br"%;\".contains(byte));
    !has_trick && !path.starts_with(b"//") && !target.contains(&b'#') && slashes(&decoded) == slashes(path)
}

/// `target` with its escapes undone, and no other change. An escaped question mark still begins no query.
pub fn decoded(target: &[u8]) -> Vec<u8> {
    let ((path, query), mut decoded) = (split(target), Vec::with_capacity(target.len()));
    percent_decode(path).for_each(|byte| if byte == b'?' { decoded.extend(b"%3F") } else { decoded.push(byte) });
    decoded.extend(percent_decode(query));
    decoded
}

/// What else some server may take `target` for. Most targets have no other reading.
pub fn other_readings(target: &[u8]) -> Vec<Vec<u8>> {
    let is_usual = |byte: &u8| byte.is_ascii_graphic() && !b"%+;\\\"#<>`{}".contains(byte);
    if target.iter().all(is_usual) && matches!(normalized(target), Cow::Borrowed(_)) {
        return Vec::new();
    }
    let mut readings = vec![normalized(target).into_owned()];
    if !is_unambiguous(target) {
        readings.extend([decoded(target), normalized(&loosened(target)).into_owned()]);
    }
    readings.extend(
        after_authority(target).iter().flat_map(|rest| [normalized(rest).into(), normalized(&loosened(rest)).into()]),
    );
    // Most applications read a plus in the query as a space. That reading comes before escapes are undone.
    if let Cow::Owned(with_spaces) = with_plus_as_space(target) {
        readings.extend(other_readings(&with_spaces));
        readings.push(with_spaces);
    }
    // A rule from a log has its target as a browser escapes it.
    readings.extend(readings.iter().map(|reading| as_in_rules(reading).as_bytes().to_vec()).collect::<Vec<_>>());
    readings.retain(|reading| reading != target);
    readings.sort_unstable();
    readings.dedup();
    readings
}

/// `target` with each plus of its query written as an escaped space.
pub fn with_plus_as_space(target: &[u8]) -> Cow<'_, [u8]> {
    let (path, query) = split(target);
    if !query.contains(&b'+') {
        return target.into();
    }
    [path, &query.split(|&byte| byte == b'+').collect::<Vec<_>>().join(&b"%20"[..])].concat().into()
}

/// The path and query that remain if `target` is read as a URL with a host, as Node's `new URL` reads `//x/admin`.
fn after_authority(target: &[u8]) -> Option<&[u8]> {
    let slashes = target.iter().take_while(|byte| br"/\".contains(byte)).count();
    let rest = (slashes >= 2).then(|| &target[slashes..])?;
    Some(&rest[rest.iter().position(|byte| br"/\?#".contains(byte)).unwrap_or(rest.len())..])
}

/// `target` as the most lenient servers read it: they drop a fragment and each segment's `;parameters`, take a
/// backslash for a slash, and undo escapes once more than [`normalized`] will.
fn loosened(target: &[u8]) -> Vec<u8> {
    let before = |text: &[u8], end: u8| text.iter().position(|&byte| byte == end).unwrap_or(text.len());
    let (path, query) = split(&target[..before(target, b'#')]);
    let path = decoded(path);
    let segments = path.split(|byte| br"/\".contains(byte)).map(|segment| &segment[..before(segment, b';')]);
    [&segments.collect::<Vec<_>>().join(&b'/'), query].concat()
}

/// A log cannot tell a header of one dash from none, so no rule can.
pub fn as_logged(value: &[u8]) -> &[u8] {
    if value == b"-" { b"" } else { value }
}

/// `host` as servers route it: in lower case, with no port and no final dot.
pub fn bare_host(host: &[u8]) -> Cow<'_, [u8]> {
    let colon = host.iter().rposition(|&byte| byte == b':').filter(|_| !host.ends_with(b"]"));
    let name = &host[..colon.unwrap_or(host.len())];
    let name = name.strip_suffix(b".").unwrap_or(name);
    if name.iter().any(u8::is_ascii_uppercase) { name.to_ascii_lowercase().into() } else { name.into() }
}

#[test]
fn every_spelling_of_a_path_is_routed_alike() {
    let normalized = |target: &str| String::from_utf8(normalized(&without_origin(target.as_bytes())).into()).unwrap();
    for target in
        ["/%73earch", "//search", "/./search", "/x/../search", "/x/%2e%2E/search", "/../search", "HTTP://a:1/search"]
    {
        assert_eq!(normalized(target), "/search", "{target}");
    }
    assert_eq!(
        ["/a/b/..", "/a//", "/..", "", "http://a?b", "/.well-known/"].map(normalized),
        ["/a/", "/a/", "/", "/", "/?b", "/.well-known/"]
    );
    assert_eq!(["/caf%c3%a9?%71=//..", "/a%3Fb?c"].map(normalized), ["/café?q=//..", "/a%3Fb?c"]);
    assert_eq!(as_in_rules("/café au".as_bytes()), "/caf%C3%A9%20au");
}
