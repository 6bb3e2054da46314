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
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock};
use tfr::Height;
use tfr::index::IndexKind;

use crate::ports::Disk;
use crate::runtime::{Settings, Signal};
pub(crate) use block::IndexedBlock;
pub(crate) use coverage::{Coverage, Tip};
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
    is_failing: AtomicBool,
}

impl Index {
    pub(crate) fn new(disk: Arc<dyn Disk>, settings: &Settings) -> Self {
        Self {
            kinds: IndexKind::ALL.into_iter().filter(|kind| settings.indexes.contains(kind)).collect(),
            folder: Folder::new(disk),
            coverage: RwLock::default(),
            harvest: Mutex::default(),
            changed: Signal::default(),
            is_failing: AtomicBool::new(false),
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

    /// Whether some index lacks the block at `height`.
    pub(crate) fn wants(&self, height: Height) -> bool {
        let lacks = |kind: &IndexKind| self.coverage().is_none_or(|coverage| !coverage.has_run_at(*kind, height));
        self.kinds.iter().any(lacks)
    }

    /// The lowest block from `from` up that the indexes have yet to read from the node.
    ///
    /// An index that cannot go on asks for none. It can be made from the archive later, and the node's disk must not
    /// fill up on its account.
    pub(crate) fn lowest_wanted(&self, from: Height) -> Option<Height> {
        if self.kinds.is_empty() || self.is_failing() {
            return None;
        }
        let Some(coverage) = self.coverage() else { return Some(from) };
        let gaps = self.kinds.iter().flat_map(|kind| coverage.gaps(*kind));
        gaps.filter_map(|gap| coverage.first_leaf_from(gap, from)).map(|leaf| leaf.first()).min()
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.is_failing.load(Ordering::Relaxed)
    }

    pub(crate) fn set_failing(&self, is_failing: bool) {
        self.is_failing.store(is_failing, Ordering::Relaxed);
    }
}
