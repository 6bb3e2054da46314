//! A layout, a manifest and a segment's data.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| gcblock_tests::fuzz::layout(bytes));
