//! New segments whose fragments are still reaching their holders.
//!
//! A seal needs only two thirds of the voters, so the margin of a new segment starts low. The nodes keep its blocks
//! until the margin is there, so it puts nothing at risk, and it is shown as archived only once it has had time to fill.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use grouping::{Census, Group, LogHeight, Segment, SegmentNo};
use parking_lot::Mutex;

use super::report::Reporter;

pub(crate) struct Filling(Mutex<State>);

struct State {
    /// How many of the catalog's segments have been seen.
    seen: usize,
    /// The log's height at the others when this member last got in touch. What lies below is not new, only news.
    caught_up_to: LogHeight,
    is_in_touch: bool,
    /// With the uptime at which each was first seen.
    segments: BTreeMap<SegmentNo, Duration>,
}

impl Filling {
    pub(crate) fn new(group: &Group) -> Self {
        let (seen, caught_up_to) = (group.catalog().iter().count(), group.height());
        Self(Mutex::new(State { seen, caught_up_to, is_in_touch: false, segments: BTreeMap::new() }))
    }
}

impl Reporter {
    /// A segment stops filling for good once it has its margin, or once every member online has its part. Spent
    /// outputs that need their blocks are held to the margin of those, so they fill for at least as long.
    pub(super) fn filling_segments(&self, group: &Group, census: &mut Census) -> BTreeSet<SegmentNo> {
        let (uptime, longest, around) =
            (self.context.uptime(), self.view.timing().transfer(), self.peers.around(group));
        let first_block = self.node.info().map(|node| node.first_block);
        let mut is_filling = |segment: &Segment| {
            let tolerance = group.shape(segment.coding.layout).map(|shape| shape.layout().tolerance());
            // An operator's own --min-margin may have let it go early.
            let is_pruned = self.node.is_matched(segment.id) && first_block > Some(segment.extent.heights.first());
            !is_pruned
                && census.best_margin(segment) < tolerance
                && census.laggards(segment).any(|id| around.contains(&id))
        };
        let (is_in_touch, ahead) = (self.peers.has_quorum(group), self.peers.latest_height(group));
        let mut state = self.filling.0.lock();
        if !std::mem::replace(&mut state.is_in_touch, is_in_touch) {
            state.caught_up_to = ahead.max(group.height());
        }
        for segment in group.catalog().iter().skip(state.seen) {
            state.seen += 1;
            if segment.coding.logged_at > state.caught_up_to {
                state.segments.insert(segment.no, uptime);
            }
        }
        // Blocks have lower numbers than their spent outputs, so they are judged first.
        let mut filling = BTreeSet::new();
        for (&no, _) in state.segments.iter().filter(|(_, since)| uptime < **since + longest) {
            let awaits_blocks = |it: &Segment| {
                it.coding.needs_blocks() && group.catalog().blocks_of(it).is_some_and(|it| filling.contains(&it.no))
            };
            if group.catalog().get(no).is_none_or(|segment| awaits_blocks(segment) || is_filling(segment)) {
                filling.insert(no);
            }
        }
        state.segments.retain(|no, _| filling.contains(no));
        filling
    }
}
