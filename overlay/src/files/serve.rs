//! A holder's side: taking fragments that the log and the chain leave room for, and serving those who may ask.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use grouping::files::{File, Placer};
use grouping::{Group, MemberId};
use parking_lot::Mutex;
use tfr::{Digest, FragmentNo, FragmentSet, Manifest};
use tokio::sync::Semaphore;

use super::stripe::{StripeId, fits, is_stripe_of};
use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::read::{ReadPriority, SliceServer, check_wants};
use crate::store::{Fragment, Stage};
use crate::view::View;
use crate::wire::{FileRequest, Refusal, Reply, Want};

/// Requests for fragments that are served at once.
const STRIPES_SERVED_AT_ONCE: usize = 3;

/// This member as a holder of files' fragments.
pub(crate) struct FileServer {
    context: Arc<Context>,
    view: Arc<View>,
    peers: Arc<Peers>,
    priority: Arc<ReadPriority>,
    slice_server: Arc<SliceServer>,
    /// The stripes of open uploads that this member has taken a fragment of.
    taken: Mutex<BTreeMap<StripeId, (Digest, FragmentNo)>>,
    /// The stripes that this member may be about to delete, and so does not list.
    pub(super) unlisted: Mutex<BTreeSet<Digest>>,
    serving_turns: Semaphore,
}

impl FileServer {
    pub(crate) fn new(
        foundation: &Foundation,
        priority: &Arc<ReadPriority>,
        slice_server: &Arc<SliceServer>,
    ) -> Arc<Self> {
        let Foundation { context, view, peers, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            priority: priority.clone(),
            slice_server: slice_server.clone(),
            taken: Mutex::default(),
            unlisted: Mutex::default(),
            serving_turns: Semaphore::new(STRIPES_SERVED_AT_ONCE),
        })
    }

    pub(crate) async fn answer_about_file(&self, from: MemberId, request: FileRequest) -> Result<Reply, Refusal> {
        let group = self.view.group();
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
                let (packs, unlisted) = (&self.context.store.files, self.unlisted.lock());
                let listed = |it: &Digest| if unlisted.contains(it) { FragmentSet::new() } else { packs.claimed(*it) };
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
        self.priority.yield_to_reads().await;
        let _turn = self.serving_turns.acquire().await;
        let manifest = self.context.with_store(move |store| store.files.manifest(digest)).await;
        let (manifest, group) = (manifest.ok_or(Refusal::Missing)?, self.view.group());
        let StripeId { upload, no: stripe } = StripeId::of(&manifest).ok_or(Refusal::Missing)?;
        let file = group.shelf().file(upload).filter(|file| is_stripe_of(&manifest, file, stripe));
        self.check_access(&group, file.ok_or(Refusal::Missing)?, from)?;
        check_wants(&manifest, &wants)?;
        Ok(self.slice_server.signed_slices(Arc::new(manifest), digest, wants).await)
    }

    fn check_access(&self, group: &Group, file: &File, asker: MemberId) -> Result<(), Refusal> {
        let is_granted = file.grants.contains_key(&asker) && file.admits(group, asker);
        let may = is_granted || file.is_open_to(group, asker) || self.repairers(group, file).contains(&asker);
        if may { Ok(()) } else { Err(Refusal::Denied) }
    }

    pub(super) async fn own_manifest(&self, file: &File, stripe: u32) -> Option<Arc<Manifest>> {
        let digest = file.contents.stripes.get(stripe as usize).copied();
        let digest = digest.filter(|&digest| self.context.store.files.has_file(digest))?;
        let manifest = self.context.with_store(move |store| store.files.manifest(digest)).await?;
        is_stripe_of(&manifest, file, stripe).then(|| Arc::new(manifest))
    }

    async fn take_fragment(
        &self,
        from: MemberId,
        manifest: Arc<Manifest>,
        fragment: FragmentNo,
        slices: Bytes,
    ) -> Result<(), Refusal> {
        self.priority.yield_to_reads().await;
        let _turn = self.serving_turns.acquire().await;
        let (group, id) = (self.view.group(), StripeId::of(&manifest).ok_or(Refusal::Denied)?);
        let StripeId { upload, no: stripe } = id;
        let plan = match (group.shelf().upload(upload), group.shelf().file(upload)) {
            (Some(open), _) if open.owner == from && fits(&manifest, &open.plan) => {
                // One fragment a stripe, or an upload could fill the disk whatever its quota.
                let offered = (manifest.digest(), fragment);
                let is_first = *self.taken.lock().entry(id).or_insert(offered) == offered;
                Some(&open.plan).filter(|_| is_first)
            }
            (_, Some(file)) if is_stripe_of(&manifest, file, stripe) => {
                let holders = Placer::of(&group, file).holders(file, stripe);
                Some(&file.plan).filter(|_| holders.get(usize::from(fragment.0)) == Some(&self.view.me()))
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
        self.context.with_store(write).await
    }

    /// The stripes taken for uploads that are still open. The others are forgotten.
    pub(super) fn stripes_awaiting_their_file(&self) -> BTreeSet<Digest> {
        let (mut taken, group) = (self.taken.lock(), self.view.group());
        taken.retain(|stripe, _| group.shelf().upload(stripe.upload).is_some());
        taken.values().map(|(digest, _)| *digest).collect()
    }

    /// What files may still take. It leaves a segment more than [`Self::room_beside_chain`], so that a fragment is
    /// not taken only to be evicted.
    pub(super) async fn room_for_files(&self) -> i128 {
        self.room_beside_chain().await - i128::from(self.view.group().policy().segment_bytes)
    }

    /// What is left once this member has its whole share of the chain, and the next segment. Below zero, files must go.
    pub(super) async fn room_beside_chain(&self) -> i128 {
        let (group, me, max_disk) = (self.view.group(), self.view.me(), self.context.settings.max_disk);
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
        self.context.with_store(reckon).await
    }

    /// Those online who may fetch a file's fragments to repair it, in the order that they take the job on: its free
    /// readers, else members that could not decrypt it, else those who stand in for its owner.
    pub(super) fn repairers(&self, group: &Group, file: &File) -> Vec<MemberId> {
        let around = self.peers.around(group);
        let among = |may: fn(&File, &Group, MemberId) -> bool| -> Vec<_> {
            around.iter().copied().filter(|&id| may(file, group, id)).collect()
        };
        let choices = [File::is_open_to, File::is_opaque_to, File::is_left_to];
        let mut repairers = choices.into_iter().map(among).find(|able| !able.is_empty()).unwrap_or_default();
        repairers.sort_by_cached_key(|id| Digest::of("gcblock mender 1", &(file.upload, id)));
        repairers
    }

    /// The stripes that this member holds a fragment of. It does not leave before they are handed over.
    pub(crate) fn file_stripes_held(&self) -> u64 {
        self.context.store.files.digests().len() as u64
    }
}
