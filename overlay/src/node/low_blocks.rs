//! The blocks that a node holds, or will hold, below the first that it reports.
//!
//! A node that starts from a UTXO snapshot downloads the chain from genesis in the background. Its `pruneheight` hides
//! those blocks until they all have come, and for good if any above the snapshot were pruned meanwhile. Pruning
//! deletes them all the same.

use std::io;
use std::ops::Range;

use tfr::{Height, Heights, RecordKind};

use super::{LowBlockSearch, Node};
use crate::context::Context;
use crate::ports::{Backfill, ChainError, NodeInfo, PruneMode};
use crate::store::Name;
use crate::wire::{GroupRequest, LowOffer, Notice};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LowBlocks {
    /// With their spent outputs. They start at genesis, unless the node has pruned by itself.
    pub(crate) held: Option<Heights>,
    pub(crate) backfill: Option<Backfill>,
}

impl LowBlocks {
    /// The first height above those that the node holds or is downloading.
    pub(crate) fn end(self) -> Height {
        let last = self.backfill.map(|backfill| backfill.snapshot).max(self.held.map(Heights::last));
        last.map_or(Height(0), Height::next)
    }

    pub(crate) fn start(self) -> Height {
        self.held.map(Heights::first).or(self.backfill.map(|backfill| backfill.validated.next())).unwrap_or_default()
    }

    /// The heights that a node with these and with all from `first_block` has pruned: below them, and above.
    pub(crate) fn pruned(self, first_block: Height) -> [Range<u32>; 2] {
        [0..self.start().0.min(first_block.0), self.end().0..first_block.0]
    }
}

/// What the node has been seen to hold, beyond what it says of itself.
#[derive(Clone, Copy, Debug)]
pub(super) struct History {
    low_blocks: LowBlocks,
    /// What it had pruned before it held this block, it did not prune on our word.
    lowest_seen: Option<Height>,
    snapshot_seen: Option<Height>,
}

impl History {
    pub(super) fn load(context: &Context) -> io::Result<Self> {
        let table = &context.store.table;
        let (lowest_seen, snapshot_seen) = (table.get(Name::LowestBlock)?, table.get(Name::Snapshot)?);
        Ok(Self { low_blocks: LowBlocks::default(), lowest_seen, snapshot_seen })
    }
}

impl Node {
    /// The lowest block that the node has held since this sidecar first saw it.
    pub(crate) fn lowest_seen(&self) -> Option<Height> {
        self.history.lock().lowest_seen
    }

    /// As last found.
    pub(crate) fn low_blocks(&self) -> LowBlocks {
        self.history.lock().low_blocks
    }

    /// Asks the node, and remembers the answer. `node` must be from before this call: a download that ends in between
    /// then shows as blocks that are held.
    pub(crate) async fn look_for_low_blocks(&self, node: &NodeInfo) -> Result<LowBlocks, ChainError> {
        let snapshot_seen = self.history.lock().snapshot_seen;
        let low =
            LowBlockSearch { context: &self.context, node_client: &self.node_client }.find(node, snapshot_seen).await?;
        if let Some(backfill) = low.backfill {
            self.note_snapshot(backfill.snapshot).await;
        }
        if std::mem::replace(&mut self.history.lock().low_blocks, low) != low {
            self.context.changed.raise();
        }
        self.note_lowest_block(low.held.map_or(node.first_block, Heights::first), node.prune_mode).await;
        Ok(low)
    }

    /// The low blocks that may be sealed now.
    ///
    /// The log takes a segment that is not full only below another. So where nothing above the snapshot will be
    /// archived, a segment's worth is held back, to be sealed downward once the download has ended.
    pub(crate) fn low_blocks_on_offer(&self) -> Option<LowOffer> {
        let (group, node, low) = (self.view.group(), self.info()?, self.low_blocks());
        let held = low.held?;
        let Some(Backfill { snapshot, .. }) = low.backfill else {
            return Some(LowOffer { heights: held, is_all: true });
        };
        let goes_on_above =
            node.first_block == snapshot.next() || group.catalog().at(RecordKind::Block, snapshot.next()).is_some();
        let held_back = if goes_on_above { 0 } else { group.policy().segment_blocks };
        let heights = Heights::new(held.first(), held.last().min(Height(snapshot.0.checked_sub(held_back)?)))?;
        Some(LowOffer { heights, is_all: false })
    }

    /// A heartbeat has room for one span of blocks, so the duty node is told of these apart.
    pub(super) async fn offer_low_blocks(&self) {
        let (group, Some(offer)) = (self.view.group(), self.low_blocks_on_offer()) else { return };
        let covers = |run: &Heights| run.overlap(offer.heights) == Some(offer.heights);
        let is_archived = |kind| group.catalog().runs(kind).iter().any(covers);
        if group.duty() != self.view.me() && !(is_archived(RecordKind::Block) && is_archived(RecordKind::Spent)) {
            // An older duty node refuses this. The blocks then wait in the node for the next.
            self.view
                .ask(group.duty(), GroupRequest::Notice(Notice::LowBlocks(offer)), self.view.timing().reply())
                .await
                .ok();
        }
    }

    /// A later Core may have snapshots that the chain's list lacks.
    async fn note_snapshot(&self, snapshot: Height) {
        let is_news = self.history.lock().snapshot_seen.replace(snapshot) != Some(snapshot);
        if is_news && let Err(error) = self.context.save(Name::Snapshot, snapshot).await {
            tracing::debug!(%error, "the node's snapshot could not be noted");
        }
    }

    async fn note_lowest_block(&self, lowest: Height, prune_mode: PruneMode) {
        // A data directory from before this was kept knows which segments its node has held.
        let once_matched = || {
            let group = self.view.group();
            let mut segments = group.catalog().from(RecordKind::Block, Height(0));
            segments.find(|segment| self.is_matched(segment.id)).map(|it| it.extent.heights.first())
        };
        let known = self.history.lock().lowest_seen;
        // What a node prunes by itself is no saving of ours.
        let before = known.or_else(once_matched).filter(|_| prune_mode != PruneMode::Automatic);
        let lowest = before.map_or(lowest, |before| before.min(lowest));
        if known != Some(lowest) {
            self.history.lock().lowest_seen = Some(lowest);
            if let Err(error) = self.context.save(Name::LowestBlock, lowest).await {
                tracing::debug!(%error, "the node's lowest block could not be noted");
            }
        }
    }
}
