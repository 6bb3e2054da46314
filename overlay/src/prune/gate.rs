//! Safety rule 1, as a pure function: how far the node may prune, and what stops it going further.

use tfr::{Height, Heights, RecordKind};

use crate::node::LowBlocks;
use crate::peers::SegmentMargins;
use crate::ports::{Backfill, PruneMode};

/// Why pruning goes no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PruneBlocker {
    #[error("--no-prune is set")]
    SwitchedOff,
    #[error("the node keeps everything (prune=0), so nothing will be freed; set prune=1 in bitcoin.conf")]
    NodeKeepsAll,
    #[error("the node prunes by itself")]
    NodePrunesItself,
    #[error("the node does not answer, or is on another chain")]
    NodeDown,
    #[error(
        "the node is still downloading the blocks below its snapshot, and has {} of {}; they are archived as they come",
        .0.validated,
        .0.snapshot
    )]
    Backfilling(Backfill),
    #[error("this sidecar has no seat in its group")]
    NoSeat,
    #[error("too few of the group's voters are online")]
    Stalled,
    #[error("the node's chain differs from the archive's, from height {0}")]
    Fork(Height),
    #[error("blocks from height {0} were put back into the node, and their time there is not up")]
    Pinned(Height),
    #[error("the blocks from height {0} are still being indexed")]
    NotIndexed(Height),
    /// The usual end of the road, at the archive's top.
    #[error("the blocks from height {0} are not archived yet")]
    NotSealed(Height),
    #[error("the spent outputs from height {0} are not archived yet")]
    SpentNotSealed(Height),
    #[error("the node has not reached height {0} yet")]
    NodeBehind(Height),
    #[error("the archived {0} of {1} have not been found equal to the node's yet")]
    Unmatched(RecordKind, Heights),
    #[error("this member's fragments of the {0} of {1} have not been read back yet")]
    NotReadBack(RecordKind, Heights),
    #[error("this member does not hold its own fragments of the {0} of {1} yet")]
    OwnFragments(RecordKind, Heights),
    #[error("receipts give the {kind} of {heights} a margin below the {needed} that pruning needs")]
    Receipts { kind: RecordKind, heights: Heights, needed: u16 },
    #[error("the members online give the {0} of {1} a margin below 1")]
    Online(RecordKind, Heights),
    #[error("{0} would not survive the loss of as many whole domains as the group demands")]
    Domains(Heights),
}

impl PruneBlocker {
    /// Proofs are made only once nothing else holds a height up, so their lack is never the cause beside another.
    fn is_lack_of_proof(self) -> bool {
        matches!(self, Self::Unmatched(..) | Self::NotReadBack(..))
    }
}

/// What is known of one sealed segment.
#[derive(Clone, Copy, Debug)]
pub(super) struct SegmentFacts {
    pub(super) heights: Heights,
    pub(super) matches_node: bool,
    pub(super) own_fragments_on_disk: bool,
    /// Like `matches_node`, it is found out only once nothing else holds the segment up, so it is judged last.
    pub(super) is_read_back: bool,
    pub(super) margins: SegmentMargins,
}

/// What is known of the node, the group and the operator's settings.
#[derive(Clone, Debug)]
pub(super) struct Facts {
    pub(super) allowed: bool,
    pub(super) prune_mode: PruneMode,
    /// What the node holds.
    pub(super) first_block: Height,
    pub(super) height: Height,
    pub(super) low_blocks: LowBlocks,
    pub(super) waive_below: Height,
    pub(super) waive_spent: bool,
    /// The heights whose spent outputs are given up if they are not archived.
    pub(super) spent_waived_in: Vec<Heights>,
    pub(super) is_seated: bool,
    pub(super) has_quorum: bool,
    pub(super) fork: Option<Height>,
    pub(super) lowest_pinned: Option<Height>,
    /// An index would otherwise have to fetch these back from the group.
    pub(super) lowest_unindexed: Option<Height>,
    /// Put-back segments that the members online give no margin. Putting blocks back never lowers `first_block`,
    /// since they lack their spent outputs: what lies above it is the node's own, and needs every condition.
    pub(super) endangered: Option<Heights>,
}

impl SegmentFacts {
    fn blocker(&self, kind: RecordKind, node_height: Height) -> Option<PruneBlocker> {
        let Self { heights, margins, .. } = *self;
        let online = (margins.online < Some(1)).then_some(PruneBlocker::Online(kind, heights));
        match self {
            _ if node_height < heights.last() => Some(PruneBlocker::NodeBehind(heights.last())),
            Self { own_fragments_on_disk: false, .. } => Some(PruneBlocker::OwnFragments(kind, heights)),
            _ if margins.receipts < Some(margins.needed) => {
                Some(PruneBlocker::Receipts { kind, heights, needed: margins.needed })
            }
            _ if !margins.domains => Some(PruneBlocker::Domains(heights)),
            Self { matches_node: false, .. } => online.or(Some(PruneBlocker::Unmatched(kind, heights))),
            Self { is_read_back: false, .. } => online.or(Some(PruneBlocker::NotReadBack(kind, heights))),
            _ => online,
        }
    }
}

impl Facts {
    /// The lowest height that the node must keep, and why. `segment_at` gives the segment that holds a height.
    pub(super) fn keep_from(
        &self,
        mut segment_at: impl FnMut(RecordKind, Height) -> Option<SegmentFacts>,
    ) -> (Height, PruneBlocker) {
        if let Some(blocker) = self.general_blocker() {
            return (Height(0), blocker);
        }
        // Any pruning deletes the low blocks, so it goes ahead only when every one of them may go.
        let low_end = self.low_blocks.end();
        if self.waive_below < low_end {
            let (height, blocker) = self.walk(self.low_blocks.start().max(self.waive_below), &mut segment_at);
            if height < low_end {
                return (Height(0), blocker);
            }
        }
        let (mut height, mut blocker) = self.walk(self.first_block.max(self.waive_below), &mut segment_at);
        if let Some(pinned) = self.lowest_pinned.filter(|&pinned| pinned < height) {
            (height, blocker) = (pinned, PruneBlocker::Pinned(pinned));
        }
        if let Some(unindexed) = self.lowest_unindexed.filter(|&unindexed| unindexed < height) {
            (height, blocker) = (unindexed, PruneBlocker::NotIndexed(unindexed));
        }
        (height.min(self.height), blocker)
    }

    /// What stops all pruning, whatever is archived.
    fn general_blocker(&self) -> Option<PruneBlocker> {
        // Blocks that have yet to come cannot be compared with the archive, and would go with the first pruning after.
        let backfill = self.low_blocks.backfill.filter(|backfill| self.waive_below <= backfill.snapshot);
        let blockers = [
            (self.prune_mode == PruneMode::Automatic).then_some(PruneBlocker::NodePrunesItself),
            (!self.allowed).then_some(PruneBlocker::SwitchedOff),
            (self.prune_mode == PruneMode::Never).then_some(PruneBlocker::NodeKeepsAll),
            (!self.is_seated).then_some(PruneBlocker::NoSeat),
            (!self.has_quorum).then_some(PruneBlocker::Stalled),
            self.fork.map(PruneBlocker::Fork),
            backfill.map(PruneBlocker::Backfilling),
            self.endangered.map(|heights| PruneBlocker::Online(RecordKind::Block, heights)),
        ];
        blockers.into_iter().flatten().next()
    }

    /// The first height from `start` up whose block or spent outputs may not go.
    fn walk(
        &self,
        start: Height,
        segment_at: &mut impl FnMut(RecordKind, Height) -> Option<SegmentFacts>,
    ) -> (Height, PruneBlocker) {
        let blocks = self.walk_kind(RecordKind::Block, start, segment_at);
        if self.waive_spent {
            return blocks;
        }
        let spent = self.walk_kind(RecordKind::Spent, start, segment_at);
        std::cmp::min_by_key(blocks, spent, |(height, blocker)| (*height, blocker.is_lack_of_proof()))
    }

    fn walk_kind(
        &self,
        kind: RecordKind,
        mut next: Height,
        segment_at: &mut impl FnMut(RecordKind, Height) -> Option<SegmentFacts>,
    ) -> (Height, PruneBlocker) {
        loop {
            next = match segment_at(kind, next) {
                Some(segment) => match segment.blocker(kind, self.height) {
                    Some(blocker) => return (next, blocker),
                    None => segment.heights.last().next(),
                },
                None if kind == RecordKind::Block => return (next, PruneBlocker::NotSealed(next)),
                None if self.spent_waived_in.iter().any(|waived| waived.contains(next)) => next.next(),
                None => return (next, PruneBlocker::SpentNotSealed(next)),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn heights(first: u32) -> Heights {
        Heights::new(Height(first), Height(first + 99)).unwrap()
    }

    /// Three segments of each kind are sealed, and all is well but for what the two changes do.
    /// The second is applied to the middle segment of `kind`.
    fn gate(
        change: impl FnOnce(&mut Facts),
        kind: RecordKind,
        change_segment: impl Fn(SegmentFacts) -> Option<SegmentFacts>,
    ) -> (u32, PruneBlocker) {
        let mut facts = Facts {
            allowed: true,
            prune_mode: PruneMode::Manual,
            first_block: Height(0),
            height: Height(1000),
            low_blocks: LowBlocks::default(),
            spent_waived_in: Vec::new(),
            waive_below: Height(0),
            waive_spent: false,
            is_seated: true,
            has_quorum: true,
            fork: None,
            lowest_pinned: None,
            lowest_unindexed: None,
            endangered: None,
        };
        change(&mut facts);
        let (height, blocker) = facts.keep_from(|asked, height| {
            let margins = SegmentMargins { receipts: Some(2), needed: 2, online: Some(1), domains: true };
            let heights = Some(heights(height.0 / 100 * 100)).filter(|_| height.0 < 300)?;
            let good =
                SegmentFacts { heights, matches_node: true, own_fragments_on_disk: true, is_read_back: true, margins };
            if asked == kind && heights.contains(Height(100)) { change_segment(good) } else { Some(good) }
        });
        (height.0, blocker)
    }

    fn with(change: impl FnOnce(&mut Facts)) -> (u32, PruneBlocker) {
        gate(change, RecordKind::Block, Some)
    }

    fn with_segment(kind: RecordKind, change: impl Fn(&mut SegmentFacts)) -> (u32, PruneBlocker) {
        gate(
            |_| (),
            kind,
            |mut segment| {
                change(&mut segment);
                Some(segment)
            },
        )
    }

    #[test]
    fn blocks_stay_until_they_are_indexed() {
        let unindexed_from =
            |height| gate(|facts| facts.lowest_unindexed = Some(Height(height)), RecordKind::Block, Some);
        assert_eq!(unindexed_from(120), (120, PruneBlocker::NotIndexed(Height(120))));
        assert_eq!(unindexed_from(300), (300, PruneBlocker::NotSealed(Height(300))));
    }

    #[test]
    fn with_every_condition_met_the_whole_archive_is_pruned() {
        assert_eq!(with(|_| ()), (300, PruneBlocker::NotSealed(Height(300))));
    }

    #[test]
    fn each_condition_on_a_segment_alone_stops_pruning_below_it() {
        let middle = heights(100);
        for kind in [RecordKind::Block, RecordKind::Spent] {
            let stops = |change: fn(&mut SegmentFacts), why| assert_eq!(with_segment(kind, change), (100, why));
            stops(|it| it.matches_node = false, PruneBlocker::Unmatched(kind, middle));
            stops(|it| it.own_fragments_on_disk = false, PruneBlocker::OwnFragments(kind, middle));
            stops(|it| it.margins.receipts = Some(1), PruneBlocker::Receipts { kind, heights: middle, needed: 2 });
            stops(|it| it.margins.receipts = None, PruneBlocker::Receipts { kind, heights: middle, needed: 2 });
            stops(|it| it.margins.online = Some(0), PruneBlocker::Online(kind, middle));
            stops(|it| it.margins.online = None, PruneBlocker::Online(kind, middle));
            stops(|it| it.margins.domains = false, PruneBlocker::Domains(middle));
            stops(|it| it.is_read_back = false, PruneBlocker::NotReadBack(kind, middle));
            stops(|it| (it.is_read_back, it.margins.domains) = (false, false), PruneBlocker::Domains(middle));
        }
    }

    #[test]
    fn what_is_not_sealed_is_kept_unless_waived() {
        assert_eq!(gate(|_| (), RecordKind::Block, |_| None), (100, PruneBlocker::NotSealed(Height(100))));
        assert_eq!(gate(|_| (), RecordKind::Spent, |_| None), (100, PruneBlocker::SpentNotSealed(Height(100))));
        assert_eq!(gate(|it| it.waive_spent = true, RecordKind::Spent, |_| None).0, 300);
        assert_eq!(gate(|it| it.waive_below = Height(200), RecordKind::Block, |_| None).0, 300);
        assert_eq!(gate(|it| it.waive_below = Height(199), RecordKind::Block, |_| None).0, 199);
        assert_eq!(gate(|it| it.first_block = Height(200), RecordKind::Block, |_| None).0, 300);
    }

    #[test]
    fn each_condition_on_the_node_and_the_group_alone_stops_pruning() {
        assert_eq!(with(|it| it.allowed = false), (0, PruneBlocker::SwitchedOff));
        assert_eq!(with(|it| it.prune_mode = PruneMode::Never), (0, PruneBlocker::NodeKeepsAll));
        assert_eq!(with(|it| it.prune_mode = PruneMode::Automatic), (0, PruneBlocker::NodePrunesItself));
        assert_eq!(with(|it| it.is_seated = false), (0, PruneBlocker::NoSeat));
        assert_eq!(with(|it| it.has_quorum = false), (0, PruneBlocker::Stalled));
        assert_eq!(with(|it| it.fork = Some(Height(250))), (0, PruneBlocker::Fork(Height(250))));
        assert_eq!(
            with(|it| it.endangered = Some(heights(0))),
            (0, PruneBlocker::Online(RecordKind::Block, heights(0)))
        );
        assert_eq!(with(|it| it.height = Height(150)), (100, PruneBlocker::NodeBehind(Height(199))));
        assert_eq!(with(|it| it.lowest_pinned = Some(Height(42))), (42, PruneBlocker::Pinned(Height(42))));
    }

    #[test]
    fn a_waiver_for_one_segment_gives_up_no_other_and_no_block() {
        let waive = |first| move |it: &mut Facts| it.spent_waived_in = vec![heights(first)];
        assert_eq!(gate(waive(100), RecordKind::Spent, |_| None).0, 300);
        assert_eq!(gate(waive(200), RecordKind::Spent, |_| None).0, 100);
        assert_eq!(gate(waive(100), RecordKind::Block, |_| None).0, 100);
    }

    #[test]
    fn nothing_is_pruned_while_blocks_below_a_snapshot_are_on_their_way() {
        let backfill = Backfill::new(Height(20), Height(199));
        let downloading = |waive_below| {
            with(|it| {
                (it.first_block, it.waive_below) = (Height(200), Height(waive_below));
                it.low_blocks.backfill = Some(backfill);
            })
        };
        assert_eq!([0, 199].map(downloading), [(0, PruneBlocker::Backfilling(backfill)); 2]);
        assert_eq!(downloading(200).0, 300);
    }

    #[test]
    fn blocks_that_the_node_holds_below_a_gap_must_be_archived_too() {
        let holding = |last| {
            move |it: &mut Facts| {
                it.first_block = Height(200);
                it.low_blocks.held = Heights::new(Height(0), Height(last));
            }
        };
        assert_eq!(gate(holding(100), RecordKind::Block, |_| None), (0, PruneBlocker::NotSealed(Height(100))));
        assert_eq!(gate(holding(100), RecordKind::Spent, |_| None), (0, PruneBlocker::SpentNotSealed(Height(100))));
        assert_eq!(gate(holding(99), RecordKind::Block, |_| None).0, 300);
    }
}
