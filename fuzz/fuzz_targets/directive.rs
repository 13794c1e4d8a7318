//! A pasted format, then lines in it.
#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (format, lines) = text.split_once('\n').unwrap_or((text, ""));
    botbuster_fuzz::check(format, lines.as_bytes());
});
