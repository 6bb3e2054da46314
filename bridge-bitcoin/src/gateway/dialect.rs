//! The details in which versions of Core answer differently, learned from the node's own answers about its tip.

use std::time::{Duration, Instant};

use overlay::{Chain, USUAL_RECORD_LEN};
use serde::Deserialize;
use serde_json::json;
use tfr::RecordKind;
use tokio::sync::Mutex;

use super::coins::{CoinChange, pair};
use super::history::Miss;
use crate::block::Block;
use crate::json::Object;
use crate::network::Network;
use crate::wire::parse_block_hash;
use crate::{Method, Node};

/// The node may be upgraded while we run.
const RELEARN_AFTER: Duration = Duration::from_secs(600);
/// A block that leaves the number of coins unchanged says nothing of their overhead, so its parents are tried.
const MAX_BLOCKS_TRIED: usize = 6;
/// An outpoint, a height and a flag: what most versions count.
const USUAL_COIN_OVERHEAD: i64 = 41;

#[derive(Clone, Copy)]
pub(super) struct Dialect {
    /// `getblock` has `coinbase_tx`.
    pub has_coinbase_summary: bool,
    /// What `getblockstats` counts for a coin beside its output.
    pub coin_overhead: i64,
    pub network: &'static Network,
}

#[derive(Default)]
pub(super) struct Dialects(Mutex<Option<(Instant, Dialect)>>);

impl Dialects {
    pub(super) async fn of(&self, node: &Node) -> Result<Dialect, Miss> {
        let mut known = self.0.lock().await;
        match *known {
            Some((when, dialect)) if when.elapsed() < RELEARN_AFTER => Ok(dialect),
            _ => Ok(known.insert((Instant::now(), learn(node).await?)).1),
        }
    }
}

async fn learn(node: &Node) -> Result<Dialect, Miss> {
    let chain = node.info().await?.chain;
    let network = Network::of_chain(&chain).ok_or_else(|| Miss::NotArchived(format!("unknown chain {chain:?}")))?;
    let tip: String = node.rpc().call(Method::GetBestBlockHash, json!([])).await?;
    let summary: Object = node.rpc().call(Method::GetBlock, json!([tip, 1])).await?;
    let coin_overhead = coin_overhead(node, &tip).await.unwrap_or(USUAL_COIN_OVERHEAD);
    Ok(Dialect { has_coinbase_summary: summary.get("coinbase_tx").is_some(), coin_overhead, network })
}

async fn coin_overhead(node: &Node, tip: &str) -> Option<i64> {
    #[derive(Deserialize)]
    struct Stats {
        utxo_size_inc: i64,
    }
    let mut hash = parse_block_hash(tip)?;
    for _ in 0..MAX_BLOCKS_TRIED {
        let theirs: Stats = node.rpc().call(Method::GetBlockStats, json!([hash.to_string()])).await.ok()?;
        let bytes = node.record(RecordKind::Block, hash).await.ok()??;
        let block = Block::parse(&bytes).ok()?;
        let Some(spent) = node.record_within(RecordKind::Spent, hash, USUAL_RECORD_LEN).await.ok()??.whole() else {
            hash = node.link(block.header).parent;
            continue;
        };
        let ours = CoinChange::of(&pair(&block, Some(&spent)).ok()?, |_, _| true);
        match (theirs.utxo_size_inc - ours.bytes).checked_div(ours.coins) {
            Some(overhead) => return Some(overhead),
            None => hash = node.link(block.header).parent,
        }
    }
    None
}
