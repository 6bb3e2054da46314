//! Which segment moves to the current layout next, and who can draft it.

use std::sync::Arc;

use grouping::{Census, Group, MemberId, Segment};
use tfr::SegmentId;

use super::duty::Sealer;
use crate::node::can_supply;
use crate::wire::{Job, NodeSpan};

/// Moved segments whose old fragments cannot be deleted yet. This bounds the spare disk that a reshape needs.
const MAX_DOUBLED: usize = 4;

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
        if unmoved.is_empty() || in_hand.len() + self.doubled_segments(outlook) >= MAX_DOUBLED {
            return None;
        }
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

    /// Segments that have moved to the current layout, and whose new fragments are not safe yet.
    pub(crate) fn doubled_segments(&self, group: &Group) -> usize {
        let mut margins = self.peers.recent_margins().by_tolerance();
        group.moved().filter(|segment| !margins.of(segment).suffice()).count()
    }
}
