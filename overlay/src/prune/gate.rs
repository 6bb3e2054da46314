//! Safety rule 1, as a pure function: how far the node may prune, and what stops it going further.

use tfr::{Height, Heights, RecordKind};

use crate::PruneMode;
use crate::peers::SegmentMargins;

/// Why pruning goes no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Obstacle {
    #[error("--no-prune is set")]
    SwitchedOff,
    #[error("the node keeps everything (prune=0), so nothing will be freed; set prune=1 in bitcoin.conf")]
    NodeKeepsAll,
    #[error("the node does not answer, or is on another chain")]
    NodeDown,
    #[error("this sidecar has no seat in its group")]
    NoSeat,
    #[error("too few of the group's voters are online")]
    Stalled,
    #[error("the node's chain differs from the archive's, from height {0}")]
    Fork(Height),
    #[error("blocks from height {0} were put back into the node, and their time there is not up")]
    Pinned(Height),
    /// The usual end of the road, at the archive's top.
    #[error("the blocks from height {0} are not archived yet")]
    NotSealed(Height),
    #[error("the spent outputs from height {0} are not archived yet; --waive-spent prunes without them")]
    SpentNotSealed(Height),
    #[error("the node has not reached height {0} yet")]
    NodeBehind(Height),
    #[error("the archived {0} of {1} have not been found equal to the node's yet")]
    Unmatched(RecordKind, Heights),
    #[error("this member does not hold its own fragments of {0} yet")]
    OwnFragments(Heights),
    #[error("receipts give {heights} a margin below the {needed} that pruning needs")]
    Receipts { heights: Heights, needed: u16 },
    #[error("the members online give {0} a margin below 1")]
    Online(Heights),
    #[error("{0} would not survive the loss of as many whole domains as the group demands")]
    Domains(Heights),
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

/// What is known of the node, the group and the operator's wishes.
#[derive(Clone, Debug)]
pub(super) struct Facts {
    pub(super) allowed: bool,
    pub(super) prune_mode: PruneMode,
    /// What the node holds.
    pub(super) first_block: Height,
    pub(super) height: Height,
    pub(super) waive_below: Height,
    pub(super) waive_spent: bool,
    pub(super) is_seated: bool,
    pub(super) has_quorum: bool,
    pub(super) fork: Option<Height>,
    pub(super) lowest_pinned: Option<Height>,
    /// Put-back segments that the members online give no margin. Putting blocks back never lowers `first_block`,
    /// since they lack their spent outputs: what lies above it is the node's own, and needs every condition.
    pub(super) endangered: Option<Heights>,
}

impl SegmentFacts {
    fn obstacle(&self, kind: RecordKind, node_height: Height) -> Option<Obstacle> {
        let Self { heights, margins, .. } = *self;
        let online = (margins.online < Some(1)).then_some(Obstacle::Online(heights));
        match self {
            _ if node_height < heights.last() => Some(Obstacle::NodeBehind(heights.last())),
            Self { own_fragments_on_disk: false, .. } => Some(Obstacle::OwnFragments(heights)),
            _ if margins.receipts < Some(margins.needed) => {
                Some(Obstacle::Receipts { heights, needed: margins.needed })
            }
            _ if !margins.domains => Some(Obstacle::Domains(heights)),
            Self { matches_node: false, .. } => online.or(Some(Obstacle::Unmatched(kind, heights))),
            Self { is_read_back: false, .. } => online.or(Some(Obstacle::OwnFragments(heights))),
            _ => online,
        }
    }
}

impl Facts {
    /// The lowest height that the node must keep, and why. `segment_at` gives the segment that holds a height.
    pub(super) fn keep_from(
        &self,
        mut segment_at: impl FnMut(RecordKind, Height) -> Option<SegmentFacts>,
    ) -> (Height, Obstacle) {
        let stop = match self {
            Self { allowed: false, .. } => Some(Obstacle::SwitchedOff),
            _ if self.prune_mode != PruneMode::Manual => Some(Obstacle::NodeKeepsAll),
            Self { is_seated: false, .. } => Some(Obstacle::NoSeat),
            Self { has_quorum: false, .. } => Some(Obstacle::Stalled),
            _ => self.fork.map(Obstacle::Fork).or(self.endangered.map(Obstacle::Online)),
        };
        if let Some(obstacle) = stop {
            return (Height(0), obstacle);
        }
        let mut walk = |kind, unsealed: fn(Height) -> Obstacle| {
            let mut next = self.first_block.max(self.waive_below);
            loop {
                let Some(segment) = segment_at(kind, next) else { return (next, unsealed(next)) };
                match segment.obstacle(kind, self.height) {
                    Some(obstacle) => return (next, obstacle),
                    None => next = segment.heights.last().next(),
                }
            }
        };
        let blocks = walk(RecordKind::Block, Obstacle::NotSealed);
        let spent = (!self.waive_spent).then(|| walk(RecordKind::Spent, Obstacle::SpentNotSealed));
        let pinned = self.lowest_pinned.map(|height| (height, Obstacle::Pinned(height)));
        let (height, obstacle) =
            spent.into_iter().chain(pinned).fold(blocks, |low, it| if it.0 < low.0 { it } else { low });
        (height.min(self.height), obstacle)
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
    ) -> (u32, Obstacle) {
        let mut facts = Facts {
            allowed: true,
            prune_mode: PruneMode::Manual,
            first_block: Height(0),
            height: Height(1000),
            waive_below: Height(0),
            waive_spent: false,
            is_seated: true,
            has_quorum: true,
            fork: None,
            lowest_pinned: None,
            endangered: None,
        };
        change(&mut facts);
        let (height, obstacle) = facts.keep_from(|asked, height| {
            let margins = SegmentMargins { receipts: Some(2), needed: 2, online: Some(1), domains: true };
            let heights = Some(heights(height.0 / 100 * 100)).filter(|_| height.0 < 300)?;
            let good =
                SegmentFacts { heights, matches_node: true, own_fragments_on_disk: true, is_read_back: true, margins };
            if asked == kind && heights.contains(Height(100)) { change_segment(good) } else { Some(good) }
        });
        (height.0, obstacle)
    }

    fn with(change: impl FnOnce(&mut Facts)) -> (u32, Obstacle) {
        gate(change, RecordKind::Block, Some)
    }

    fn with_segment(kind: RecordKind, change: impl Fn(&mut SegmentFacts)) -> (u32, Obstacle) {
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
    fn with_every_condition_met_the_whole_archive_is_pruned() {
        assert_eq!(with(|_| ()), (300, Obstacle::NotSealed(Height(300))));
    }

    #[test]
    fn each_condition_on_a_segment_alone_stops_pruning_below_it() {
        let middle = heights(100);
        for kind in [RecordKind::Block, RecordKind::Spent] {
            let stops = |change: fn(&mut SegmentFacts), why| assert_eq!(with_segment(kind, change), (100, why));
            stops(|it| it.matches_node = false, Obstacle::Unmatched(kind, middle));
            stops(|it| it.own_fragments_on_disk = false, Obstacle::OwnFragments(middle));
            stops(|it| it.margins.receipts = Some(1), Obstacle::Receipts { heights: middle, needed: 2 });
            stops(|it| it.margins.receipts = None, Obstacle::Receipts { heights: middle, needed: 2 });
            stops(|it| it.margins.online = Some(0), Obstacle::Online(middle));
            stops(|it| it.margins.online = None, Obstacle::Online(middle));
            stops(|it| it.margins.domains = false, Obstacle::Domains(middle));
            stops(|it| it.is_read_back = false, Obstacle::OwnFragments(middle));
            stops(|it| (it.is_read_back, it.margins.domains) = (false, false), Obstacle::Domains(middle));
        }
    }

    #[test]
    fn what_is_not_sealed_is_kept_unless_waived() {
        assert_eq!(gate(|_| (), RecordKind::Block, |_| None), (100, Obstacle::NotSealed(Height(100))));
        assert_eq!(gate(|_| (), RecordKind::Spent, |_| None), (100, Obstacle::SpentNotSealed(Height(100))));
        assert_eq!(gate(|it| it.waive_spent = true, RecordKind::Spent, |_| None).0, 300);
        assert_eq!(gate(|it| it.waive_below = Height(200), RecordKind::Block, |_| None).0, 300);
        assert_eq!(gate(|it| it.waive_below = Height(199), RecordKind::Block, |_| None).0, 199);
        assert_eq!(gate(|it| it.first_block = Height(200), RecordKind::Block, |_| None).0, 300);
    }

    #[test]
    fn each_condition_on_the_node_and_the_group_alone_stops_pruning() {
        assert_eq!(with(|it| it.allowed = false), (0, Obstacle::SwitchedOff));
        assert_eq!(with(|it| it.prune_mode = PruneMode::Never), (0, Obstacle::NodeKeepsAll));
        assert_eq!(with(|it| it.is_seated = false), (0, Obstacle::NoSeat));
        assert_eq!(with(|it| it.has_quorum = false), (0, Obstacle::Stalled));
        assert_eq!(with(|it| it.fork = Some(Height(250))), (0, Obstacle::Fork(Height(250))));
        assert_eq!(with(|it| it.endangered = Some(heights(0))), (0, Obstacle::Online(heights(0))));
        assert_eq!(with(|it| it.height = Height(150)), (100, Obstacle::NodeBehind(Height(199))));
        assert_eq!(with(|it| it.lowest_pinned = Some(Height(42))), (42, Obstacle::Pinned(Height(42))));
    }
}
