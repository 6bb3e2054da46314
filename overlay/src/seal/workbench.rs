//! Segments in memory: one is worked on at a time, and a few drafts are kept for others to fetch.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::Attestation;
use parking_lot::Mutex;
use tfr::{Body, Code, Digest, Encoded, Extent, FragmentSet, Manifest};
use tokio::sync::{MutexGuard, Semaphore, SemaphorePermit};

use super::from_node::Tally;
use super::split::Part;
use crate::session::Session;
use crate::status::Topic;
use crate::store::{Fragment, Stage};
use crate::work_error::WorkError;

/// What the drafts may take while another segment is being built.
pub(super) const DRAFT_BYTES: u64 = 64 << 20;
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

pub(crate) struct Workbench {
    bench: tokio::sync::Mutex<()>,
    queue: Semaphore,
    /// The oldest first.
    drafts: Mutex<VecDeque<Draft>>,
    /// By digest, with the uptime at which each was made. The newest first.
    parts: Mutex<VecDeque<(Digest, Duration, Arc<Part>)>>,
    /// What this member has signed and is not sealed yet, so that asking again costs nothing.
    pub(super) attested: Mutex<BTreeMap<Digest, Attestation>>,
    pub(super) tally: Mutex<Option<Tally>>,
}

impl Default for Workbench {
    fn default() -> Self {
        let (bench, drafts, parts, attested, tally) = Default::default();
        Self { bench, queue: Semaphore::new(QUEUE_LEN), drafts, parts, attested, tally }
    }
}

impl Workbench {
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

    pub(super) async fn occupy_for_peer(&self) -> Result<(SemaphorePermit<'_>, MutexGuard<'_, ()>), WorkError> {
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

    pub(super) fn keep(&self, encoded: Arc<Encoded>, uptime: Duration) {
        let digest = encoded.manifest().digest();
        let mut drafts = self.drafts.lock();
        drafts.retain(|draft| draft.digest != digest);
        drafts.push_back(Draft { digest, encoded, last_used: uptime });
    }

    pub(crate) fn part(&self, digest: Digest) -> Option<Arc<Part>> {
        self.parts.lock().iter().find(|(its, ..)| *its == digest).map(|(.., part)| part.clone())
    }

    pub(super) fn keep_part(&self, part: Part, uptime: Duration) {
        let mut parts = self.parts.lock();
        parts.truncate(MAX_PARTS - 1);
        parts.push_front((part.manifest.digest(), uptime, Arc::new(part)));
    }

    /// Keeps the drafts that `is_needed` picks, by digest and last use, and the attestations of `unsealed` packs.
    pub(crate) fn clear_up(&self, is_needed: impl Fn(Digest, Duration) -> bool, unsealed: &[Digest]) {
        self.drafts.lock().retain(|draft| is_needed(draft.digest, draft.last_used));
        self.parts.lock().retain(|(digest, made, _)| is_needed(*digest, *made));
        self.attested.lock().retain(|digest, _| unsealed.contains(digest));
    }
}

impl Session {
    /// Encodes `body` as `manifest` says. `None` if that gives another manifest.
    pub(crate) async fn reproduce(&self, body: Body, manifest: &Manifest, code: &Code) -> Option<Arc<Encoded>> {
        Some(self.encode_like(body, manifest, code).await).filter(|encoded| encoded.manifest() == manifest)
    }

    pub(super) async fn encode_like(&self, body: Body, manifest: &Manifest, code: &Code) -> Arc<Encoded> {
        let (layout, slice_size, code, threads) =
            (manifest.layout, manifest.slice_size, code.clone(), self.base.host.threads());
        self.base.offload(move || Arc::new(Encoded::with_slice_size(body, layout, &code, slice_size, threads))).await
    }

    pub(crate) async fn store_encoded(
        &self,
        encoded: Arc<Encoded>,
        code: &Code,
        stage: Stage,
        fragments: FragmentSet,
    ) -> Result<(), WorkError> {
        let code = code.clone();
        let write = move |store: &crate::store::Store| {
            store.packs.add(encoded.manifest(), &code, stage, fragments, |no| Some(Fragment::of(&encoded, no)))
        };
        self.note_write(self.base.with_store(write).await)
    }

    /// Fetches and stores those of `fragments` that are not held yet.
    pub(crate) async fn store_fetched(
        &self,
        source: &mut crate::read::Source,
        code: &Code,
        stage: Stage,
        fragments: FragmentSet,
    ) -> Result<(), WorkError> {
        let (manifest, code) = (source.manifest.clone(), code.clone());
        let lacking = fragments.difference(self.base.store.packs.held(manifest.digest()));
        self.demand_room(lacking.len() as u64 * manifest.fragment_len()).await?;
        let fetched = self.fetch_fragments(source, lacking).await.ok_or(WorkError::OutOfReach)?;
        let mut fetched: BTreeMap<_, _> = lacking.iter().zip(fetched).collect();
        let write = move |store: &crate::store::Store| {
            store.packs.add(&manifest, &code, stage, lacking, |no| fetched.remove(&no))
        };
        self.note_write(self.base.with_store(write).await)
    }

    /// Saves the work of making fragments that there is no room for.
    pub(crate) async fn demand_room(&self, bytes: u64) -> Result<(), WorkError> {
        let room = self.base.with_store(move |store| store.packs.demand_room(bytes)).await;
        room.map_err(|error| self.note_failed_write(&error))
    }

    /// Tells the workers of a write, or the operator of its failure.
    fn note_write(&self, outcome: io::Result<()>) -> Result<(), WorkError> {
        outcome.map_err(|error| self.note_failed_write(&error))?;
        self.base.board.set_warning(Topic::Store, None);
        self.base.changed.raise();
        Ok(())
    }

    pub(crate) fn note_failed_write(&self, error: &io::Error) -> WorkError {
        self.base.board.set_warning(Topic::Store, Some(format!("Fragments cannot be stored: {error}.")));
        WorkError::of_write(error)
    }
}
