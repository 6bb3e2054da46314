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
            Self::Draft(digest) if store.packs.drafts().contains(digest) => withdraw_all(&store.packs, *digest),
            Self::Draft(_) => {}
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

#[cfg(test)]
mod tests {
    use tfr::{
        BlockHash, BodyBuilder, Codec, Encoded, Extent, FragmentNo, Height, Heights, LayoutId, Record, RecordKind,
    };

    use super::*;
    use crate::store::{Fragment, Stage};
    use crate::view::alone::Alone;

    fn set(numbers: &[u16]) -> FragmentSet {
        numbers.iter().copied().map(FragmentNo).collect()
    }

    /// Stores a sealed pack of fragments 0 to 2, and returns the last as its surplus.
    fn store_pack(packs: &Packs) -> Surplus {
        let (code, mut builder) = (Code::reed_solomon(4, 2).unwrap(), BodyBuilder::new(Codec::NONE));
        builder.push(Record::pack(&[7; 4000], Codec::NONE)).unwrap();
        let (hash, heights) = (BlockHash(Digest::default()), Heights::single(Height(1)));
        let body = builder.finish(Extent { kind: RecordKind::Block, heights, parent_hash: hash, last_hash: hash });
        let encoded = Encoded::new(body.unwrap(), LayoutId(0), &code, 1);
        let supply = |no| Some(Fragment::of(&encoded, no));
        packs.add(encoded.manifest(), &code, Stage::Sealed, set(&[0, 1, 2]), supply).unwrap();
        Surplus { manifest: Arc::new(encoded.manifest().clone()), code, fragments: set(&[2]) }
    }

    #[tokio::test]
    async fn a_surplus_goes_only_while_the_log_still_bears_that_out() {
        for (still_holds, left) in [(false, set(&[0, 1, 2])), (true, set(&[0, 1]))] {
            let Alone { context, view, .. } = &Alone::new();
            let surplus = store_pack(&context.store.packs);
            let (manifest, code) = (surplus.manifest.clone(), surplus.code.clone());
            let went_ahead =
                DeletionGuard::new(context, view).delete(Deletion::ChainSurplus(surplus), |_| still_holds).await;
            assert_eq!(went_ahead.unwrap(), still_holds);
            assert!(context.store.packs.verify(&manifest, &code).is_empty());
            assert_eq!(context.store.packs.held(manifest.digest()), left);
            assert_eq!(context.store.packs.beyond(manifest.digest(), left), set(&[]));
        }
    }

    #[tokio::test]
    async fn a_sealed_pack_is_not_deleted_as_a_draft() {
        let Alone { context, view, .. } = &Alone::new();
        let digest = store_pack(&context.store.packs).manifest.digest();
        DeletionGuard::new(context, view).delete(Deletion::Draft(digest), |_| true).await.unwrap();
        assert_eq!(context.store.packs.held(digest), set(&[0, 1, 2]));
    }
}
