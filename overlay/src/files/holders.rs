//! Asking holders: what they have of a file, for a stripe's manifest, and to take a fragment.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt as _, stream};
use grouping::files::{File, Placer};
use grouping::{Group, MemberId};
use tfr::{FragmentNo, FragmentSet, Manifest};
use tokio::sync::Semaphore;

use super::serve::FileServer;
use super::stripe::is_stripe_of;
use crate::context::{Context, Direction};
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::read::{Fetcher, Source};
use crate::view::View;
use crate::wire::{FileRequest, GroupRequest, PeerError, Reply};

/// So many are asked for a manifest at once, so that one that hangs costs nothing.
const MANIFEST_ASKS: usize = 3;

/// Who has which fragments of one stripe.
pub(super) type Spread = BTreeMap<MemberId, FragmentSet>;

/// The spread that has each fragment on the member at its index.
pub(super) fn spread_of(holders: &[MemberId]) -> Spread {
    let mut spread = Spread::new();
    (0..).zip(holders).for_each(|(no, &holder)| _ = spread.entry(holder).or_default().insert(FragmentNo(no)));
    spread
}

/// For each member among `places`, those of its due fragments that it holds.
pub(super) fn in_place(places: &[MemberId], held: &Spread) -> impl Iterator<Item = FragmentSet> {
    spread_of(places).into_iter().filter_map(|(id, due)| Some(due.intersection(*held.get(&id)?)))
}

/// A lower bound, which is exact when no fragment is held twice.
pub(super) fn margin(spread: &Spread, k: u16) -> Option<u16> {
    let (mut sets, mut all) = (spread.values().copied().collect::<Vec<_>>(), FragmentSet::new());
    sets.sort_by_key(|set| set.len());
    let mut adds: Vec<_> = sets.into_iter().map(|set| (set.difference(all).len(), all = all.union(set)).0).collect();
    adds.sort_unstable();
    let mut spare = all.len().checked_sub(k.into())?;
    Some(adds.into_iter().rev().map_while(|lost| spare.checked_sub(lost).map(|left| spare = left)).count() as u16)
}

/// Whether the fragments of `file`, as it was in the log `then`, still belong on the same members `now`.
pub(super) fn is_placed_alike(file: &File, then: &Group, now: &Group) -> bool {
    let has_same_holders = |it: &Arc<File>| it.rules.deny == file.rules.deny && it.avoided == file.avoided;
    now.placed_at() == then.placed_at() && now.shelf().file(file.upload).is_some_and(has_same_holders)
}

/// What the members that answered say they hold of each stripe.
pub(super) struct Holdings(BTreeMap<MemberId, Vec<FragmentSet>>);

impl Holdings {
    pub(super) fn answered(&self, member: MemberId) -> bool {
        self.0.contains_key(&member)
    }

    pub(super) fn of(&self, stripe: u32) -> Spread {
        let held = self.0.iter().filter_map(|(&id, stripes)| Some((id, *stripes.get(stripe as usize)?)));
        held.filter(|(_, fragments)| !fragments.is_empty()).collect()
    }
}

/// Stripes in transit at once, in all. That bounds memory, and leaves half of each peer's bulk lane to the chain.
pub(super) const STRIPES_AT_ONCE: usize = 3;

/// Asks the holders of a file's fragments.
pub(crate) struct FileHolders {
    context: Arc<Context>,
    pub(super) view: Arc<View>,
    peers: Arc<Peers>,
    fetcher: Arc<Fetcher>,
    file_server: Arc<FileServer>,
    pub(super) stripe_turns: Semaphore,
}

impl FileHolders {
    pub(crate) fn new(foundation: &Foundation, fetcher: &Arc<Fetcher>, file_server: &Arc<FileServer>) -> Arc<Self> {
        let Foundation { context, view, peers, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            peers: peers.clone(),
            fetcher: fetcher.clone(),
            file_server: file_server.clone(),
            stripe_turns: Semaphore::new(STRIPES_AT_ONCE),
        })
    }

    async fn ask_about_file(&self, to: MemberId, request: FileRequest) -> Result<Reply, PeerError> {
        if to == self.view.me() {
            return Ok(self.file_server.answer_about_file(to, request).await?);
        }
        let (timing, is_bulky) = (self.view.timing(), matches!(request, FileRequest::Store { .. }));
        if is_bulky {
            return self.view.ask_patiently(to, GroupRequest::File(request), Direction::Upload, timing.work()).await;
        }
        self.view.ask(to, GroupRequest::File(request), timing.reply()).await
    }

    async fn ask_each(&self, members: Vec<MemberId>, request: FileRequest) -> Vec<(MemberId, Reply)> {
        let ask = |id| {
            let reply = self.ask_about_file(id, request.clone());
            async move { Some((id, reply.await.ok()?)) }
        };
        let replies: stream::FuturesOrdered<_> = members.into_iter().map(ask).collect();
        replies.collect::<Vec<_>>().await.into_iter().flatten().collect()
    }

    pub(super) async fn rooms(&self, members: Vec<MemberId>) -> BTreeMap<MemberId, u64> {
        let replies = self.ask_each(members, FileRequest::Room).await.into_iter();
        replies.filter_map(|(id, reply)| if let Reply::Room(room) = reply { Some((id, room)) } else { None }).collect()
    }

    /// An answer from an older log does not count: its sender may be about to delete what it lists.
    pub(super) async fn holdings(&self, group: &Group, file: &File) -> Holdings {
        let current = |(id, reply)| match reply {
            Reply::Holdings(height, held) if height >= group.height() => {
                Some((id, held.into_iter().map(|held: FragmentSet| held.intersection(file.plan.code.all())).collect()))
            }
            _ => None,
        };
        let replies = self.ask_each(self.peers.around(group), FileRequest::Holdings(file.upload)).await;
        Holdings(replies.into_iter().filter_map(current).collect())
    }

    /// For each stripe, the member that each fragment belongs on.
    pub(super) async fn places(&self, group: &Group, file: &Arc<File>) -> Vec<Vec<MemberId>> {
        let (placer, file) = (Placer::of(group, file), file.clone());
        self.context
            .offload(move || (0..file.plan.stripes()).map(|stripe| placer.holders(&file, stripe)).collect())
            .await
    }

    pub(super) async fn stripe_source(&self, file: &File, stripe: u32, spread: Spread) -> Option<Source> {
        let manifest = match self.file_server.own_manifest(file, stripe).await {
            Some(manifest) => manifest,
            None => self.fetch_manifest(file, stripe, spread.keys().copied().collect()).await?,
        };
        Some(self.fetcher.source_among(manifest, file.plan.code.clone(), spread))
    }

    async fn fetch_manifest(&self, file: &File, stripe: u32, mut holders: Vec<MemberId>) -> Option<Arc<Manifest>> {
        let (now, timing) = (self.context.now(), self.view.timing());
        holders.sort_by_cached_key(|&id| {
            let peer = self.peers.get(id);
            (!peer.is_online(now, timing), now.uptime < peer.shunned_until, peer.round_trip)
        });
        let ask = |id| self.ask_about_file(id, FileRequest::Manifest { upload: file.upload, stripe });
        let asks: Vec<_> = holders.into_iter().map(ask).collect();
        let mut replies = stream::iter(asks).buffer_unordered(MANIFEST_ASKS);
        loop {
            match replies.next().await? {
                Ok(Reply::Manifest(manifest)) if is_stripe_of(&manifest, file, stripe) => return Some(manifest),
                _ => {}
            }
        }
    }

    /// Returns once the holder has it on disk.
    pub(super) async fn send_fragment(
        &self,
        holder: MemberId,
        manifest: Arc<Manifest>,
        fragment: FragmentNo,
        slices: Bytes,
    ) -> Result<(), PeerError> {
        match self.ask_about_file(holder, FileRequest::Store { manifest, fragment, slices }).await? {
            Reply::Done(_) => Ok(()),
            _ => Err(PeerError::BadReply),
        }
    }
}
