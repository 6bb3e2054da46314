//! Where a crawl starts: the local node's known peers, or the network's DNS seeds.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use overlay::ChainError;
use serde::Deserialize;
use serde_json::json;

use crate::network::Network;
use crate::{Method, Node};

const LOOKUP_TIME: Duration = Duration::from_secs(15);
/// As many as Core itself hands a peer, and a few times more.
const KNOWN_ADDRESSES: u32 = 2_500;

/// The P2P port of the chain that `getblockchaininfo` calls `chain`.
pub fn default_port(chain: &str) -> Option<u16> {
    Network::of_chain(chain).map(|network| network.p2p_port)
}

/// The peers that the node has dialled, and then some from its address book. Tor and I2P addresses are left out.
pub async fn known_peers(node: &Node) -> Result<Vec<SocketAddr>, ChainError> {
    #[derive(Deserialize)]
    struct Connected {
        addr: String,
        inbound: bool,
    }
    #[derive(Deserialize)]
    struct Known {
        address: String,
        port: u16,
    }
    let connected: Vec<Connected> = node.rpc().call(Method::GetPeerInfo, json!([])).await?;
    let known: Vec<Known> = node.rpc().call(Method::GetNodeAddresses, json!([KNOWN_ADDRESSES])).await?;
    // An inbound peer's port is not the one it listens on.
    let dialled = connected.iter().filter(|peer| !peer.inbound).filter_map(|peer| peer.addr.parse().ok());
    let known = known.iter().filter_map(|peer| Some((peer.address.parse::<IpAddr>().ok()?, peer.port).into()));
    Ok(dialled.chain(known).collect())
}

/// What the chain's DNS seeds answer. A seed that fails is passed over.
pub async fn dns_seeds(chain: &str) -> Vec<SocketAddr> {
    let Some(port) = default_port(chain) else { return Vec::new() };
    let ask = async |name: &&str| match tokio::time::timeout(LOOKUP_TIME, tokio::net::lookup_host((*name, port))).await
    {
        Ok(Ok(addresses)) => addresses.collect(),
        _ => Vec::new(),
    };
    futures::future::join_all(seed_names(chain).iter().map(ask)).await.concat()
}

/// The seeds that Bitcoin Core 31 uses.
fn seed_names(chain: &str) -> &'static [&'static str] {
    match chain {
        "main" => &[
            "dnsseed.bluematt.me.",
            "seed.bitcoin.jonasschnelli.ch.",
            "seed.btc.petertodd.net.",
            "seed.bitcoin.sprovoost.nl.",
            "dnsseed.emzy.de.",
            "seed.bitcoin.wiz.biz.",
            "seed.mainnet.achownodes.xyz.",
        ],
        "test" => &[
            "testnet-seed.bitcoin.jonasschnelli.ch.",
            "seed.tbtc.petertodd.net.",
            "seed.testnet.bitcoin.sprovoost.nl.",
            "testnet-seed.bluematt.me.",
            "seed.testnet.achownodes.xyz.",
        ],
        "testnet4" => &["seed.testnet4.bitcoin.sprovoost.nl.", "seed.testnet4.wiz.biz."],
        "signet" => &["seed.signet.bitcoin.sprovoost.nl.", "seed.signet.achownodes.xyz."],
        _ => &[],
    }
}
