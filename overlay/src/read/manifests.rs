//! Loading sealed manifests from the log.

use std::sync::Arc;

use grouping::{Coding, Motion};
use tfr::Manifest;

use crate::session::Session;

impl Session {
    /// `None` only if neither the stored log nor a pack of ours can be read.
    pub(crate) async fn manifest(&self, coding: &Coding) -> Option<Arc<Manifest>> {
        let digest = coding.manifest;
        match self.logged_manifest(coding).await {
            None => self.base.with_store(move |store| store.packs.manifest(digest)).await.map(Arc::new),
            logged => logged,
        }
    }

    async fn logged_manifest(&self, coding: &Coding) -> Option<Arc<Manifest>> {
        if let Some(manifest) = self.reading.manifests.lock().get(&coding.manifest) {
            return Some(manifest.clone());
        }
        let height = coding.logged_at;
        let entries = self.base.read_log(move |store| store.table.entries(height, 0)).await;
        let mut found = None;
        for motion in entries.ok()?.pop()?.entry.motions {
            // Its neighbours in the entry are usually wanted next.
            if let Motion::Seal(seal) = motion {
                let (digest, manifest) = (seal.manifest.digest(), Arc::new(seal.manifest));
                if digest == coding.manifest {
                    found = Some(manifest.clone());
                }
                self.reading.manifests.lock().put(digest, manifest);
            }
        }
        found
    }
}
