//! The drafts that this member has taken and signed.

use grouping::{Attestation, Diligence};
use tfr::{Digest, Manifest};

use super::Segments;
use crate::runtime::WorkError;

/// Bounds the disk that a duty node can fill with drafts that it never seals.
const MAX_UNSEALED: usize = 64;

impl Segments {
    pub(crate) fn admit_draft(&self, digest: Digest) -> Result<(), WorkError> {
        let (group, packs) = (self.view.group(), &self.context.store.packs);
        let unsealed = packs.drafts().into_iter().filter(|&draft| group.catalog().by_manifest(draft).is_none());
        if packs.has_file(digest) || unsealed.count() < MAX_UNSEALED { Ok(()) } else { Err(WorkError::Busy) }
    }

    pub(crate) fn signed(&self, draft: Digest) -> Option<Attestation> {
        self.attested.lock().get(&draft).copied().filter(|it| it.counts_in(&self.view.group(), draft))
    }

    pub(crate) fn keep_attestations_of(&self, unsealed: &[Digest]) {
        self.attested.lock().retain(|digest, _| unsealed.contains(digest));
    }

    /// Our fragments must be on disk by now.
    pub(crate) fn sign(&self, manifest: &Manifest, diligence: Diligence) -> Attestation {
        let attestation =
            Attestation::for_seal(&self.view.group(), manifest.digest(), diligence, &self.context.identity);
        self.attested.lock().insert(manifest.digest(), attestation);
        attestation
    }
}
