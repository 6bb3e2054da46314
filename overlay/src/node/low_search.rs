//! Finding a node's [low blocks](super::low_blocks) by asking it for some. It needs no group.

use tfr::{Height, Heights};

use super::{LowBlocks, NodeClient};
use crate::context::Context;
use crate::ports::{Backfill, ChainError, NodeInfo};

pub(crate) struct LowBlockSearch<'a> {
    pub(crate) context: &'a Context,
    pub(crate) node_client: &'a NodeClient,
}

impl LowBlockSearch<'_> {
    /// `snapshot_seen` is the one that the node has been seen to start from.
    pub(crate) async fn find(&self, node: &NodeInfo, snapshot_seen: Option<Height>) -> Result<LowBlocks, ChainError> {
        let Some(below_first) = node.first_block.previous() else { return Ok(LowBlocks::default()) };
        let backfill = self.node_client.ask(self.context.chain.backfill()).await?;
        let held = self.low_run(self.anchors(&node.chain, backfill, snapshot_seen), below_first).await?;
        Ok(LowBlocks { held, backfill })
    }

    /// Where the run of low blocks must be, if there is one. Pruning takes it from below, so its top lasts longest.
    fn anchors(&self, chain: &str, backfill: Option<Backfill>, seen: Option<Height>) -> Vec<Height> {
        if let Some(backfill) = backfill {
            return vec![backfill.validated];
        }
        let mut anchors = self.context.chain.snapshot_heights(chain);
        anchors.extend(seen.into_iter().chain([Height(1)]));
        anchors
    }

    /// The run of held blocks around the first anchor that is held.
    async fn low_run(&self, anchors: Vec<Height>, at_most: Height) -> Result<Option<Heights>, ChainError> {
        for anchor in anchors.into_iter().filter(|&anchor| anchor <= at_most) {
            // Genesis has no undo data, so asking for it proves nothing.
            if anchor == Height(0) {
                return Ok(Some(Heights::single(anchor)));
            }
            if self.has_validated(anchor).await? {
                let first = self.last_held_towards(Height(0), anchor).await?;
                let last = self.last_held_towards(at_most.next(), anchor).await?;
                return Ok(Heights::new(if first == Height(1) { Height(0) } else { first }, last));
            }
        }
        Ok(None)
    }

    /// By bisection between a height that is `held` and one that is taken to be `lacking`.
    async fn last_held_towards(&self, mut lacking: Height, mut held: Height) -> Result<Height, ChainError> {
        while held.0.abs_diff(lacking.0) > 1 {
            let middle = Height(held.0.midpoint(lacking.0));
            if self.has_validated(middle).await? {
                held = middle;
            } else {
                lacking = middle;
            }
        }
        Ok(held)
    }

    async fn has_validated(&self, height: Height) -> Result<bool, ChainError> {
        let Some(hash) = self.node_client.hash_at(height).await? else { return Ok(false) };
        self.node_client.ask(self.context.chain.holds_validated(hash)).await
    }
}
