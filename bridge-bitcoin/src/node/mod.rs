//! The Bitcoin Core node beside the sidecar.

mod addresses;
mod advice;
mod chain;
mod conf;
#[cfg(test)]
mod configuration_tests;
mod knots;
mod locate;
mod methods;
mod prevouts;
pub(crate) mod routes;
pub(crate) mod rpc;
mod settings_file;
mod setup;
mod snapshot;
pub(crate) mod software;
mod start_failure;

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use conf::ConfLine;
pub use locate::{LocateError, NodeOptions};
pub use methods::{Feature, Method};
use overlay::net::Routes;
use parking_lot::Mutex;
pub use routes::NodeRoutes;
pub use setup::Survey;
pub use start_failure::StartFailure;

use self::chain::RestRoutes;
use self::locate::Location;
use self::rpc::Rpc;
use crate::network::{MAIN, Network};
use crate::peers::{BitcoinPeers, PeerOptions, PeerStatus};

/// A handle to the node. It holds no connection, so it outlasts the node's restarts, and clones are cheap.
#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    rpc: Rpc,
    location: Location,
    rest: RestRoutes,
    /// The hash of the last best block at which it was on Bitcoin.
    accepted_tip: Mutex<String>,
    peers: BitcoinPeers,
}

impl Node {
    /// Works out where the node is and how to log in. The node need not be running.
    pub fn locate(options: &NodeOptions) -> Result<Self, LocateError> {
        Self::locate_with(options, PeerOptions::default())
    }

    /// The same, with a choice of the Bitcoin peers that supply what it has pruned.
    pub fn locate_with(options: &NodeOptions, peers: PeerOptions) -> Result<Self, LocateError> {
        let location = locate::locate(options, &locate::default_datadir())?;
        let rpc = Rpc::new(&location.url, location.credentials.clone())
            .map_err(|error| LocateError::Client(error.to_string()))?;
        let (rest, accepted_tip, peers) = (RestRoutes::default(), Mutex::default(), BitcoinPeers::new(peers));
        Ok(Self(Arc::new(Inner { rpc, location, rest, accepted_tip, peers })))
    }

    /// The address of its RPC port, without credentials.
    pub fn url(&self) -> &str {
        &self.0.rpc.base
    }

    /// Where its `bitcoin.conf` is or would be. `None` if it was found without its data directory.
    pub fn conf_path(&self) -> Option<&Path> {
        self.0.location.conf_path.as_deref()
    }

    /// The line that decides `key`, for the settings that `doctor` advises on. It may be in `settings.json`.
    pub fn conf_line(&self, key: &str) -> Option<&ConfLine> {
        self.0.location.advised_lines.iter().find(|(name, _)| *name == key).map(|(_, line)| line)
    }

    /// Where its wallets may be, as far as its configuration tells.
    pub(crate) fn wallet_folders(&self) -> Vec<PathBuf> {
        let Location { wallet_dir, network_dir, .. } = &self.0.location;
        wallet_dir
            .iter()
            .cloned()
            .chain(network_dir.iter().flat_map(|dir| [dir.join("wallets"), dir.clone()]))
            .collect()
    }

    pub(crate) fn peers(&self) -> &BitcoinPeers {
        &self.0.peers
    }

    /// Where the sidecar hides its address, it hides it from Bitcoin peers too, whatever the node does.
    pub fn confine_peers(&self, routes: Routes) {
        self.0.peers.confine(routes);
    }

    pub fn peer_status(&self) -> PeerStatus {
        self.0.peers.status()
    }

    /// Whether loopback means the same to it as to us, as far as its address tells.
    pub(crate) fn is_on_this_machine(&self) -> bool {
        let host = self.0.location.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
    }

    pub(crate) fn rpc(&self) -> &Rpc {
        &self.0.rpc
    }

    /// Its P2P address as `host:port` when it is on `chain`, as far as its configuration tells.
    pub fn p2p_address(&self, chain: &str) -> String {
        self.0.location.p2p.on(Network::of_chain(chain).unwrap_or(&MAIN))
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.url()).finish()
    }
}
