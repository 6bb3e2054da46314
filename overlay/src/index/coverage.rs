//! Which blocks the indexes have, as a value that readers share. It touches neither disk nor node.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use tfr::index::{IndexKind, Tiling};
use tfr::{BlockHash, Height, Heights};

use super::block::IndexedBlock;
use super::run::Run;
use crate::ports::Link;

/// Core's txindex goes on answering from blocks that a reorganisation has dropped. So do we, from this many.
const STALE_BLOCKS_KEPT: usize = 32;
/// A block further below the tip than this leaves memory, although no run has it yet.
const RECENT_BLOCKS_KEPT: u32 = 128;

/// The node's best block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tip {
    pub(crate) height: Height,
    pub(crate) hash: BlockHash,
}

#[derive(Clone)]
pub(crate) struct Coverage {
    pub(crate) chain: String,
    pub(crate) tiling: Tiling,
    /// As last seen.
    pub(crate) tip: Tip,
    /// Upward, and a run before those within it. Some may lie above the tip, as when the node syncs anew.
    runs: Vec<Arc<Run>>,
    /// The newest blocks, until a run has them.
    pub(crate) recent: BTreeMap<Height, Arc<IndexedBlock>>,
    /// The latest to go stale first.
    pub(crate) stale: VecDeque<Arc<IndexedBlock>>,
}

/// Consecutive blocks that an index has.
#[derive(Clone)]
pub(crate) enum Stretch {
    Run(Arc<Run>),
    Block(Arc<IndexedBlock>),
}

impl Stretch {
    pub(crate) fn heights(&self) -> Heights {
        match self {
            Self::Run(run) => run.head().heights,
            Self::Block(block) => Heights::single(block.height),
        }
    }

    /// The hash of its last block, and the parent of its first.
    pub(crate) fn link(&self) -> Link {
        match self {
            Self::Run(run) => Link { hash: run.head().last_hash, parent: run.head().parent_hash },
            Self::Block(block) => block.link,
        }
    }
}

/// How far an index is unbroken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reach {
    /// The end of what links up, hash by hash, from genesis.
    pub(crate) indexed_to: Option<Height>,
    /// That end is the tip. So it rests on hashes alone, and not on when the node was asked what.
    pub(crate) is_whole: bool,
}

impl Coverage {
    pub(crate) fn new(chain: String, tiling: Tiling, tip: Tip) -> Self {
        Self { chain, tiling, tip, runs: Vec::new(), recent: BTreeMap::new(), stale: VecDeque::new() }
    }

    pub(crate) fn add(&mut self, run: Arc<Run>) {
        // One with the same name has just lost its file to this one.
        self.runs.retain(|other| other.name() != run.name());
        self.runs.push(run);
        self.runs.sort_by_key(|run| (run.head().heights.first(), Reverse(run.head().heights.last()), run.provenance));
    }

    pub(super) fn remove(&mut self, run: &Arc<Run>) {
        self.runs.retain(|other| !Arc::ptr_eq(other, run));
    }

    pub(super) fn has(&self, run: &Arc<Run>) -> bool {
        self.runs.iter().any(|other| Arc::ptr_eq(other, run))
    }

    pub(crate) fn stored(&self) -> &[Arc<Run>] {
        &self.runs
    }

    /// The runs of one index that are in use, upward. No two overlap.
    pub(crate) fn runs(&self, kind: IndexKind) -> impl Iterator<Item = &Arc<Run>> {
        let mut next = Height(0);
        self.runs.iter().filter(move |run| {
            let heights = run.head().heights;
            let is_used = run.head().kind == kind && heights.first() >= next && heights.last() <= self.tip.height;
            if is_used {
                next = heights.last().next();
            }
            is_used
        })
    }

    /// The runs whose blocks a larger one has too.
    pub(crate) fn superseded(&self) -> Vec<Arc<Run>> {
        let used: Vec<_> = IndexKind::ALL.iter().flat_map(|&kind| self.runs(kind)).collect();
        let is_unused = |run: &&Arc<Run>| !used.iter().any(|it| Arc::ptr_eq(it, run));
        self.runs.iter().filter(|run| run.head().heights.last() <= self.tip.height).filter(is_unused).cloned().collect()
    }

    pub(crate) fn has_run_at(&self, kind: IndexKind, height: Height) -> bool {
        self.runs(kind).any(|run| run.head().heights.contains(height))
    }

    /// The heights in closed tiles that no run has, upward.
    pub(crate) fn gaps(&self, kind: IndexKind) -> Vec<Heights> {
        let (open, mut next, mut gaps) = (self.tiling.first_open(self.tip.height), Height(0), Vec::new());
        let mut add_gap_below =
            |next, end: Height| gaps.extend(end.min(open).previous().and_then(|it| Heights::new(next, it)));
        for heights in self.runs(kind).map(|run| run.head().heights) {
            add_gap_below(next, heights.first());
            next = heights.last().next();
        }
        add_gap_below(next, open);
        gaps
    }

    /// The lowest of the smallest tiles that lies in `within`, and starts no lower than `from`.
    pub(crate) fn first_leaf_from(&self, within: Heights, from: Height) -> Option<Heights> {
        let from = from.max(within.first());
        let leaf = self.tiling.leaf_at(from);
        let leaf = if leaf.first() < from { self.tiling.leaf_at(leaf.last().next()) } else { leaf };
        (leaf.last() <= within.last()).then_some(leaf)
    }

    /// What one index has from `from` up, for as long as it links up by hash.
    pub(crate) fn linked(&self, kind: IndexKind, from: Height) -> impl Iterator<Item = Stretch> {
        let mut runs = self.runs(kind).skip_while(move |run| run.head().heights.last() < from).peekable();
        let (mut next, mut hash) = (from, None);
        std::iter::from_fn(move || {
            let run = runs.next_if(|run| run.head().heights.contains(next)).cloned().map(Stretch::Run);
            let block =
                || self.recent.get(&next).filter(|block| kind != IndexKind::Filters || block.filter.get().is_some());
            let stretch = run.or_else(|| block().cloned().map(Stretch::Block))?;
            let links_up = hash.is_none_or(|hash| hash == stretch.link().parent);
            (next, hash) = (stretch.heights().last().next(), Some(stretch.link().hash));
            links_up.then_some(stretch)
        })
    }

    pub(crate) fn reach(&self, kind: IndexKind) -> Reach {
        let last = self.linked(kind, Height(0)).last();
        let is_whole = last.as_ref().is_some_and(|last| last.link().hash == self.tip.hash);
        Reach { indexed_to: last.map(|last| last.heights().last()), is_whole }
    }

    /// How many blocks one index has, wherever they lie.
    pub(crate) fn blocks(&self, kind: IndexKind) -> u64 {
        let in_memory = self.recent.keys().filter(|&&height| !self.has_run_at(kind, height)).count() as u64;
        in_memory + self.runs(kind).map(|run| run.head().heights.count()).sum::<u64>()
    }

    /// Moves to `tip`. `is_stale` says which of the recent blocks are not on the way to it.
    pub(crate) fn move_to(&mut self, tip: Tip, is_stale: impl Fn(&IndexedBlock) -> bool) {
        self.tip = tip;
        for (_, block) in self.recent.extract_if(.., |&height, block| height > tip.height || is_stale(block)) {
            self.stale.retain(|other| other.link.hash != block.link.hash);
            self.stale.push_front(block);
        }
        self.stale.truncate(STALE_BLOCKS_KEPT);
    }

    /// Lets go of the recent blocks that runs of all `kinds` have, or that the tip has left far behind.
    pub(crate) fn trim_recent(&mut self, kinds: &[IndexKind]) {
        let lowest = Height(self.tip.height.0.saturating_sub(RECENT_BLOCKS_KEPT));
        let mut recent = std::mem::take(&mut self.recent);
        recent.retain(|&height, _| height >= lowest && !kinds.iter().all(|&kind| self.has_run_at(kind, height)));
        self.recent = recent;
    }
}
