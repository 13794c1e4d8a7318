//! Each hand-written line parser, with the readers of times and addresses.
#![no_main]

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    for format in "combined vhost json haproxy envoy alb npm heroku s3 bunny squid gin w3c csv".split(' ') {
        botbuster_fuzz::check(format, line);
    }
});
