//! Addresses, stream heads, and the messages that find a group.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    overlay::net::fuzz(bytes);
    overlay::finding::fuzz(bytes);
});
