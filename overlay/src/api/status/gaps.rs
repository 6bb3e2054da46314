//! The heights that the archive lacks.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;

use grouping::{Census, Group, Segment, SegmentNo};
use serde::{Deserialize, Serialize};
use tfr::{Height, Heights, RecordKind};

/// Blocks that are not archived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Gap {
    pub first_height: u32,
    pub last_height: u32,
    /// The node holds them, or is downloading them. If not, this member cannot produce them at all.
    pub in_node: bool,
    /// Our node lacks them, and a member online says that its node has them all, as during a first archive.
    #[serde(default)]
    pub on_offer: bool,
}

impl Gap {
    pub fn blocks(&self) -> u64 {
        u64::from(self.last_height.saturating_sub(self.first_height)) + 1
    }
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} to {}", self.first_height, self.last_height)
    }
}

/// How many heights of `runs` lie in `ranges`.
pub(super) fn count_within(runs: &[Heights], ranges: &[Range<u32>]) -> u64 {
    let shared = |run: &Heights, range: &Range<u32>| {
        range.end.min(run.last().next().0).saturating_sub(range.start.max(run.first().0))
    };
    runs.iter().flat_map(|run| ranges.iter().map(move |range| u64::from(shared(run, range)))).sum()
}

/// The gaps around the `archived` runs, cut where the heights that the node has `pruned` begin and end.
pub(super) fn gaps(archived: &[Heights], pruned: &[Range<u32>]) -> Vec<Gap> {
    let pruned: Vec<_> = pruned.iter().filter(|range| !range.is_empty()).collect();
    let ends = [0].into_iter().chain(archived.iter().map(|run| run.last().next().0));
    // Above the top, blocks that the node still has are only waiting their turn.
    let last_start = archived.last().and(pruned.last()).map(|range| range.end);
    let starts = archived.iter().map(|run| run.first().0).chain(last_start);
    let mut gaps = Vec::new();
    for (mut from, to) in ends.zip(starts) {
        while from < to {
            let edges = pruned.iter().flat_map(|range| [range.start, range.end]);
            let next = edges.filter(|&edge| edge > from).fold(to, u32::min);
            let in_node = !pruned.iter().any(|range| range.contains(&from));
            gaps.push(Gap { first_height: from, last_height: next - 1, in_node, on_offer: false });
            from = next;
        }
    }
    gaps
}

/// The archived runs of blocks. The start of the lowest segment of a retracted branch is still the chain's, and is
/// still read if it can be decoded. A segment that is `filling` has no margin yet, so it closes no gap that the node has.
pub(super) fn runs_in_reach(
    group: &Group,
    census: &mut Census,
    filling: &BTreeSet<SegmentNo>,
    pruned: &[Range<u32>],
) -> Vec<Heights> {
    let retracted: Vec<_> = group.catalog().retracted().filter(|it| it.extent.kind == RecordKind::Block).collect();
    let is_unsafe = |it: &Segment| filling.contains(&it.no) && count_within(&[it.extent.heights], pruned) > 0;
    let sealed = group.catalog().from(RecordKind::Block, Height(0));
    let mut runs: Vec<_> = sealed.filter(|it| !is_unsafe(it)).map(|it| it.extent.heights).collect();
    for segment in &retracted {
        let is_lowest = retracted.iter().all(|below| below.extent.last_hash != segment.extent.parent_hash);
        runs.extend((is_lowest && !census.is_write_off(segment)).then_some(segment.extent.heights));
    }
    runs.sort();
    grouping::join_runs(runs)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(archived: &[(u32, u32)], pruned: Range<u32>) -> Vec<(u32, u32, bool)> {
        let runs: Vec<_> = archived.iter().map(|&(a, b)| Heights::new(Height(a), Height(b)).unwrap()).collect();
        gaps(&runs, &[pruned]).into_iter().map(|gap| (gap.first_height, gap.last_height, gap.in_node)).collect()
    }

    #[test]
    fn every_height_that_is_not_archived_is_named_and_told_apart_by_whether_the_node_has_it() {
        assert_eq!(of(&[(0, 499)], 0..222), []);
        assert_eq!(of(&[], 0..222), []);
        assert_eq!(of(&[(120, 499)], 0..222), [(0, 119, false)]);
        assert_eq!(of(&[(0, 499), (799, 1148)], 0..700), [(500, 699, false), (700, 798, true)]);
        assert_eq!(of(&[(0, 499)], 0..700), [(500, 699, false)]);
        assert_eq!(of(&[(0, 49), (400, 499)], 300..400), [(50, 299, true), (300, 399, false)]);
        assert_eq!(of(&[(0, 49), (300, 499)], 300..300), [(50, 299, true)]);
    }
}
