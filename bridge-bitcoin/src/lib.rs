//! Everything that knows Bitcoin: the node's interface, block checks and the gateway.

// The gateway, which comes next, uses the rest.
#![allow(dead_code)]

pub mod blk;
mod block;
mod call;
mod check;
mod http;
mod json;
mod network;
mod node;
#[cfg(test)]
mod recorded;
mod spent;
pub mod stand_in;
mod wire;

pub use node::{LocateError, Node, NodeOptions};

#[cfg(test)]
fn shared_data(name: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data").join(name)
}
