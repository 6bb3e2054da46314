//! Segments in memory: one is worked on at a time, and a few drafts are kept for others to fetch.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use grouping::SliceClaim;
use parking_lot::Mutex;
use tfr::{Digest, Encoded, Extent, FragmentNo, Manifest};
use tokio::sync::{MutexGuard, Semaphore, SemaphorePermit};

use crate::store::{Fragment, proven_piece};
use crate::wire::{Piece, Want};

/// What this member has computed of a draft, for its local group.
pub(crate) struct Part {
    pub(crate) manifest: Arc<Manifest>,
    pub(crate) fragments: BTreeMap<FragmentNo, Fragment>,
}

impl Part {
    pub(crate) fn piece(&self, want: &Want) -> Option<(Piece, SliceClaim)> {
        let fragment = self.fragments.get(&want.fragment).filter(|_| want.rows.end <= self.manifest.rows)?;
        proven_piece(&self.manifest, want, fragment.leaves(), fragment.rows(want.rows.clone()))
    }
}

/// What the drafts may take while another segment is being built.
pub(crate) const DRAFT_BYTES: u64 = 64 << 20;

const MAX_DRAFTS: usize = 16;

const MAX_PARTS: usize = 4;

/// What fetches of this member's own fragments may take together.
const SHARE_BYTES: u32 = 64 << 20;

/// Why a member has a draft in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// It may have the only copy, which only a newer draft displaces.
    Supplier,
    /// It has checked it, and others can do without.
    Helper,
}

struct Draft {
    digest: Digest,
    encoded: Arc<Encoded>,
    role: Role,
    /// An uptime.
    last_used: Duration,
}

pub(crate) struct DraftCache {
    bench: tokio::sync::Mutex<()>,
    share_bytes: Semaphore,
    /// The oldest first.
    drafts: Mutex<VecDeque<Draft>>,
    /// By digest, with the uptime at which each was made. The newest first.
    parts: Mutex<VecDeque<(Digest, Duration, Arc<Part>)>>,
}

impl Default for DraftCache {
    fn default() -> Self {
        let (bench, drafts, parts) = Default::default();
        Self { bench, share_bytes: Semaphore::new(SHARE_BYTES as usize), drafts, parts }
    }
}

impl DraftCache {
    /// Held by whoever has a whole segment in memory.
    pub(crate) async fn occupy(&self) -> MutexGuard<'_, ()> {
        let bench = self.bench.lock().await;
        self.make_room(Role::Helper);
        bench
    }

    /// The same, for making a draft that will be kept.
    pub(crate) async fn occupy_to_supply(&self) -> MutexGuard<'_, ()> {
        let bench = self.occupy().await;
        self.make_room(Role::Supplier);
        bench
    }

    /// Drops the oldest that are kept in `role`, until the rest fit.
    fn make_room(&self, role: Role) {
        let mut drafts = self.drafts.lock();
        let bytes = |drafts: &VecDeque<Draft>| drafts.iter().map(|it| it.encoded.manifest().data_len()).sum::<u64>();
        while (drafts.len() > MAX_DRAFTS || (drafts.len() > 1 && bytes(&drafts) > DRAFT_BYTES))
            && let Some(oldest) = drafts.iter().position(|draft| draft.role == role)
        {
            drafts.remove(oldest);
        }
    }

    /// Held by whoever fetches fragments to store. They need no bench, so a slow link holds up no other work.
    pub(crate) async fn share_turn(&self, bytes: u64) -> SemaphorePermit<'_> {
        self.share_bytes.acquire_many(bytes.min(SHARE_BYTES.into()) as u32).await.expect("it is never closed")
    }

    pub(crate) fn draft(&self, digest: Digest, uptime: Duration) -> Option<Arc<Encoded>> {
        let mut drafts = self.drafts.lock();
        let draft = drafts.iter_mut().find(|draft| draft.digest == digest)?;
        draft.last_used = uptime;
        Some(draft.encoded.clone())
    }

    pub(crate) fn has_draft_of(&self, extent: &Extent) -> bool {
        self.drafts.lock().iter().any(|draft| draft.encoded.manifest().extent == *extent)
    }

    pub(crate) fn keep(&self, encoded: Arc<Encoded>, role: Role, uptime: Duration) {
        let digest = encoded.manifest().digest();
        let mut drafts = self.drafts.lock();
        drafts.retain(|draft| draft.digest != digest);
        drafts.push_back(Draft { digest, encoded, role, last_used: uptime });
    }

    pub(crate) fn part(&self, digest: Digest) -> Option<Arc<Part>> {
        self.parts.lock().iter().find(|(its, ..)| *its == digest).map(|(.., part)| part.clone())
    }

    pub(crate) fn keep_part(&self, part: Part, uptime: Duration) {
        let mut parts = self.parts.lock();
        parts.truncate(MAX_PARTS - 1);
        parts.push_front((part.manifest.digest(), uptime, Arc::new(part)));
    }

    /// Keeps the drafts that `is_needed` picks, by digest and last use.
    pub(crate) fn clear_up(&self, is_needed: impl Fn(Digest, Duration) -> bool) {
        self.drafts.lock().retain(|draft| is_needed(draft.digest, draft.last_used));
        self.parts.lock().retain(|(digest, made, _)| is_needed(*digest, *made));
    }
}
