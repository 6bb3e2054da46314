//! The running sidecar: network, store, sealing, reading, repair and pruning. It knows nothing of Bitcoin.

mod archive;
mod chain;

pub use archive::{Archive, ReadError};
pub use chain::{Chain, ChainError, HEADER_LEN, Header, Link, NodeInfo, PruneMode};
