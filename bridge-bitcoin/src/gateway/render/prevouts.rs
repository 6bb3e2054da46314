//! An input's `prevout`. The archive has the output, and the txid index knows where it was made.

use std::collections::HashMap;
use std::sync::Arc;

use tfr::BlockHash;
use tfr::index::IndexKind;

use super::Renderer;
use super::by_node::Described;
use crate::block::Tx;
use crate::gateway::finder::Origin;
use crate::gateway::history::Miss;
use crate::json::Object;
use crate::wire::{Hash, hash_from_hex};

/// By txid. It is empty without a txid index.
#[derive(Clone, Default)]
pub(super) struct Origins(pub Arc<HashMap<Hash, Origin>>);

impl Origins {
    pub(super) fn of(&self, txid: &Hash) -> Option<Origin> {
        self.0.get(txid).copied()
    }

    pub(super) fn add_prevout(&self, input: &mut Object, output: Described) {
        let txid = input.parse::<String>("txid").and_then(|txid| hash_from_hex(&txid));
        let mut prevout = Object::default();
        if let Some(origin) = txid.and_then(|txid| self.of(&txid)) {
            prevout = prevout.with("generated", origin.is_coinbase).with("height", origin.height);
        }
        input.insert_before(
            "sequence",
            "prevout",
            prevout.with("value", output.value).with("scriptPubKey", output.script),
        );
    }
}

impl Renderer {
    /// Of the outputs that `txs` spend, which are in the block `hash`.
    pub(super) async fn origins(&self, hash: BlockHash, txs: &[Tx<'_>]) -> Result<Origins, Miss> {
        if txs.is_empty() || !self.finder.keeps(IndexKind::Transactions) {
            return Ok(Origins::default());
        }
        // On another branch, the same transactions may have other heights.
        let place = self.history.place(hash).await?;
        if place.confirmations < 1 {
            return Ok(Origins::default());
        }
        Ok(Origins(Arc::new(self.finder.origins(txs, place.height).await?)))
    }
}
