//! Detection, carriers, headers and inference.
#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| botbuster_fuzz::check("auto", file));
