//! Loading sealed manifests from the log.

use std::num::NonZeroUsize;
use std::sync::Arc;

use grouping::{Coding, Motion};
use tfr::Manifest;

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
