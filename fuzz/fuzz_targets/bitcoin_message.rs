//! Bitcoin's P2P messages, and JSON-RPC calls.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| bridge_bitcoin::fuzz::message(bytes));
