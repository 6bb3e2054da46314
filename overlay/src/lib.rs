//! The running sidecar: network, store, sealing, reading, repair and pruning. It knows nothing of Bitcoin.

pub mod net;

mod archive;
mod chain;
mod transport;

pub use archive::{Archive, ReadError};
pub use chain::{Chain, ChainError, HEADER_LEN, Header, Link, NodeInfo, PruneMode};
pub use transport::{
    Access, Inbox, Incoming, Lane, MAX_MESSAGE_LEN, MAX_OUTSIDER_REQUEST_LEN, MAX_REQUEST_TIME, Transport,
    TransportError,
};
