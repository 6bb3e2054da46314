//! What there is to seal, and whose node can supply it.

use grouping::{Group, MemberId, join_runs};
use tfr::{Extent, Height, Heights, Manifest, RecordKind};

use crate::node::lowest_supplied;
use crate::wire::Job;

const TOP: Height = Height(u32::MAX);

/// A run of blocks that a member's node holds.
#[derive(Clone, Copy)]
pub(super) struct Supply {
    pub(super) member: MemberId,
    pub(super) first: Height,
    /// The highest that is deep enough to seal.
    pub(super) last: Height,
    /// The node will never have the block above `last`.
    pub(super) ends_there: bool,
}

/// The archive as it will be once the drafts in hand are sealed.
pub(super) struct Prospect<'a> {
    pub(super) group: &'a Group,
    pub(super) in_hand: &'a [Extent],
}

impl Prospect<'_> {
    fn runs(&self, kind: RecordKind) -> Vec<Heights> {
        let mut runs = self.group.catalog().runs(kind);
        runs.extend(self.in_hand.iter().filter(|extent| extent.kind == kind).map(|extent| extent.heights));
        runs.sort();
        join_runs(runs)
    }

    /// The heights that are not archived, upward. The last gap has no end.
    fn gaps(&self, kind: RecordKind) -> Vec<Heights> {
        let (mut gaps, mut next) = (Vec::new(), Height(0));
        for run in self.runs(kind) {
            gaps.extend(run.first().previous().and_then(|last| Heights::new(next, last)));
            next = run.last().next();
        }
        gaps.extend(Heights::new(next, TOP));
        gaps
    }

    fn block_segment_at(&self, height: Height) -> Option<Heights> {
        let sealed = self.group.catalog().at(RecordKind::Block, height).map(|segment| &segment.extent);
        let mut all = sealed.into_iter().chain(self.in_hand);
        all.find(|extent| extent.kind == RecordKind::Block && extent.heights.contains(height)).map(|it| it.heights)
    }

    /// How many blocks are not archived, and could be.
    pub(super) fn blocks_left(&self, suppliers: &[Supply]) -> u64 {
        let mut held: Vec<_> = suppliers.iter().filter_map(|supply| Heights::new(supply.first, supply.last)).collect();
        held.sort();
        let (held, gaps) = (join_runs(held), self.gaps(RecordKind::Block));
        gaps.iter().flat_map(|gap| held.iter().filter_map(|run| run.overlap(*gap))).map(Heights::count).sum()
    }

    /// Every job that would extend the chain, the most pressing first. Among equals, `suppliers` keep their order.
    pub(super) fn jobs(&self, suppliers: &[Supply], is_stuck: impl Fn(MemberId, Job) -> bool) -> Vec<(MemberId, Job)> {
        let block_runs = self.runs(RecordKind::Block);
        let spent_gaps = self.gaps(RecordKind::Spent);
        let spent_gaps = spent_gaps.iter().flat_map(|gap| block_runs.iter().filter_map(|run| run.overlap(*gap)));
        let block_gaps = self.gaps(RecordKind::Block).into_iter().map(|gap| (RecordKind::Block, gap));
        let mut jobs = Vec::new();
        for (kind, gap) in spent_gaps.map(|gap| (RecordKind::Spent, gap)).chain(block_gaps) {
            let mut offers = Vec::new();
            for supply in suppliers {
                let (supplier, lowest) = (supply.member, lowest_supplied(self.group, kind, supply.first));
                let mut part = Heights::new(lowest, supply.last).and_then(|held| held.overlap(gap));
                while let Some((first, job)) =
                    part.and_then(|part| Some((part.first(), self.job(kind, gap, part, supply.ends_there)?)))
                {
                    offers.push((first, supplier, job));
                    // Spent outputs end where their blocks do, so a segment that fails need not hold up the next.
                    part = match job {
                        Job::Upward { kind: RecordKind::Spent, limit, .. } if is_stuck(supplier, job) => {
                            part.and_then(|part| Heights::new(limit.next(), part.last()))
                        }
                        _ => None,
                    };
                }
            }
            offers.sort_by_key(|(first, ..)| *first);
            jobs.extend(offers.into_iter().map(|(_, supplier, job)| (supplier, job)));
        }
        jobs
    }

    /// What Bitcoin peers must give next of each gap below the archive's top, the highest first. A gap whose top one of
    /// `suppliers` has is left to that node.
    pub(super) fn fills(&self, suppliers: &[Supply]) -> Vec<Job> {
        let fill = |gap: Heights| {
            let below = suppliers.iter().filter(|supply| supply.first <= gap.last().min(supply.last));
            let floor = below.map(|supply| supply.last.next()).fold(gap.first(), Height::max);
            (floor <= gap.last()).then_some(Job::Fill { last: gap.last(), floor })
        };
        self.gaps(RecordKind::Block).into_iter().rev().filter(|gap| gap.last() != TOP).filter_map(fill).collect()
    }

    /// The job for a supplier that has `part` of `gap`.
    fn job(&self, kind: RecordKind, gap: Heights, part: Heights, ends_there: bool) -> Option<Job> {
        let first = part.first();
        match kind {
            RecordKind::Block if ends_there || (part.last() == gap.last() && gap.last() != TOP) => {
                Some(Job::Downward { last: part.last(), floor: first })
            }
            RecordKind::Block => {
                let longest = Height(first.0.saturating_add(self.group.policy().segment_blocks - 1));
                Some(Job::Upward { kind, first, limit: part.last().min(longest), may_end: false })
            }
            RecordKind::File => None,
            RecordKind::Spent => {
                let limit = self.block_segment_at(first)?.last().min(gap.last());
                (limit <= part.last()).then_some(Job::Upward { kind, first, limit, may_end: true })
            }
        }
    }
}

impl Job {
    /// Whether a supplier's draft is what it was asked for.
    pub(super) fn is_met_by(self, manifest: &Manifest, group: &Group) -> bool {
        let Extent { kind, heights, .. } = manifest.extent;
        let is_full = group.policy().fills_segment(heights.count(), manifest.raw_bytes);
        match self {
            Self::Upward { kind: wanted, first, limit, may_end } => {
                let ends_well =
                    if heights.last() == limit { may_end || is_full } else { heights.last() < limit && is_full };
                kind == wanted && heights.first() == first && ends_well
            }
            Self::Downward { last, floor } | Self::Fill { last, floor } => {
                let starts_well = heights.first() == floor || (heights.first() > floor && is_full);
                kind == RecordKind::Block && heights.last() == last && starts_well
            }
            Self::Move(id) => manifest.id == id,
            Self::Rebuild(digest) => manifest.digest() == digest,
        }
    }
}
