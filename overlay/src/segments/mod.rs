//! Segments at this member: drafts in memory, manifests, and room on disk.

mod attestations;
mod deletion;
mod drafts;
mod manifests;
mod room;

use std::io;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use tfr::{Body, Code, Digest, Encoded, FragmentSet, Manifest};

use crate::context::Context;
use crate::runtime::{Topic, WorkError};
use crate::store::{Fragment, Stage, Store};
use crate::view::View;
pub(crate) use attestations::Basis;
use attestations::Offers;
pub(crate) use deletion::{Deletion, DeletionGuard, Surplus};
pub(crate) use drafts::{DRAFT_BYTES, DraftCache, Part, Role};
use manifests::MANIFESTS_CACHED;
pub(crate) use room::Room;

/// Codes segments and puts this member's fragments on its disk.
pub(crate) struct Segments {
    context: Arc<Context>,
    view: Arc<View>,
    manifests: Mutex<LruCache<Digest, Arc<Manifest>>>,
    offers: Mutex<Offers>,
    signing: tokio::sync::Mutex<()>,
}

impl Segments {
    pub(crate) fn new(context: &Arc<Context>, view: &Arc<View>) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            manifests: Mutex::new(LruCache::new(MANIFESTS_CACHED)),
            offers: Mutex::default(),
            signing: tokio::sync::Mutex::default(),
        })
    }

    /// Encodes `body` as `manifest` says. `None` if that gives another manifest.
    pub(crate) async fn reproduce(&self, body: Body, manifest: &Manifest, code: &Code) -> Option<Arc<Encoded>> {
        Some(self.encode_like(body, manifest, code).await).filter(|encoded| encoded.manifest() == manifest)
    }

    pub(crate) async fn encode_like(&self, body: Body, manifest: &Manifest, code: &Code) -> Arc<Encoded> {
        let (layout, slice_size, code, threads) =
            (manifest.layout, manifest.slice_size, code.clone(), self.context.host.threads());
        self.context.offload(move || Arc::new(Encoded::with_slice_size(body, layout, &code, slice_size, threads))).await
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
        self.note_write(self.context.with_store(write).await)
    }

    /// Saves the work of making fragments that there is no room for.
    pub(crate) async fn demand_room(&self, bytes: u64) -> Result<(), WorkError> {
        let room = self.context.with_store(move |store| store.packs.demand_room(bytes)).await;
        room.map_err(|error| self.note_failed_write(&error))
    }

    /// Tells the workers of a write, or the operator of its failure.
    pub(crate) fn note_write(&self, outcome: io::Result<()>) -> Result<(), WorkError> {
        outcome.map_err(|error| self.note_failed_write(&error))?;
        self.context.telemetry.set_warning(Topic::Store, None);
        self.context.changed.raise();
        Ok(())
    }

    pub(crate) fn note_failed_write(&self, error: &io::Error) -> WorkError {
        self.context.telemetry.set_warning(Topic::Store, Some(format!("Fragments cannot be stored: {error}.")));
        WorkError::of_write(error)
    }

    /// A failure to store it has the disk's own warning, and it is tried again in the next round.
    pub(crate) async fn save_damage(&self) {
        if let Err(error) = self.context.with_store(Store::save_damage).await {
            tracing::debug!(%error, "known damage could not be stored");
        }
    }
}
