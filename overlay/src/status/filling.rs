//! New segments whose fragments are still reaching their holders.
//!
//! A seal needs only two thirds of the voters, so the margin of a new segment starts low. No node prunes it before the
//! margin is there, so it puts nothing at risk, and it is shown as archived only once it has had time to fill.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use grouping::{Census, Group, Segment, SegmentNo};
use parking_lot::Mutex;

use crate::session::Session;

pub(crate) struct Filling(Mutex<State>);

struct State {
    /// How many of the catalog's segments have been seen.
    seen: usize,
    /// With the uptime at which each was first seen.
    segments: BTreeMap<SegmentNo, Duration>,
}

impl Filling {
    pub(crate) fn new(group: &Group) -> Self {
        Self(Mutex::new(State { seen: group.catalog().iter().count(), segments: BTreeMap::new() }))
    }
}

impl Session {
    /// A segment stops filling for good once it has its margin, or once every member online has its part.
    pub(super) fn filling_segments(&self, group: &Group, census: &mut Census) -> BTreeSet<SegmentNo> {
        let (uptime, longest, around) = (self.base.uptime(), self.timing().transfer(), self.around(group));
        let mut is_filling = |segment: &Segment| {
            let tolerance = group.shape(segment.coding.layout).map(|shape| shape.layout().tolerance());
            census.best_margin(segment) < tolerance && census.laggards(segment).any(|id| around.contains(&id))
        };
        let mut state = self.filling.0.lock();
        for segment in group.catalog().iter().skip(state.seen) {
            state.seen += 1;
            state.segments.insert(segment.no, uptime);
        }
        state.segments.retain(|&no, since| {
            uptime < *since + longest && group.catalog().get(no).is_none_or(|segment| is_filling(segment))
        });
        state.segments.keys().copied().collect()
    }
}
