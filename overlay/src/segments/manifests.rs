//! Loading manifests: sealed ones from the log, and those of drafts from their packs.

use std::num::NonZeroUsize;
use std::sync::Arc;

use grouping::{Coding, Motion};
use tfr::{Digest, Manifest};

use super::Segments;

pub(super) const MANIFESTS_CACHED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

impl Segments {
    /// `None` only if neither the stored log nor a pack of ours can be read.
    pub(crate) async fn manifest(&self, coding: &Coding) -> Option<Arc<Manifest>> {
        let digest = coding.manifest;
        match self.logged_manifest(coding).await {
            None => self.context.with_store(move |store| store.packs.manifest(digest)).await.map(Arc::new),
            logged => logged,
        }
    }

    pub(crate) async fn draft_manifest(&self, digest: Digest) -> Option<Arc<Manifest>> {
        if let Some(manifest) = self.manifests.lock().get(&digest) {
            return Some(manifest.clone());
        }
        let manifest = Arc::new(self.context.with_store(move |store| store.packs.manifest(digest)).await?);
        self.manifests.lock().put(digest, manifest.clone());
        Some(manifest)
    }

    async fn logged_manifest(&self, coding: &Coding) -> Option<Arc<Manifest>> {
        if let Some(manifest) = self.manifests.lock().get(&coding.manifest) {
            return Some(manifest.clone());
        }
        let height = coding.logged_at;
        let entries = self.context.read_log(move |store| store.table.entries(height, 0)).await;
        let mut found = None;
        for motion in entries.ok()?.pop()?.entry.motions {
            // Its neighbours in the entry are usually wanted next.
            if let Motion::Seal(seal) = motion {
                let (digest, manifest) = (seal.manifest.digest(), Arc::new(seal.manifest));
                if digest == coding.manifest {
                    found = Some(manifest.clone());
                }
                self.manifests.lock().put(digest, manifest);
            }
        }
        found
    }
}
