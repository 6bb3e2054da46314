//! The last resort for a block: the node's own archival peers.

use std::time::Duration;

use bytes::Bytes;
use overlay::Chain;
use rand::seq::SliceRandom;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use tfr::{BlockHash, RecordKind};
use tokio::time::{Instant, sleep};

use crate::{Method, Node};

/// Core forgets a request when it asks the next peer, so each must have time to send a whole block.
const TIME_PER_PEER: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(40);

#[derive(Deserialize)]
struct Peer {
    id: i64,
    inbound: bool,
    servicesnames: Vec<String>,
}

/// Has the node fetch and check the block, unless it holds it already. The caller limits the time.
pub(super) async fn fetch(node: &Node, hash: BlockHash) -> Option<Bytes> {
    let held = async || node.record(RecordKind::Block, hash).await.ok().flatten();
    if let Some(block) = held().await {
        return Some(block);
    }
    let mut peers: Vec<Peer> = node.rpc().call(Method::GetPeerInfo, json!([])).await.ok()?;
    peers.retain(|peer| ["NETWORK", "WITNESS"].iter().all(|name| peer.servicesnames.iter().any(|has| has == name)));
    peers.shuffle(&mut rand::rng());
    // Inbound peers include our own P2P clients, which may be the very ones that lack the block.
    peers.sort_by_key(|peer| peer.inbound);
    for peer in peers {
        let asked = node.rpc().call::<IgnoredAny>(Method::GetBlockFromPeer, json!([hash.to_string(), peer.id])).await;
        let give_up = Instant::now() + if asked.is_ok() { TIME_PER_PEER } else { Duration::ZERO };
        loop {
            match held().await {
                Some(block) => return Some(block),
                None if Instant::now() >= give_up => break,
                None => sleep(POLL_INTERVAL).await,
            }
        }
    }
    None
}
