//! Finding a transaction's block by one of its unspent outputs, as Core does, with no index.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::json;
use tfr::{BlockHash, Height};

use super::history::{History, Miss};
use crate::Method;
use crate::wire::{Hash, hash_to_hex, parse_block_hash};

/// Most transactions have few outputs, so the low ones of all are tried first. No block has room for more than the last.
const VOUT_BOUNDS: [u32; 5] = [0, 4, 64, 2048, 111_111];
const MAX_TRIES: usize = 250_000;
const MAX_TRIES_A_REQUEST: usize = 2048;

#[derive(Deserialize)]
struct Coin {
    bestblock: String,
    confirmations: u32,
}

/// The block of one of `txids` that has an unspent output.
pub(super) async fn block_of_any(history: &History, txids: &BTreeSet<Hash>) -> Result<BlockHash, Miss> {
    let txids: Vec<String> = txids.iter().copied().map(hash_to_hex).collect();
    let mut tries_left = MAX_TRIES;
    for bounds in VOUT_BOUNDS.windows(2) {
        let (width, mut tried) = ((bounds[1] - bounds[0]) as usize, 0);
        while tried < txids.len() * width && tries_left > 0 {
            let these = tried..(txids.len() * width).min(tried + MAX_TRIES_A_REQUEST.min(tries_left));
            (tried, tries_left) = (these.end, tries_left - these.len());
            let params: Vec<_> =
                these.map(|at| json!([txids[at / width], bounds[0] as usize + at % width, false])).collect();
            let coins: Vec<Option<Coin>> = history.node().rpc().batch(Method::GetTxOut, params).await?;
            if let Some(coin) = coins.into_iter().flatten().next() {
                let tip = history.place(parse_block_hash(&coin.bestblock).ok_or(Miss::Unknown)?).await?.height;
                return history.hash_at(Height(tip.next().0.saturating_sub(coin.confirmations))).await;
            }
        }
    }
    Err(Miss::Unknown)
}
