//! The indexes as this member has them. They are derived and local, so losing them loses nothing.
//!
//! [`indexing`](crate::indexing) keeps them up, and answers from them.

mod block;
mod coverage;
mod error;
mod folder;
mod harvest;
mod run;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tfr::Height;
use tfr::index::IndexKind;

use crate::ports::Disk;
use crate::runtime::{Settings, Signal};
pub(crate) use block::IndexedBlock;
pub(crate) use coverage::{Coverage, Stretch, Tip};
pub(crate) use error::IndexError;
pub(crate) use folder::Folder;
use harvest::Harvest;
pub(crate) use run::{Provenance, Run};

pub(crate) struct Index {
    pub(crate) kinds: Vec<IndexKind>,
    pub(crate) folder: Folder,
    /// `None` until the node has said which chain it is on.
    coverage: RwLock<Option<Arc<Coverage>>>,
    pub(crate) harvest: Mutex<Harvest>,
    /// Raised when the coverage or the harvest has changed.
    pub(crate) changed: Signal,
    /// Those that cannot go on.
    failing: Mutex<Vec<IndexKind>>,
}

impl Index {
    pub(crate) fn new(disk: Arc<dyn Disk>, settings: &Settings) -> Self {
        Self {
            kinds: IndexKind::ALL.iter().copied().filter(|kind| settings.indexes.contains(kind)).collect(),
            folder: Folder::new(disk),
            coverage: RwLock::default(),
            harvest: Mutex::default(),
            changed: Signal::default(),
            failing: Mutex::default(),
        }
    }

    pub(crate) fn coverage(&self) -> Option<Arc<Coverage>> {
        self.coverage.read().clone()
    }

    pub(crate) fn replace(&self, coverage: Coverage) {
        *self.coverage.write() = Some(Arc::new(coverage));
        self.changed.raise();
    }

    /// Readers keep the coverage that they have, so none sees half a change.
    pub(crate) fn update(&self, change: impl FnOnce(&mut Coverage)) {
        self.coverage.write().iter_mut().map(Arc::make_mut).next().map(change);
        self.changed.raise();
    }

    /// Takes a run out of use, and deletes its file. Returns whether it was still in use. It blocks.
    pub(crate) fn forget(&self, run: &Arc<Run>) -> bool {
        let is_in_use = self.coverage().is_some_and(|coverage| coverage.has(run));
        if is_in_use {
            self.update(|coverage| coverage.remove(run));
            self.folder.remove_run(run);
        }
        is_in_use
    }

    /// Those of [`kinds`](Self::kinds) that have keys.
    pub(crate) fn keyed(&self) -> Vec<IndexKind> {
        self.kinds.iter().copied().filter(|kind| IndexKind::KEYED.contains(kind)).collect()
    }

    /// Whether one of `kinds` lacks the block at `height`.
    pub(crate) fn lacks(&self, kinds: &[IndexKind], height: Height) -> bool {
        kinds.iter().any(|&kind| self.coverage().is_none_or(|coverage| !coverage.has_run_at(kind, height)))
    }

    /// The lowest block from `from` up that the indexes have yet to read from the node.
    ///
    /// An index that cannot go on asks for none. It can be made from the archive later, and the node's disk must not
    /// fill up on its account.
    pub(crate) fn lowest_wanted(&self, from: Height) -> Option<Height> {
        let mut kinds = self.kinds.iter().filter(|&&kind| !self.is_failing(kind));
        let Some(coverage) = self.coverage() else { return kinds.next().map(|_| from) };
        let gaps = kinds.flat_map(|kind| coverage.gaps(*kind));
        gaps.filter_map(|gap| coverage.first_leaf_from(gap, from)).map(|leaf| leaf.first()).min()
    }

    pub(crate) fn is_failing(&self, kind: IndexKind) -> bool {
        self.failing.lock().contains(&kind)
    }

    pub(crate) fn set_failing(&self, kinds: Vec<IndexKind>) {
        *self.failing.lock() = kinds;
    }
}
