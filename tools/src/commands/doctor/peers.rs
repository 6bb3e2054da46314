//! The doctor's check of the Bitcoin peers that supply what a pruned node lacks.

use bridge_bitcoin::{Node, PeerStatus};
use overlay::Chain as _;
use tfr::Height;
use tokio::time::timeout;

use super::finding::{Check, Finding};
use super::node::PATIENCE;
use crate::output::counted;

const PEERS: Check = Check("bitcoin_peers");

/// `None` for a node that has pruned nothing, or does not answer.
pub(super) async fn before_starting(node: &Node) -> Option<Finding> {
    timeout(PATIENCE, node.info()).await.ok()?.ok().filter(|info| info.first_block > Height(0))?;
    node.has_peers().await;
    check(&node.peer_status())
}

pub(super) fn check(peers: &PeerStatus) -> Option<Finding> {
    let way = if peers.proxied { "through the node's proxy" } else { "directly, as the node does" };
    match &peers.obstacle {
        _ if !peers.enabled => Some(PEERS.ok("none is asked, as --no-bitcoin-peers intends")),
        Some(why) => Some(PEERS.advice(format!("only a group can supply old blocks now: {why}"))),
        None if peers.usable == 0 => None,
        None => {
            Some(PEERS.ok(format!("{} can supply old blocks, dialled {way}", counted(peers.usable, "archival node"))))
        }
    }
}
