//! Which segments a node's blocks are enough to make.

use grouping::Group;
use tfr::{Extent, Height, Heights, RecordKind};

use super::Node;
use crate::wire::NodeSpan;

/// The lowest height that a node can supply: retracted segments stand in for what it has pruned of them.
pub(crate) fn lowest_supplied(group: &Group, kind: RecordKind, first_block: Height) -> Height {
    let retracted = group.catalog().retracted().filter(|segment| segment.extent.kind == kind);
    let mut runs: Vec<_> = retracted.map(|segment| segment.extent.heights).collect();
    runs.sort();
    let below = first_block.previous().unwrap_or_default();
    grouping::join_runs(runs).into_iter().find(|run| run.contains(below)).map_or(first_block, Heights::first)
}

/// Whether `node` can supply all of `extent`.
pub(crate) fn can_supply(group: &Group, node: NodeSpan, extent: &Extent) -> bool {
    lowest_supplied(group, extent.kind, node.first_block) <= extent.heights.first()
        && node.height >= extent.heights.last()
}

fn above_archive(group: &Group) -> Height {
    group.catalog().top(RecordKind::Block).map(Height::next).unwrap_or_default()
}

impl Node {
    /// Whether this member's node can supply all of `extent`.
    pub(crate) fn holds(&self, extent: &Extent) -> bool {
        let is_low = self.low_blocks().held.is_some_and(|low| low.overlap(extent.heights) == Some(extent.heights));
        self.span().is_some_and(|node| is_low || can_supply(&self.view.group(), node, extent))
    }

    /// The node's blocks above the archive that are deep enough to seal.
    pub(crate) fn waiting_blocks(&self, group: &Group) -> Option<Heights> {
        let (first_block, last) = (self.info()?.first_block, self.sealable_height()?);
        Heights::new(above_archive(group).max(first_block), last)
    }

    /// The blocks above the archive that are deep enough to seal, whether or not the node has pruned them, if their
    /// number alone would fill a segment. Fewer are not late.
    pub(crate) fn late_blocks(&self, group: &Group) -> Option<Heights> {
        let unsealed = Heights::new(above_archive(group), self.sealable_height()?)?;
        (unsealed.count() >= group.policy().segment_blocks.into()).then_some(unsealed)
    }

    /// The highest block that is deep enough to seal, by our own node.
    pub(crate) fn sealable_height(&self) -> Option<Height> {
        self.info()?.height.0.checked_sub(self.view.group().policy().depth).map(Height)
    }
}
