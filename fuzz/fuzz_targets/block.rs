//! A Bitcoin block, and its spent outputs.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| bridge_bitcoin::fuzz::block(bytes));
