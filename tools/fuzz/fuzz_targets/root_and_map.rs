//! Runs [`tercet_fuzz::forgery::root_and_map`].

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    tercet_fuzz::forgery::root_and_map(input);
});
