//! Segments in memory: one is worked on at a time, and a few drafts are kept for others to fetch.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use grouping::SliceClaim;
use parking_lot::Mutex;
use tfr::{Digest, Encoded, Extent, FragmentNo, Manifest};
use tokio::sync::{MutexGuard, Semaphore, SemaphorePermit};

use crate::runtime::WorkError;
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

/// Peers' requests that may wait for the bench. More would fill their lanes, and hold up heartbeats.
const QUEUE_LEN: usize = 5;

struct Draft {
    digest: Digest,
    encoded: Arc<Encoded>,
    /// An uptime.
    last_used: Duration,
}

pub(crate) struct DraftCache {
    bench: tokio::sync::Mutex<()>,
    queue: Semaphore,
    /// The oldest first.
    drafts: Mutex<VecDeque<Draft>>,
    /// By digest, with the uptime at which each was made. The newest first.
    parts: Mutex<VecDeque<(Digest, Duration, Arc<Part>)>>,
}

impl Default for DraftCache {
    fn default() -> Self {
        let (bench, drafts, parts) = Default::default();
        Self { bench, queue: Semaphore::new(QUEUE_LEN), drafts, parts }
    }
}

impl DraftCache {
    /// Held by whoever has a whole segment in memory.
    pub(crate) async fn occupy(&self) -> MutexGuard<'_, ()> {
        let bench = self.bench.lock().await;
        let mut drafts = self.drafts.lock();
        let bytes = |drafts: &VecDeque<Draft>| drafts.iter().map(|it| it.encoded.manifest().data_len()).sum::<u64>();
        while drafts.len() > MAX_DRAFTS || (drafts.len() > 1 && bytes(&drafts) > DRAFT_BYTES) {
            drafts.pop_front();
        }
        bench
    }

    pub(crate) async fn occupy_for_peer(&self) -> Result<(SemaphorePermit<'_>, MutexGuard<'_, ()>), WorkError> {
        Ok((self.queue.try_acquire().map_err(|_| WorkError::Busy)?, self.occupy().await))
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

    pub(crate) fn keep(&self, encoded: Arc<Encoded>, uptime: Duration) {
        let digest = encoded.manifest().digest();
        let mut drafts = self.drafts.lock();
        drafts.retain(|draft| draft.digest != digest);
        drafts.push_back(Draft { digest, encoded, last_used: uptime });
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
