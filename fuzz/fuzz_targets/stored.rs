//! A data directory with one record or file replaced.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| gcblock_tests::fuzz::stored(bytes));
