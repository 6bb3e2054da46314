//! A ticket, a matrix and a `blk` file.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| gcblock_tests::fuzz::text(bytes));
