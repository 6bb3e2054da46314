//! A member's replies to a sidecar that is reading.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| gcblock_tests::fuzz::reply(bytes));
