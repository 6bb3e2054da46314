//! Lets the fuzz targets reach this crate's private decoders.

use tfr::Height;

use crate::block::Block;
use crate::network::Network;
use crate::p2p_wire::{Item, Message};

/// As a block under its own header, and as spent outputs.
pub fn block(bytes: &[u8]) {
    if let Ok(block) = Block::parse(bytes) {
        assert_eq!(block.without_witnesses().len(), block.stripped_len());
    }
    if let (Some(header), Some(network)) = (bytes.first_chunk(), Network::of_chain("regtest")) {
        crate::check::check_block(network, Height(1), header, bytes).ok();
    }
    let in_pieces = crate::spent::check_pieces(&mut bytes.chunks(7).map(<[u8]>::to_vec));
    assert_eq!(crate::spent::parse(bytes).is_ok(), in_pieces.is_ok());
}

/// As a P2P frame, as the payload of each message that is read, and as a JSON-RPC call.
pub fn message(bytes: &[u8]) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().expect("it needs no I/O");
    runtime.block_on(Message::read(&mut &bytes[..], bytes.first_chunk().copied().unwrap_or_default())).ok();
    Item::parse_list(bytes).ok();
    crate::p2p_wire::parse_version(bytes).ok();
    String::from_utf8_lossy(bytes).parse::<crate::PeerAddress>().ok();
    crate::gateway::fuzz(bytes);
    crate::crawl::fuzz(bytes);
    if let Some(call) = std::str::from_utf8(bytes).ok().and_then(crate::call::Call::parse) {
        std::hint::black_box((call.method(), call.block_hash(0), call.verbosity(1), call.is_notification()));
    }
}
