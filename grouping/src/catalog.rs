//! The sealed segments, by number and by height.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tfr::{Codec, Digest, Extent, Height, Heights, LayoutId, RecordKind, SegmentId, Variant};

use crate::{LogHeight, SegmentNo};

/// A segment under one layout. The whole manifest stays in the log, since all of them would crowd memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coding {
    pub layout: LayoutId,
    pub variant: Variant,
    pub manifest: Digest,
    /// The entry that holds the manifest.
    pub logged_at: LogHeight,
    pub codec: Codec,
    /// The compressed records' length.
    pub data_len: u64,
    pub fragment_len: u64,
}

impl Coding {
    /// Whether its records may be unpacked only with [their blocks](Catalog::blocks_of).
    pub fn needs_blocks(&self) -> bool {
        self.codec == Codec::AGAINST_BLOCK
    }
}

/// A sealed segment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Segment {
    pub no: SegmentNo,
    pub id: SegmentId,
    pub extent: Extent,
    pub raw_bytes: u64,
    /// How many members' own nodes had the same records when it was sealed.
    pub confirmed: u16,
    /// A reorganisation took it out of the chain. It is still kept: its first blocks may exist nowhere else.
    pub retracted: bool,
    pub coding: Coding,
    /// Codings that it has moved from, the newest last. Members keep them until `coding` is safe.
    pub former: Vec<Coding>,
}

impl Segment {
    /// The newest first.
    pub fn codings(&self) -> impl Iterator<Item = &Coding> {
        [&self.coding].into_iter().chain(self.former.iter().rev())
    }

    /// Whether `former` gives the records without their blocks, and the newest coding does not.
    pub fn needs_blocks_unlike(&self, former: &Coding) -> bool {
        self.coding.needs_blocks() && !former.needs_blocks()
    }
}

/// Every segment that a group has sealed.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    segments: Vec<Arc<Segment>>,
    /// Those that are part of the chain now, by their first height.
    in_chain: BTreeMap<(RecordKind, Height), SegmentNo>,
    retracted: BTreeSet<SegmentNo>,
    by_id: BTreeMap<SegmentId, SegmentNo>,
    by_manifest: BTreeMap<Digest, SegmentNo>,
}

impl Catalog {
    pub fn get(&self, no: SegmentNo) -> Option<&Arc<Segment>> {
        self.segments.get(no.0 as usize)
    }

    /// All segments that members must keep, in the order of their numbers.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Arc<Segment>> {
        self.segments.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// The segments that are out of the chain, in the order of their numbers.
    pub fn retracted(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.retracted.iter().filter_map(|&no| self.get(no))
    }

    pub fn by_id(&self, id: SegmentId) -> Option<&Arc<Segment>> {
        self.get(*self.by_id.get(&id)?)
    }

    pub fn by_manifest(&self, manifest: Digest) -> Option<(&Arc<Segment>, Coding)> {
        let segment = self.get(*self.by_manifest.get(&manifest)?)?;
        Some((segment, *segment.codings().find(|coding| coding.manifest == manifest)?))
    }

    /// The chain's segment that holds `height`.
    pub fn at(&self, kind: RecordKind, height: Height) -> Option<&Arc<Segment>> {
        let (_, &no) = self.in_chain.range((kind, Height(0))..=(kind, height)).next_back()?;
        self.get(no).filter(|segment| segment.extent.heights.contains(height))
    }

    /// The segment that holds the blocks of these spent outputs. `None` only if they are retracted, and it takes headers
    /// to tell which branch they are on.
    pub fn blocks_of(&self, spent: &Segment) -> Option<&Arc<Segment>> {
        let Extent { heights, last_hash, .. } = spent.extent;
        let in_chain = self.at(RecordKind::Block, heights.first());
        if !spent.retracted {
            return in_chain;
        }
        let encloses = |it: &&Arc<Segment>| {
            it.extent.kind == RecordKind::Block && it.extent.heights.overlap(heights) == Some(heights)
        };
        let (ending_together, longer): (Vec<_>, Vec<_>) = (in_chain.into_iter().chain(self.retracted()))
            .filter(encloses)
            .partition(|it| it.extent.heights.last() == heights.last());
        let same_branch = ending_together.into_iter().find(|it| it.extent.last_hash == last_hash);
        same_branch.or(if let [only] = longer[..] { Some(only) } else { None })
    }

    /// The chain's segments that end at or above `height`, upward.
    pub fn from(&self, kind: RecordKind, height: Height) -> impl DoubleEndedIterator<Item = &Arc<Segment>> {
        let first = self.at(kind, height).map_or(height, |segment| segment.extent.heights.first());
        self.in_chain.range((kind, first)..=(kind, Height(u32::MAX))).filter_map(|(_, &no)| self.get(no))
    }

    /// About how long the records at `heights` are, before compression.
    pub fn raw_bytes_within(&self, kind: RecordKind, heights: Heights) -> u64 {
        let part = |segment: &Arc<Segment>| {
            let all = segment.extent.heights;
            Some(segment.raw_bytes * all.overlap(heights)?.count() / all.count())
        };
        self.from(kind, heights.first()).map_while(part).sum()
    }

    /// The highest archived height.
    pub fn top(&self, kind: RecordKind) -> Option<Height> {
        self.from(kind, Height(0)).next_back().map(|segment| segment.extent.heights.last())
    }

    /// The unbroken runs of archived heights, upward.
    pub fn runs(&self, kind: RecordKind) -> Vec<Heights> {
        join_runs(self.from(kind, Height(0)).map(|segment| segment.extent.heights))
    }

    /// A segment of the chain that `other` does not lead to: it lacks those heights, or has them only in a coding that
    /// this catalog has replaced, and whose fragments may be deleted.
    pub fn first_missing_from(&self, other: &Self) -> Option<&Arc<Segment>> {
        let runs = [RecordKind::Block, RecordKind::Spent].map(|kind| (kind, other.runs(kind)));
        self.iter().filter(|segment| !segment.retracted).find(|segment| {
            let Extent { kind, heights, .. } = segment.extent;
            let encloses = |run: &Heights| run.overlap(heights) == Some(heights);
            let is_covered = runs.iter().any(|(its_kind, runs)| *its_kind == kind && runs.iter().any(encloses));
            let is_outdated =
                |theirs: &Arc<Segment>| segment.former.iter().any(|it| it.manifest == theirs.coding.manifest);
            !is_covered || other.by_id(segment.id).is_some_and(is_outdated)
        })
    }

    pub(crate) fn next_no(&self) -> SegmentNo {
        SegmentNo(self.segments.len() as u32)
    }

    /// Adds a segment, or replaces the one with its number.
    pub(crate) fn put(&mut self, segment: Segment) {
        let place = (segment.extent.kind, segment.extent.heights.first());
        if segment.retracted {
            self.retracted.insert(segment.no);
            if self.in_chain.get(&place) == Some(&segment.no) {
                self.in_chain.remove(&place);
            }
        } else {
            self.retracted.remove(&segment.no);
            self.in_chain.insert(place, segment.no);
        }
        self.by_id.insert(segment.id, segment.no);
        self.by_manifest.insert(segment.coding.manifest, segment.no);
        match self.segments.get_mut(segment.no.0 as usize) {
            Some(known) => *known = Arc::new(segment),
            None => self.segments.push(Arc::new(segment)),
        }
    }
}

/// Merges runs that touch or overlap. They must come in the order of their first heights.
pub fn join_runs(runs: impl IntoIterator<Item = Heights>) -> Vec<Heights> {
    let mut joined = Vec::<Heights>::new();
    for run in runs {
        match joined.last_mut() {
            Some(last) if run.first() <= last.last().next() => {
                *last = Heights::new(last.first(), run.last().max(last.last())).unwrap_or(*last);
            }
            _ => joined.push(run),
        }
    }
    joined
}

#[cfg(test)]
mod tests {
    use tfr::BlockHash;

    use super::*;

    /// Adds a segment from height 0 to `last`, on the branch of this name.
    fn add(catalog: &mut Catalog, kind: RecordKind, last: u32, branch: u8, retracted: bool) -> Segment {
        let (no, heights) = (catalog.next_no(), Heights::new(Height(0), Height(last)).unwrap());
        let name = Digest([no.0 as u8; 32]);
        let (parent_hash, last_hash) = (BlockHash(Digest([0; 32])), BlockHash(Digest([branch; 32])));
        let coding = Coding {
            layout: LayoutId(0),
            variant: Variant(0),
            manifest: name,
            logged_at: LogHeight(0),
            codec: Codec::preferred(kind),
            data_len: 1,
            fragment_len: 1,
        };
        let (id, extent) = (SegmentId(name), Extent { kind, heights, parent_hash, last_hash });
        let segment = Segment { no, id, extent, raw_bytes: 1, confirmed: 1, retracted, coding, former: Vec::new() };
        catalog.put(segment.clone());
        segment
    }

    #[test]
    fn spent_outputs_are_matched_with_the_blocks_of_their_own_branch_or_with_none() {
        let mut catalog = Catalog::default();
        let blocks_of = |catalog: &Catalog, spent| catalog.blocks_of(spent).map(|blocks| blocks.no);
        let old_blocks = add(&mut catalog, RecordKind::Block, 9, 1, true);
        let [old_spent, old_part] = [9, 4].map(|last| add(&mut catalog, RecordKind::Spent, last, 1, true));
        assert_eq!(blocks_of(&catalog, &old_part), Some(old_blocks.no));

        let blocks = add(&mut catalog, RecordKind::Block, 9, 2, false);
        let spent = add(&mut catalog, RecordKind::Spent, 4, 2, false);
        assert_eq!(blocks_of(&catalog, &spent), Some(blocks.no));
        assert_eq!(blocks_of(&catalog, &old_spent), Some(old_blocks.no));
        assert_eq!(blocks_of(&catalog, &old_part), None);
    }
}
