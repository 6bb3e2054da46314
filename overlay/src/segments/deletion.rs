//! The one way to delete a fragment, of the chain or of a file.
//!
//! A decision to delete rests on the log as it was some awaits ago. So the guard checks that the log still bears it
//! out, and withdraws the fragments from every receipt in the same step, before it touches the disk.

use std::io;
use std::sync::Arc;

use grouping::Group;
use tfr::{Code, Digest, FragmentSet, Manifest};

use crate::context::Context;
use crate::store::{Packs, Store};
use crate::view::View;

/// Some fragments of a pack. The rest are written anew.
pub(crate) struct Surplus {
    pub(crate) manifest: Arc<Manifest>,
    pub(crate) code: Code,
    pub(crate) fragments: FragmentSet,
}

/// A sealed pack of the chain cannot be named as a whole, so no slip deletes more of one than its surplus.
pub(crate) enum Deletion {
    Draft(Digest),
    ChainSurplus(Surplus),
    FileSurplus(Surplus),
    FileStripe(Digest),
}

impl Deletion {
    fn withdraw(&self, store: &Store) {
        let withdraw_all = |packs: &Packs, digest| packs.withhold(digest, packs.held(digest));
        match self {
            Self::Draft(digest) => withdraw_all(&store.packs, *digest),
            Self::ChainSurplus(surplus) => store.packs.withhold(surplus.manifest.digest(), surplus.fragments),
            Self::FileSurplus(surplus) => store.files.withhold(surplus.manifest.digest(), surplus.fragments),
            Self::FileStripe(digest) => withdraw_all(&store.files, *digest),
        }
    }

    fn carry_out(self, store: &Store) -> io::Result<()> {
        match self {
            Self::Draft(digest) => store.packs.remove_draft(digest),
            Self::ChainSurplus(surplus) => store.packs.drop_withheld(&surplus.manifest, &surplus.code),
            Self::FileSurplus(surplus) => store.files.drop_withheld(&surplus.manifest, &surplus.code),
            Self::FileStripe(digest) => store.files.discard(digest),
        }
    }
}

pub(crate) struct DeletionGuard {
    context: Arc<Context>,
    view: Arc<View>,
}

impl DeletionGuard {
    pub(crate) fn new(context: &Arc<Context>, view: &Arc<View>) -> Arc<Self> {
        Arc::new(Self { context: context.clone(), view: view.clone() })
    }

    /// Returns whether it went ahead, which it does only if the log as it is now satisfies `still_holds`.
    pub(crate) async fn delete(
        &self,
        deletion: Deletion,
        still_holds: impl FnOnce(&Group) -> bool,
    ) -> io::Result<bool> {
        if !self.view.act_if(still_holds, || deletion.withdraw(&self.context.store)) {
            return Ok(false);
        }
        self.context.with_store(move |store| deletion.carry_out(store)).await.map(|()| true)
    }
}
