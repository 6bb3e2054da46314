//! `getblockfrompeer`, for a node whose archival peers the sidecar cannot dial, such as those on I2P.
//!
//! The node stores each such block, and may keep it for days. Anyone who can use REST could fill its disk that way.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use overlay::Chain;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use serde::de::IgnoredAny;
use serde_json::json;
use tfr::{BlockHash, RecordKind};
use tokio::time::{Instant, sleep};

use crate::block::MAX_BLOCK_LEN;
use crate::peers::NodePeer;
use crate::{Method, Node};

/// Core forgets a request when it asks the next peer, so each must have time to send a whole block.
const TIME_PER_PEER: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(40);
const BYTES_A_DAY: u64 = 256 << 20;
const DAY: Duration = Duration::from_secs(24 * 3600);
const MIN_FREE_BYTES: u64 = 2 << 30;
/// So that the ledger has a bound too.
const LEAST_CHARGE: u64 = 4 << 10;

/// What the node has been made to store within the last day, the oldest first.
#[derive(Default)]
pub(super) struct LastResort(Mutex<VecDeque<(Instant, BlockHash, u64)>>);

impl LastResort {
    /// Has the node fetch and check the block. The caller limits the time.
    pub(super) async fn fetch(&self, node: &Node, mut peers: Vec<NodePeer>, hash: BlockHash) -> Option<Bytes> {
        if !self.reserve(hash, node.free_disk_bytes()) {
            return None;
        }
        peers.shuffle(&mut rand::rng());
        // Inbound peers include our own P2P clients, which may be the very ones that lack the block.
        peers.sort_by_key(|peer| peer.inbound);
        for peer in peers {
            let params = json!([hash.to_string(), peer.id]);
            let asked = node.rpc().call::<IgnoredAny>(Method::GetBlockFromPeer, params).await;
            let give_up = Instant::now() + if asked.is_ok() { TIME_PER_PEER } else { Duration::ZERO };
            loop {
                match node.record(RecordKind::Block, hash).await.ok().flatten() {
                    Some(block) => {
                        self.settle(hash, block.len());
                        return Some(block);
                    }
                    None if Instant::now() >= give_up => break,
                    None => sleep(POLL_INTERVAL).await,
                }
            }
        }
        None
    }

    /// A block counts as the largest until it is seen, since it may come after we have given up.
    fn reserve(&self, hash: BlockHash, free_bytes: Option<u64>) -> bool {
        let mut ledger = self.0.lock();
        ledger.retain(|&(at, its, _)| at.elapsed() < DAY && its != hash);
        let spent: u64 = ledger.iter().map(|(.., bytes)| bytes).sum();
        let has_room =
            spent + MAX_BLOCK_LEN as u64 <= BYTES_A_DAY && free_bytes.is_none_or(|free| free >= MIN_FREE_BYTES);
        if has_room {
            ledger.push_back((Instant::now(), hash, MAX_BLOCK_LEN as u64));
        }
        has_room
    }

    fn settle(&self, hash: BlockHash, len: usize) {
        if let Some((.., bytes)) = self.0.lock().iter_mut().rfind(|(_, its, _)| *its == hash) {
            *bytes = LEAST_CHARGE.max(len as u64);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hash(number: u32) -> BlockHash {
        BlockHash(tfr::Digest::of("block", &number))
    }

    #[tokio::test(start_paused = true)]
    async fn the_node_is_given_a_days_budget_and_nothing_below_the_floor() {
        let last_resort = LastResort::default();
        assert!(!last_resort.reserve(hash(0), Some(MIN_FREE_BYTES - 1)));
        let fetch = |&number: &u32| {
            let has_room = last_resort.reserve(hash(number), Some(MIN_FREE_BYTES));
            last_resort.settle(hash(number), 1 << 20);
            has_room
        };
        assert_eq!((0..1000).take_while(fetch).count(), 253);
        tokio::time::advance(DAY).await;
        assert_eq!((0..1000).take_while(|&number| last_resort.reserve(hash(number), None)).count(), 67);
    }
}
