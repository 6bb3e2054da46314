//! Getting fragments to where they belong. A holder hands over what is no longer its own, and one member for each
//! file rebuilds what nobody has. Both push, so a holder never needs the right to read.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use grouping::files::{Deed, File, Placer, UploadId};
use grouping::{Group, LogHeight, MemberId, Standing};
use tfr::{FragmentNo, FragmentSet, Manifest};

use super::deeds::Deeds;
use super::garbage_rules::{SpareFacts, SpareFate};
use super::holders::{FileHolders, Holdings, Spread, is_placed_alike, spread_of};
use super::serve::FileServer;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::peers::Peers;
use crate::read::{Fetcher, ReadPriority};
use crate::segments::{Deletion, DeletionGuard, DraftCache, Surplus};
use crate::view::View;
use crate::wire::Want;

/// What a job on a file depends on.
#[derive(PartialEq)]
pub(crate) struct Circumstances {
    placed_at: LogHeight,
    deny: BTreeSet<MemberId>,
    avoided: BTreeSet<MemberId>,
    around: Vec<MemberId>,
}

/// What a member does to keep a file whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FileJob {
    HandOver,
    Rebuild,
}

/// The fragments of one stripe that this member has and that belong on others.
struct Spare {
    stripe: u32,
    /// The member that each of the stripe's fragments belongs on.
    places: Vec<MemberId>,
    in_file: FragmentSet,
    /// Those of them that are not damaged.
    sound: FragmentSet,
}

/// The fragments that are due on a member that does not list them.
fn lacking(places: &[MemberId], held: &Spread) -> Vec<(FragmentNo, MemberId)> {
    let due = (0..).map(FragmentNo).zip(places.iter().copied());
    due.filter(|(no, member)| !held.get(member).is_some_and(|set| set.contains(*no))).collect()
}

/// Moves and rebuilds files' fragments.
pub(crate) struct FileRepairer {
    context: Arc<Context>,
    view: Arc<View>,
    guard: Arc<DeletionGuard>,
    peers: Arc<Peers>,
    drafts: Arc<DraftCache>,
    priority: Arc<ReadPriority>,
    fetcher: Arc<Fetcher>,
    deeds: Arc<Deeds>,
    file_server: Arc<FileServer>,
    file_holders: Arc<FileHolders>,
}

impl FileRepairer {
    pub(crate) fn new(
        foundation: &Foundation,
        priority: &Arc<ReadPriority>,
        fetcher: &Arc<Fetcher>,
        deeds: &Arc<Deeds>,
        file_server: &Arc<FileServer>,
        file_holders: &Arc<FileHolders>,
    ) -> Arc<Self> {
        let Foundation { context, view, peers, drafts, guard, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            guard: guard.clone(),
            peers: peers.clone(),
            drafts: drafts.clone(),
            priority: priority.clone(),
            fetcher: fetcher.clone(),
            deeds: deeds.clone(),
            file_server: file_server.clone(),
            file_holders: file_holders.clone(),
        })
    }

    /// This member's jobs on each file. `None` if it is no longer in the group.
    pub(crate) fn jobs(&self, group: &Group) -> Option<Vec<((UploadId, FileJob), Circumstances)>> {
        if !group.has_access(self.view.me()) {
            return None;
        }
        let mut jobs = Vec::new();
        for file in group.shelf().files() {
            let with = |around| {
                let (deny, avoided) = (file.rules.deny.clone(), file.avoided.clone());
                Circumstances { placed_at: group.placed_at(), deny, avoided, around }
            };
            jobs.push(((file.upload, FileJob::HandOver), with(Vec::new())));
            if self.file_server.repairers(group, file).first() == Some(&self.view.me()) {
                jobs.push(((file.upload, FileJob::Rebuild), with(self.peers.around(group))));
            }
        }
        // A pass may be cut short, and must not always begin with the same files.
        let turn = self.context.random_below(jobs.len());
        jobs.rotate_left(turn);
        Some(jobs)
    }

    /// Returns for how long the job may rest, or `None` if it has left something to do.
    pub(crate) async fn do_job(&self, upload: UploadId, job: FileJob) -> Option<Duration> {
        let group = self.view.group();
        let Some(file) = group.shelf().file(upload) else { return Some(Duration::ZERO) };
        let interval = group.policy().audit_every;
        match job {
            FileJob::HandOver => {
                // A fragment can still arrive just after this member has begun to leave.
                let stays = self.view.standing(&group) == Standing::Present;
                let rest = if stays { interval * 100 } else { self.view.timing().heartbeat };
                self.hand_over(&group, file).await.then_some(rest)
            }
            FileJob::Rebuild => self.rebuild_file(&group, file).await.then_some(interval),
        }
    }

    /// Lets whatever the chain has queued go first.
    async fn yield_to_chain(&self) {
        drop(self.drafts.occupy().await);
        self.priority.yield_to_reads().await;
    }

    /// Passes on the fragments that belong elsewhere, and then deletes them. Returns whether nothing is left to do.
    async fn hand_over(&self, group: &Group, file: &Arc<File>) -> bool {
        let spares = self.spares(group, file).await;
        if spares.is_empty() {
            return true;
        }
        let (holdings, placer) = (self.file_holders.holdings(group, file).await, Placer::of(group, file));
        let is_denied = file.rules.deny.contains(&self.view.me());
        let mut is_done = true;
        for spare in spares {
            // A pack without a readable head is the scrubber's to delete.
            let Some(manifest) = self.file_server.own_manifest(file, spare.stripe).await else { continue };
            let facts = SpareFacts {
                places: &spare.places,
                is_placed: self.place(&manifest, &spare, &holdings).await,
                is_denied_but_needed: is_denied && !placer.is_spread(&spare.places),
                is_leaving: self.view.standing(group) != Standing::Present,
            };
            is_done &= match facts.fate() {
                SpareFate::Wait => false,
                SpareFate::Keep => true,
                SpareFate::Drop => {
                    let surplus = Surplus { manifest, code: file.plan.code.clone(), fragments: spare.in_file };
                    let deleted =
                        self.guard.delete(Deletion::FileSurplus(surplus), |now| is_placed_alike(file, group, now));
                    deleted.await.unwrap_or(false)
                }
            };
        }
        is_done
    }

    async fn spares(&self, group: &Group, file: &Arc<File>) -> Vec<Spare> {
        let (packs, mut spares) = (&self.context.store.files, Vec::new());
        if !file.contents.stripes.iter().any(|&digest| packs.has_file(digest)) {
            return spares;
        }
        let all_places = self.file_holders.places(group, file).await;
        for ((stripe, places), &digest) in (0..).zip(all_places).zip(&file.contents.stripes) {
            let due = spread_of(&places).remove(&self.view.me()).unwrap_or_default();
            let in_file = packs.beyond(digest, due);
            if !in_file.is_empty() {
                spares.push(Spare { stripe, places, in_file, sound: in_file.intersection(packs.held(digest)) });
            }
        }
        spares
    }

    /// Sends what we can to those who lack it. Returns whether all that anybody has is now where it belongs.
    async fn place(&self, manifest: &Arc<Manifest>, spare: &Spare, holdings: &Holdings) -> bool {
        let held = holdings.of(spare.stripe);
        let anywhere = held.values().fold(spare.sound, |all, set| all.union(*set));
        let mut is_placed = true;
        for (no, member) in lacking(&spare.places, &held).into_iter().filter(|(no, _)| anywhere.contains(*no)) {
            is_placed &=
                spare.sound.contains(no) && holdings.answered(member) && self.pass_on(manifest, no, member).await;
        }
        is_placed
    }

    async fn pass_on(&self, manifest: &Arc<Manifest>, fragment: FragmentNo, to: MemberId) -> bool {
        self.yield_to_chain().await;
        let _turn = self.file_holders.stripe_turns.acquire().await;
        let (own, want) = (manifest.clone(), Want { fragment, rows: 0..manifest.rows });
        match self.context.with_store(move |store| store.files.piece(&own, own.digest(), &want)).await {
            Some((piece, _)) => {
                self.file_holders.send_fragment(to, manifest.clone(), fragment, piece.slices).await.is_ok()
            }
            None => false,
        }
    }

    /// Rebuilds what a member that is online should hold and no one can hand it. One that is offline keeps its place
    /// until the group evicts it.
    pub(super) async fn rebuild_file(&self, group: &Group, file: &Arc<File>) -> bool {
        let (holdings, around) = (self.file_holders.holdings(group, file).await, self.peers.around(group));
        let places = self.file_holders.places(group, file).await;
        let mut is_done = places.iter().flatten().all(|id| holdings.answered(*id) || !around.contains(id));
        let mut gaps = Vec::new();
        for (stripe, places) in (0..).zip(places) {
            let mut gap = lacking(&places, &holdings.of(stripe));
            gap.retain(|(_, member)| holdings.answered(*member));
            gaps.extend((!gap.is_empty()).then_some((stripe, gap)));
        }
        let takers: BTreeSet<_> = gaps.iter().flat_map(|(_, gap)| gap).map(|(_, member)| *member).collect();
        let mut rooms = self.file_holders.rooms(takers.into_iter().collect()).await;
        let fragment_len = file.plan.stripe_len(0).div_ceil(file.plan.code.data_fragments().into());
        let is_new_and_full = |(id, room): &(&MemberId, &u64)| **room <= fragment_len && !file.avoided.contains(id);
        if let Some((&member, _)) = rooms.iter().find(is_new_and_full).filter(|_| !file.is_spent()) {
            self.deeds.try_deed(Deed::Avoid { upload: file.upload, member }).await;
            is_done = false;
        }
        rooms.retain(|_, room| *room > fragment_len);
        for (stripe, mut gap) in gaps {
            let held = holdings.of(stripe);
            let hands_over = |id: &MemberId| !file.avoided.contains(id) && group.expulsion(*id).is_none();
            let will_be_handed = |no| held.iter().any(|(id, set)| set.contains(no) && hands_over(id));
            gap.retain(|(no, member)| rooms.contains_key(member) && !will_be_handed(*no));
            let now = self.view.group();
            if now.placed_at() != group.placed_at()
                || now.shelf().file(file.upload).is_none_or(|it| it.avoided != file.avoided)
            {
                return false;
            }
            is_done &= gap.is_empty() || self.rebuild_stripe(file, stripe, held, gap).await.is_some();
        }
        is_done
    }

    async fn rebuild_stripe(
        &self,
        file: &File,
        stripe: u32,
        held: Spread,
        gap: Vec<(FragmentNo, MemberId)>,
    ) -> Option<()> {
        self.yield_to_chain().await;
        let _turn = self.file_holders.stripe_turns.acquire().await;
        let mut source = self.file_holders.stripe_source(file, stripe, held).await?;
        let fragments = self.fetcher.fetch_fragments(&mut source, gap.iter().map(|(no, _)| *no).collect()).await?;
        let mut all_taken = true;
        for ((no, member), fragment) in gap.into_iter().zip(fragments) {
            let sent =
                self.file_holders.send_fragment(member, source.manifest.clone(), no, fragment.into_slices().into());
            all_taken &= sent.await.is_ok();
        }
        all_taken.then_some(())
    }
}
