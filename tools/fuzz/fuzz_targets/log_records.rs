//! Runs [`tercet_fuzz::forgery::log_records`].

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    tercet_fuzz::forgery::log_records(input);
});
