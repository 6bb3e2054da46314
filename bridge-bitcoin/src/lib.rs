//! Bitcoin's side of the sidecar: the node's interface, block checks and the gateway.

pub mod blk;
mod block;
mod bloom;
mod call;
mod check;
mod connection;
pub mod crawl;
mod descriptors;
mod filters;
#[cfg(test)]
mod fixture;
#[cfg(fuzzing)]
pub mod fuzz;
mod gateway;
mod http;
mod json;
mod keys;
mod network;
mod node;
mod p2p_wire;
mod peers;
mod psbt;
#[cfg(test)]
mod recorded;
#[cfg(test)]
#[path = "../../tests/src/core.rs"]
#[allow(dead_code, unreachable_pub, reason = "the system tests' harness, of which a part is used here")]
mod regtest;
pub mod salvage;
mod sources;
mod spent;
pub mod stand_in;
pub mod wallet;
mod wire;

// The harness of real Core knows this crate by its name.
#[cfg(test)]
extern crate self as bridge_bitcoin;

pub use gateway::{Gateway, GatewayOptions, GatewayStatus, GatewayWatch, ListenError};
pub use node::{ConfLine, Feature, LocateError, Method, Node, NodeOptions, NodeRoutes, StartFailure, Survey};
pub use peers::{NotAPeerAddress, PeerAddress, PeerOptions, PeerStatus};
pub use sources::{SourcedBlock, Sources, height_of, restore_blocks};

#[cfg(test)]
fn shared_data(name: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data").join(name)
}
