//! Helps Core's wallets, which read blocks from the node's own disk and so cannot use the gateway.

mod checkpoint;
mod put_back;
mod rescan;
mod rpc;

pub use put_back::{PutBack, PutBackError, put_back};
pub use rescan::{Method, Progress, RescanError, RescanOptions, Rescanned, rescan};
