//! Runs [`tercet_fuzz::forgery::pages`].

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    tercet_fuzz::forgery::pages(input);
});
