//! Spent outputs, packed or not, with a block.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| gcblock_tests::fuzz::spent(bytes));
