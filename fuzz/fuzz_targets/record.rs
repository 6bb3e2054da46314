//! A packed record, under each codec.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| gcblock_tests::fuzz::record(bytes));
