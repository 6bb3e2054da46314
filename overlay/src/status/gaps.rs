//! The heights that the archive lacks.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use tfr::Heights;

/// Blocks that are not archived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Gap {
    pub first_height: u32,
    pub last_height: u32,
    /// The node holds them, or is downloading them. If not, this member cannot produce them at all.
    pub in_node: bool,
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

/// The gaps around the `archived` runs, cut where the heights that the node has `pruned` begin and end.
pub(super) fn gaps(archived: &[Heights], pruned: Range<u32>) -> Vec<Gap> {
    let ends = [0].into_iter().chain(archived.iter().map(|run| run.last().next().0));
    // Above the top, blocks that the node still has are only waiting their turn.
    let last_start = archived.last().filter(|_| !pruned.is_empty()).map(|_| pruned.end);
    let starts = archived.iter().map(|run| run.first().0).chain(last_start);
    let mut gaps = Vec::new();
    for (from, to) in ends.zip(starts).filter(|(from, to)| from < to) {
        let (lost_from, lost_to) = (pruned.start.clamp(from, to), pruned.end.clamp(from, to));
        let parts = if lost_from < lost_to {
            vec![(from..lost_from, true), (lost_from..lost_to, false), (lost_to..to, true)]
        } else {
            vec![(from..to, true)]
        };
        let parts = parts.into_iter().filter(|(part, _)| !part.is_empty());
        gaps.extend(parts.map(|(part, in_node)| Gap { first_height: part.start, last_height: part.end - 1, in_node }));
    }
    gaps
}

#[cfg(test)]
mod tests {
    use tfr::Height;

    use super::*;

    fn of(archived: &[(u32, u32)], pruned: Range<u32>) -> Vec<(u32, u32, bool)> {
        let runs: Vec<_> = archived.iter().map(|&(a, b)| Heights::new(Height(a), Height(b)).unwrap()).collect();
        gaps(&runs, pruned).into_iter().map(|gap| (gap.first_height, gap.last_height, gap.in_node)).collect()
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
