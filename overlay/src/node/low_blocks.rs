//! The blocks that a node holds, or will hold, below the first that it reports.
//!
//! A node that starts from a UTXO snapshot downloads the chain from genesis in the background. Its `pruneheight` hides
//! those blocks until they all have come, and for good if any above the snapshot were pruned meanwhile. Pruning
//! deletes them all the same.

use tfr::{Height, Heights, RecordKind};

use crate::session::Session;
use crate::store::Name;
use crate::wire::{GroupRequest, Notice};
use crate::{Backfill, ChainError, NodeInfo};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LowBlocks {
    /// From genesis up, with their spent outputs.
    pub(crate) held: Option<Heights>,
    pub(crate) backfill: Option<Backfill>,
}

impl LowBlocks {
    /// The first height above those that the node holds or is downloading.
    pub(crate) fn end(self) -> Height {
        let last = self.backfill.map(|backfill| backfill.snapshot).max(self.held.map(Heights::last));
        last.map_or(Height(0), Height::next)
    }
}

impl Session {
    /// As last found.
    pub(crate) fn low_blocks(&self) -> LowBlocks {
        self.base.node.lock().low_blocks
    }

    /// Asks the node, and remembers the answer. `node` must be from before this call: a download that ends in between
    /// then shows as blocks that are held.
    pub(crate) async fn look_for_low_blocks(&self, node: &NodeInfo) -> Result<LowBlocks, ChainError> {
        let mut low = LowBlocks::default();
        if let Some(below_first) = node.first_block.previous() {
            low.backfill = self.base.ask_node(self.base.chain.backfill()).await?;
            let last = match low.backfill {
                Some(backfill) => Some(backfill.validated.min(below_first)),
                None => self.last_low_block(below_first).await?,
            };
            low.held = last.and_then(|last| Heights::new(Height(0), last));
        }
        if std::mem::replace(&mut self.base.node.lock().low_blocks, low) != low {
            self.base.changed.raise();
        }
        self.note_lowest_block(if low.held.is_some() { Height(0) } else { node.first_block }).await;
        Ok(low)
    }

    /// The end of the run from genesis, by bisection. Genesis itself proves nothing, since it has no undo data.
    async fn last_low_block(&self, at_most: Height) -> Result<Option<Height>, ChainError> {
        let (mut held, mut lacking) = (1, at_most.next().0);
        if lacking <= held || !self.has_validated(Height(held)).await? {
            return Ok(None);
        }
        while held + 1 < lacking {
            let middle = held.midpoint(lacking);
            if self.has_validated(Height(middle)).await? {
                held = middle;
            } else {
                lacking = middle;
            }
        }
        Ok(Some(Height(held)))
    }

    async fn has_validated(&self, height: Height) -> Result<bool, ChainError> {
        let Some(hash) = self.base.node_hash(height).await? else { return Ok(false) };
        self.base.ask_node(self.base.chain.holds_validated(hash)).await
    }

    /// A heartbeat has room for one span of blocks, so the duty node is told of these apart.
    pub(super) async fn offer_low_blocks(&self) {
        let (group, Some(held)) = (self.group(), self.low_blocks().held) else { return };
        let is_archived = |kind| group.catalog().runs(kind).iter().any(|run| run.overlap(held) == Some(held));
        if group.duty() != self.me() && !(is_archived(RecordKind::Block) && is_archived(RecordKind::Spent)) {
            // An older duty node refuses this. The blocks then wait in the node for the next.
            self.ask(group.duty(), GroupRequest::Notice(Notice::LowBlocks(held)), self.timing().reply()).await.ok();
        }
    }

    async fn note_lowest_block(&self, lowest: Height) {
        // A data directory from before this was kept knows which segments its node has held.
        let once_matched = || {
            let group = self.group();
            let mut segments = group.catalog().from(RecordKind::Block, Height(0));
            segments.find(|segment| self.pruning.is_matched(segment.id)).map(|it| it.extent.heights.first())
        };
        let known = self.base.node.lock().lowest_seen;
        let lowest = known.or_else(once_matched).map_or(lowest, |before| before.min(lowest));
        if known != Some(lowest) {
            self.base.node.lock().lowest_seen = Some(lowest);
            if let Err(error) = self.base.save(Name::LowestBlock, lowest).await {
                tracing::debug!(%error, "the node's lowest block could not be noted");
            }
        }
    }
}
