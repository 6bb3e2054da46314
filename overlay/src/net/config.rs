//! How the network is set up, and why setting it up can fail.

use std::num::NonZeroU64;
use std::time::Duration;

use super::Routes;
use super::address::EXPECTED_FORM;

/// How a sidecar takes part in the network. Addresses are multiaddrs, or `HOST:PORT`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NetConfig {
    pub listen: Vec<String>,
    /// Addresses at which the operator knows this sidecar to be reachable, such as a forwarded port.
    pub external: Vec<String>,
    /// Ask the home router, over UPnP, to forward the listening port.
    pub port_mapping: bool,
    /// Carry traffic for members behind NAT.
    pub relay: bool,
    /// Try to replace a relayed connection with a direct one.
    pub hole_punching: bool,
    /// The most connections from sidecars that are not members, and the most to them.
    pub outsider_connections: usize,
    /// The most bytes a second to send, to all peers together. Short messages go ahead of long ones.
    pub max_upload: Option<NonZeroU64>,
    /// If they hide this machine's address, nothing listens on `listen` but for an onion address in `external`, and
    /// there is no port mapping or hole punching.
    pub routes: Routes,
    pub shaping: Shaping,
}

impl NetConfig {
    pub fn new(listen: Vec<String>) -> Self {
        Self {
            listen,
            external: Vec::new(),
            port_mapping: false,
            relay: true,
            hole_punching: true,
            outsider_connections: 64,
            max_upload: None,
            routes: Routes::default(),
            shaping: Shaping::default(),
        }
    }
}

/// Makes loopback behave like a slower network, for tests and benchmarks.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Shaping {
    /// Holds back everything received. A round trip takes the sum of both ends' delays.
    pub delay: Duration,
    /// Peers that name the same region are not delayed.
    pub region: Option<String>,
    /// A cap on the bytes sent each second, to all peers together.
    pub uplink: Option<NonZeroU64>,
}

/// Why the network cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NetError {
    #[error("{0:?} {EXPECTED_FORM}")]
    BadAddress(String),
    #[error("cannot listen on {address} ({reason}); choose another address or port with --listen")]
    Listen { address: String, reason: String },
    #[error("there is no address to listen on; give one with --listen")]
    NoListenAddress,
    #[error("the network must be started again to hide this machine's address, or to show it")]
    NeedsRestart,
}
