//! Which stripe of which file a manifest is.

use grouping::files::{File, FilePlan, UploadId};
use tfr::{Codec, Manifest, RecordKind};

use super::cipher::TAG_LEN;

/// The upload and the stripe that a manifest says it belongs to.
pub(super) fn place_of(manifest: &Manifest) -> (UploadId, u32) {
    (UploadId(manifest.extent.parent_hash.0), manifest.extent.heights.first().0)
}

/// Whether `manifest` could be a stripe under `plan`, and would take no more room than one.
pub(super) fn fits(manifest: &Manifest, plan: &FilePlan) -> bool {
    let stripe = place_of(manifest).1;
    let most_padded = 2 * manifest.raw_bytes.div_ceil(plan.code.data_fragments().into()) + 64;
    (manifest.extent.kind, manifest.codec, manifest.record_lens.len()) == (RecordKind::File, Codec::NONE, 1)
        && stripe < plan.stripes()
        && manifest.raw_bytes == plan.stripe_len(stripe) + TAG_LEN as u64
        && manifest.check(&plan.code).is_ok()
        && manifest.slice_size >= 64
        && manifest.fragment_len() <= most_padded
}

/// An owner can log any digests, so a stripe is a file's only if its manifest says so too.
pub(super) fn is_stripe_of(manifest: &Manifest, file: &File, stripe: u32) -> bool {
    place_of(manifest) == (file.upload, stripe)
        && file.contents.stripes.get(stripe as usize) == Some(&manifest.digest())
        && fits(manifest, &file.plan)
}
