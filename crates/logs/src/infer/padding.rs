//! Spaces that only line the columns up, and so differ from line to line.

/// With one of these between two fields, further spaces cannot be a blank field.
const SEPARATORS: &[u8] = b"|;,\t";

/// What is left of `literal` however its neighbours are padded.
pub fn core(literal: &[u8]) -> &[u8] {
    let Some(first) = literal.iter().position(|&byte| byte != b' ') else { return &literal[..literal.len().min(1)] };
    &literal[first..=literal.iter().rposition(|&byte| byte != b' ').unwrap_or(first)]
}

/// The literal for a template, from its `variants` in the lines. They have one core, and there is at least one.
pub fn least(variants: &[&[u8]]) -> Vec<u8> {
    let (first, core) = (variants[0], core(variants[0]));
    let is_separator = core.iter().any(|byte| SEPARATORS.contains(byte));
    // Spaces that never vary may surround a blank field, which a client could fill with an address.
    if !is_separator && variants.iter().all(|variant| *variant == first) {
        return first.into();
    }
    if core == b" " {
        return core.into();
    }
    // A value that is wider than any so far may leave no padding at all beside a separator.
    let space = |has: fn(&[u8], &[u8]) -> bool| {
        let is_fixed = variants.iter().all(|variant| has(variant, b" ") && !(is_separator && has(variant, b"  ")));
        if is_fixed { &b" "[..] } else { b"" }
    };
    [space(<[u8]>::starts_with), core, space(<[u8]>::ends_with)].concat()
}
