//! Asking holders: what they have of a file, for a stripe's manifest, and to take a fragment.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt as _, stream};
use grouping::files::{File, Placer};
use grouping::{Group, MemberId};
use tfr::{Digest, FragmentNo, FragmentSet, Manifest};

use super::holding::is_stripe_of;
use crate::PeerError;
use crate::read::Source;
use crate::session::Session;
use crate::wire::{FileRequest, GroupRequest, Reply};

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

impl Session {
    async fn ask_about_file(&self, to: MemberId, request: FileRequest) -> Result<Reply, PeerError> {
        if to == self.me() {
            return Ok(self.answer_about_file(to, request).await?);
        }
        let is_bulky = matches!(request, FileRequest::Store { .. });
        let timeout = if is_bulky { self.timing().work() } else { self.timing().reply() };
        self.ask(to, GroupRequest::File(request), timeout).await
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
        let replies = self.ask_each(self.around(group), FileRequest::Holdings(file.upload)).await;
        Holdings(replies.into_iter().filter_map(current).collect())
    }

    /// For each stripe, the member that each fragment belongs on.
    pub(super) async fn places(&self, group: &Group, file: &Arc<File>) -> Vec<Vec<MemberId>> {
        let (placer, file) = (Placer::of(group, file), file.clone());
        self.base.offload(move || (0..file.plan.stripes()).map(|stripe| placer.holders(&file, stripe)).collect()).await
    }

    /// Those online who may fetch a file's fragments to repair it, in the order that they take the job on: its free
    /// readers, else members that could not decrypt it, else those who stand in for its owner.
    pub(super) fn menders(&self, group: &Group, file: &File) -> Vec<MemberId> {
        let around = self.around(group);
        let among = |may: fn(&File, &Group, MemberId) -> bool| -> Vec<_> {
            around.iter().copied().filter(|&id| may(file, group, id)).collect()
        };
        let choices = [File::is_open_to, File::is_opaque_to, File::is_left_to];
        let mut menders = choices.into_iter().map(among).find(|able| !able.is_empty()).unwrap_or_default();
        menders.sort_by_cached_key(|id| Digest::of("gcblock mender 1", &(file.upload, id)));
        menders
    }

    pub(super) async fn stripe_source(&self, file: &File, stripe: u32, spread: Spread) -> Option<Source> {
        let manifest = match self.own_manifest(file, stripe).await {
            Some(manifest) => manifest,
            None => self.fetch_manifest(file, stripe, spread.keys().copied().collect()).await?,
        };
        Some(self.source_among(manifest, file.plan.code.clone(), spread))
    }

    pub(super) async fn fetch_manifest(
        &self,
        file: &File,
        stripe: u32,
        mut holders: Vec<MemberId>,
    ) -> Option<Arc<Manifest>> {
        let (now, timing) = (self.base.now(), self.timing());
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
