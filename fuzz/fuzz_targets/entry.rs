//! An entry of the group's log.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| gcblock_tests::fuzz::entry(bytes));
