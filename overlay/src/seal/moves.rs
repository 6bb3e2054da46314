//! Which segment moves to the current layout next, and who can draft it.

use std::collections::BTreeSet;
use std::sync::Arc;

use grouping::{Census, Group, MemberId, Segment, SegmentNo};
use tfr::SegmentId;

use super::duty::Sealer;
use crate::node::can_supply;
use crate::wire::{Job, NodeSpan};

/// Moved segments whose old fragments cannot be deleted yet. This bounds the spare disk that a reshape needs.
const MAX_DOUBLED: usize = 4;

/// The segments that have moved to the current layout, and whose old fragments must stay for now.
#[derive(Default)]
struct Doubled {
    count: usize,
    /// The segments of blocks that some of them wait for.
    awaited: BTreeSet<SegmentNo>,
}

impl Doubled {
    /// Takes in a segment that has moved. `weak_blocks` are blocks that it has come to need, and that lack their margin.
    fn note(&mut self, has_margin: bool, weak_blocks: Option<SegmentNo>) {
        self.count += usize::from(!has_margin || weak_blocks.is_some());
        self.awaited.extend(weak_blocks);
    }

    /// Awaited blocks may pass the limit: they may get their margin only by moving, and nothing else would end the wait.
    fn lets_move(&self, segment: SegmentNo, in_hand: usize) -> bool {
        in_hand + self.count < MAX_DOUBLED || self.awaited.contains(&segment)
    }
}

/// This member and the voters online, and what they can get hold of.
struct Movers {
    group: Arc<Group>,
    census: Census,
    nodes: Vec<(MemberId, Option<NodeSpan>)>,
}

impl Movers {
    /// All of them if the segment can be decoded, and else those whose nodes still have its records.
    fn of(&mut self, segment: &Segment) -> Vec<MemberId> {
        let can_decode = self.census.best_margin(segment).is_some();
        let has_records = |node: NodeSpan| !segment.retracted && can_supply(&self.group, node, &segment.extent);
        let able = self.nodes.iter().filter(|(_, node)| can_decode || node.is_some_and(has_records));
        able.map(|(member, _)| *member).collect()
    }
}

impl Sealer {
    fn movers(&self, group: &Arc<Group>) -> Movers {
        let voters = self.peers.online(group).into_iter().filter(|(id, _)| group.is_voter(*id));
        let nodes = voters.map(|(id, peer)| (id, peer.node)).chain([(self.view.me(), self.node.span())]).collect();
        Movers { group: group.clone(), census: self.peers.online_census(group), nodes }
    }

    /// The first move that `is_allowed`. `outlook` is the group once the motions that wait are logged.
    pub(super) fn next_move(
        &self,
        outlook: &Group,
        in_hand: &[SegmentId],
        is_allowed: impl Fn(&(MemberId, Job)) -> bool,
    ) -> Option<(MemberId, Job)> {
        let mut unmoved: Vec<_> = outlook.in_former_layouts().filter(|it| !in_hand.contains(&it.id)).collect();
        if unmoved.is_empty() {
            return None;
        }
        let doubled = self.doubled(outlook);
        unmoved.retain(|segment| doubled.lets_move(segment.no, in_hand.len()));
        // A reshape does not wait for retracted segments, so they go first.
        unmoved.sort_by_key(|segment| !segment.retracted);
        let mut movers = self.movers(&self.view.group());
        let turn = self.context.random_below(movers.nodes.len());
        movers.nodes.rotate_left(turn);
        let moves_of = |it: &Arc<Segment>| movers.of(it).into_iter().zip(std::iter::repeat(Job::Move(it.id)));
        unmoved.into_iter().flat_map(moves_of).find(is_allowed)
    }

    /// Whether a segment that the reshape waits for is within anybody's reach.
    pub(crate) fn has_movable_segment(&self, group: &Arc<Group>) -> bool {
        let mut movers = self.movers(group);
        group.unmoved().any(|segment| !movers.of(segment).is_empty())
    }

    /// Segments that have moved to the current layout, and whose new fragments, or the blocks that those need, are not safe
    /// yet.
    pub(crate) fn doubled_segments(&self, group: &Group) -> usize {
        self.doubled(group).count
    }

    fn doubled(&self, group: &Group) -> Doubled {
        let (mut margins, mut doubled) = (self.peers.recent_margins().by_tolerance(), Doubled::default());
        for segment in group.moved() {
            let weak_blocks = group.blocks_newly_needed(segment).filter(|blocks| !margins.of(blocks).suffice());
            doubled.note(margins.of(segment).suffice(), weak_blocks.map(|blocks| blocks.no));
        }
        doubled
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spent_outputs_that_wait_for_their_blocks_hold_up_every_move_but_that_of_those_blocks() {
        let (blocks, other, mut doubled) = (SegmentNo(0), SegmentNo(9), Doubled::default());
        doubled.note(true, None);
        doubled.note(false, None);
        (2..MAX_DOUBLED).for_each(|_| doubled.note(true, Some(blocks)));
        assert!(doubled.lets_move(other, 0) && !doubled.lets_move(other, 1));
        doubled.note(true, Some(blocks));
        assert!(doubled.lets_move(blocks, 0) && !doubled.lets_move(other, 0));
    }
}
