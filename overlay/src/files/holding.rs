//! A holder's side: taking fragments that the log and the chain leave room for, and serving those who may ask.

use std::sync::Arc;

use bytes::Bytes;
use grouping::files::{File, FilePlan, Placer, UploadId};
use grouping::{Group, MemberId};
use tfr::{Codec, Digest, FragmentNo, FragmentSet, Manifest, RecordKind};

use super::cipher::TAG_LEN;
use crate::session::Session;
use crate::store::{Fragment, Stage};
use crate::wire::{FileRequest, Refusal, Reply, Want};

/// The upload and the stripe that a manifest says it belongs to.
pub(super) fn place_of(manifest: &Manifest) -> (UploadId, u32) {
    (UploadId(manifest.extent.parent_hash.0), manifest.extent.heights.first().0)
}

/// Whether `manifest` could be a stripe under `plan`, and would take no more room than one.
fn fits(manifest: &Manifest, plan: &FilePlan) -> bool {
    let stripe = place_of(manifest).1;
    let most_padded = 2 * manifest.raw_bytes.div_ceil(plan.code.data_fragments().into()) + 64;
    (manifest.extent.kind, manifest.codec, manifest.record_lens.len()) == (RecordKind::File, Codec::NONE, 1)
        && stripe < plan.stripes()
        && manifest.raw_bytes == plan.stripe_len(stripe) + TAG_LEN as u64
        && manifest.check(&plan.code).is_ok()
        && manifest.slice_size >= 64
        && manifest.fragment_len() <= most_padded
}

/// An owner can log any digests, so a stripe is a file's only if its manifest says so too.
pub(super) fn is_stripe_of(manifest: &Manifest, file: &File, stripe: u32) -> bool {
    place_of(manifest) == (file.upload, stripe)
        && file.contents.stripes.get(stripe as usize) == Some(&manifest.digest())
        && fits(manifest, &file.plan)
}

impl Session {
    pub(crate) async fn answer_about_file(&self, from: MemberId, request: FileRequest) -> Result<Reply, Refusal> {
        let group = self.group();
        let file = |upload| group.shelf().file(upload).ok_or(Refusal::Missing);
        match request {
            FileRequest::Room => Ok(Reply::Room(self.room_for_files().await.try_into().unwrap_or(0))),
            FileRequest::Store { manifest, fragment, slices } => {
                self.take_fragment(from, manifest, fragment, slices).await.map(|()| Reply::Done(group.height()))
            }
            FileRequest::Manifest { upload, stripe } => {
                self.check_access(&group, file(upload)?, from)?;
                self.own_manifest(file(upload)?, stripe).await.map(Reply::Manifest).ok_or(Refusal::Missing)
            }
            FileRequest::Holdings(upload) => {
                let (packs, shedding) = (&self.base.store.files, self.filing.shedding.lock());
                let listed = |it: &Digest| if shedding.contains(it) { FragmentSet::new() } else { packs.claimed(*it) };
                Ok(Reply::Holdings(group.height(), file(upload)?.contents.stripes.iter().map(listed).collect()))
            }
        }
    }

    pub(crate) async fn serve_file_slices(
        &self,
        from: MemberId,
        digest: Digest,
        wants: Vec<Want>,
    ) -> Result<Reply, Refusal> {
        self.yield_to_reads().await;
        let _turn = self.filing.serving_turns.acquire().await;
        let manifest = self.base.with_store(move |store| store.files.manifest(digest)).await;
        let (manifest, group) = (manifest.ok_or(Refusal::Missing)?, self.group());
        let (upload, stripe) = place_of(&manifest);
        let file = group.shelf().file(upload).filter(|file| is_stripe_of(&manifest, file, stripe));
        self.check_access(&group, file.ok_or(Refusal::Missing)?, from)?;
        crate::read::check_wants(&manifest, &wants)?;
        Ok(self.signed_slices(Arc::new(manifest), digest, wants).await)
    }

    fn check_access(&self, group: &Group, file: &File, asker: MemberId) -> Result<(), Refusal> {
        let is_granted = file.grants.contains_key(&asker) && file.admits(group, asker);
        let may = is_granted || file.is_open_to(group, asker) || self.menders(group, file).contains(&asker);
        if may { Ok(()) } else { Err(Refusal::Denied) }
    }

    pub(super) async fn own_manifest(&self, file: &File, stripe: u32) -> Option<Arc<Manifest>> {
        let digest = file.contents.stripes.get(stripe as usize).copied();
        let digest = digest.filter(|&digest| self.base.store.files.has_file(digest))?;
        let manifest = self.base.with_store(move |store| store.files.manifest(digest)).await?;
        is_stripe_of(&manifest, file, stripe).then(|| Arc::new(manifest))
    }

    async fn take_fragment(
        &self,
        from: MemberId,
        manifest: Arc<Manifest>,
        fragment: FragmentNo,
        slices: Bytes,
    ) -> Result<(), Refusal> {
        self.yield_to_reads().await;
        let _turn = self.filing.serving_turns.acquire().await;
        let (group, (upload, stripe)) = (self.group(), place_of(&manifest));
        let plan = match (group.shelf().upload(upload), group.shelf().file(upload)) {
            (Some(open), _) if open.owner == from && fits(&manifest, &open.plan) => {
                // One fragment a stripe, or an upload could fill the disk whatever its quota.
                let offered = (manifest.digest(), fragment);
                let is_first = *self.filing.taken.lock().entry((upload, stripe)).or_insert(offered) == offered;
                Some(&open.plan).filter(|_| is_first)
            }
            (_, Some(file)) if is_stripe_of(&manifest, file, stripe) => {
                let holders = Placer::of(&group, file).holders(file, stripe);
                Some(&file.plan).filter(|_| holders.get(usize::from(fragment.0)) == Some(&self.me()))
            }
            _ => None,
        };
        let code = plan.ok_or(Refusal::Denied)?.code.clone();
        if slices.len() as u64 != manifest.fragment_len() {
            return Err(Refusal::Malformed);
        }
        if self.room_for_files().await < slices.len() as i128 {
            return Err(Refusal::Full);
        }
        let write = move |store: &crate::store::Store| {
            let mut proven = Some(Fragment::proven(&manifest, fragment, slices.into()).ok_or(Refusal::Disagrees)?);
            let new = FragmentSet::from_iter([fragment]);
            store.files.add(&manifest, &code, Stage::Sealed, new, |_| proven.take()).map_err(|error| {
                tracing::warn!(%error, "a file's fragment cannot be stored");
                Refusal::Because("it cannot write to its disk".into())
            })
        };
        self.base.with_store(write).await
    }

    /// What files may still take. It leaves a segment more than [`Self::room_beside_chain`], so that a fragment is
    /// not taken only to be shed.
    pub(super) async fn room_for_files(&self) -> i128 {
        self.room_beside_chain().await - i128::from(self.group().policy().segment_bytes)
    }

    /// What is left once this member has its whole share of the chain, and the next segment. Below zero, files must go.
    pub(super) async fn room_beside_chain(&self) -> i128 {
        let (group, me, max_disk) = (self.group(), self.me(), self.base.settings.max_disk);
        let reckon = move |store: &crate::store::Store| {
            let lacking = group.catalog().iter().map(|segment| {
                let lacking = group.assigned(me, segment).difference(store.packs.held(segment.coding.manifest));
                lacking.len() as u64 * segment.coding.fragment_len
            });
            let owed = i128::from(lacking.sum::<u64>() + group.policy().segment_bytes);
            let stored = i128::from(store.packs.stored_bytes() + store.files.stored_bytes());
            let allowed = max_disk.map_or(i128::MAX, |max| i128::from(max) - stored);
            // A disk that cannot be measured is no reason to delete anything, nor to take more.
            store.files.room().map_or(0, |free| i128::from(free).min(allowed) - owed)
        };
        self.base.with_store(reckon).await
    }
}
