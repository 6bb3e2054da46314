//! Asking the node which peers there are to dial, and by which way.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use overlay::net::{Duplex, Routes};
use overlay::{Chain as _, ChainError};
use serde::Deserialize;
use serde_json::json;
use tokio::net::{TcpStream, lookup_host};

use super::address::{Host, PeerAddress};
use super::route::{NoRoute, Route, confined};
use crate::network::{Network, REGTEST, magic};
use crate::node::routes::Routing;
use crate::p2p_wire::Magic;
use crate::{Method, Node};

/// Core's own kinds of connection that last. The others end within seconds.
const LASTING: [&str; 3] = ["outbound-full-relay", "block-relay-only", "manual"];

/// An entry of `getpeerinfo`.
#[derive(Deserialize)]
pub(crate) struct NodePeer {
    pub id: i64,
    pub inbound: bool,
    addr: String,
    servicesnames: Vec<String>,
    connection_type: Option<String>,
}

impl Node {
    /// The node's peers that say they have every block, with witnesses.
    pub(crate) async fn archival_peers(&self) -> Result<Vec<NodePeer>, ChainError> {
        let mut peers: Vec<NodePeer> = self.rpc().call(Method::GetPeerInfo, json!([])).await?;
        peers.retain(|peer| ["NETWORK", "WITNESS"].iter().all(|name| peer.servicesnames.iter().any(|has| has == name)));
        Ok(peers)
    }
}

/// A peer that may be dialled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Candidate {
    pub address: PeerAddress,
    route: Route,
    pub network: &'static Network,
    pub magic: Magic,
}

impl Candidate {
    pub(super) fn is_proxied(&self) -> bool {
        matches!(self.route, Route::Through(_))
    }

    /// How long it may send next to nothing. A circuit of Tor's may stand still for a while.
    pub(super) fn patience(&self) -> Duration {
        Duration::from_secs(if self.is_proxied() { 30 } else { 8 })
    }

    pub(super) async fn dial(&self) -> io::Result<Box<dyn Duplex>> {
        let (host, port) = (self.address.host.to_string(), self.address.port.unwrap_or(self.network.p2p_port));
        let stream = match &self.route {
            Route::Through(proxy) => return proxy.connect(&host, port).await,
            Route::Direct => TcpStream::connect((host, port)).await?,
            &Route::Lookup { ipv4, ipv6 } => {
                let is_allowed = |it: &SocketAddr| if it.ip().to_canonical().is_ipv4() { ipv4 } else { ipv6 };
                let addresses: Vec<_> = lookup_host((host, port)).await?.filter(is_allowed).collect();
                TcpStream::connect(&addresses[..]).await?
            }
        };
        stream.set_nodelay(true)?;
        Ok(Box::new(stream))
    }
}

/// Why there is nobody to dial.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum NoCandidate {
    #[error("the node has no outbound peer with the whole chain; --bitcoin-peer names one")]
    NoArchivalPeer,
    #[error("the node has yet to find a peer with the whole chain")]
    NotYet,
    #[error("the Bitcoin peer {0} cannot be dialled: {1}")]
    NoRoute(PeerAddress, NoRoute),
    #[error("Bitcoin peers cannot be asked without the node: {0}")]
    Node(#[from] ChainError),
}

/// The `named` peers, or without any, the node's own. There is at least one.
pub(super) async fn find(
    node: &Node,
    named: &[PeerAddress],
    own: &Routes,
    is_starting: bool,
) -> Result<Vec<Candidate>, NoCandidate> {
    let addresses = if named.is_empty() { addresses_of_nodes_peers(node).await? } else { named.to_vec() };
    if addresses.is_empty() && !is_starting {
        return Err(NoCandidate::NoArchivalPeer);
    }
    let chain = node.info().await?.chain;
    let unknown = || ChainError::Failed(format!("the rules of the chain {chain:?} are unknown"));
    let (network, magic) = Network::of_chain(&chain).zip(magic(&chain)).ok_or_else(unknown)?;
    let routing: Routing = node.rpc().call(Method::GetNetworkInfo, json!([])).await.map_err(ChainError::from)?;
    // On regtest a node finds no peers by itself.
    let is_looking = is_starting && *network != REGTEST && routing.connects_anywhere();
    let (mut candidates, mut refusal) =
        (Vec::new(), if is_looking { NoCandidate::NotYet } else { NoCandidate::NoArchivalPeer });
    for address in addresses {
        let nodes = routing.to(&address.host, node.is_on_this_machine());
        match confined(nodes, &address.host, !named.is_empty(), own) {
            Ok(route) => candidates.push(Candidate { address, route, network, magic }),
            Err(why) => refusal = NoCandidate::NoRoute(address, why),
        }
    }
    if candidates.is_empty() { Err(refusal) } else { Ok(candidates) }
}

/// An inbound peer's port is not one that it listens on.
async fn addresses_of_nodes_peers(node: &Node) -> Result<Vec<PeerAddress>, ChainError> {
    let is_lasting = |peer: &NodePeer| peer.connection_type.as_deref().is_none_or(|kind| LASTING.contains(&kind));
    let outbound = node.archival_peers().await?.into_iter().filter(|peer| !peer.inbound && is_lasting(peer));
    let means_the_same_here =
        |it: &PeerAddress| node.is_on_this_machine() || !matches!(it.host, Host::Ip(ip) if ip.is_loopback());
    Ok(outbound.filter_map(|peer| peer.addr.parse().ok()).filter(means_the_same_here).collect())
}
