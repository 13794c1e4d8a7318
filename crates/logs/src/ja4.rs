//! The form of a JA4 fingerprint, such as `t13d1516h2_8daaf6152771_e5627efa2ab1`.

pub const LENGTH: usize = 36;
/// What stands before it in the proxy's access log.
pub const LABEL: &[u8] = b" ja4=";
const UNDERSCORES: [usize; 2] = [10, 23];

pub fn is_ja4(text: &[u8]) -> bool {
    let fits = |(place, byte): (usize, &u8)| {
        if UNDERSCORES.contains(&place) { *byte == b'_' } else { byte.is_ascii_alphanumeric() }
    };
    text.len() == LENGTH && text.iter().enumerate().all(fits)
}

/// The fingerprint that ends a line of the proxy's access log, if it has one.
pub(crate) fn in_tail(tail: &[u8]) -> &[u8] {
    let last = tail.trim_ascii_end().split_last_chunk::<LENGTH>();
    last.filter(|(before, _)| before.ends_with(LABEL)).map_or(&[], |(_, ja4)| ja4)
}
