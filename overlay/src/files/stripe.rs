//! Which stripe of which file a manifest is.

use grouping::files::{File, FilePlan, UploadId};
use tfr::{BlockHash, Codec, Extent, Height, Heights, Manifest, RecordKind};

use super::cipher::TAG_LEN;

/// A stripe is coded as a segment of one record. Its extent has its upload for a parent, and its number for a height.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct StripeId {
    pub(super) upload: UploadId,
    pub(super) no: u32,
}

impl StripeId {
    /// What a manifest says of itself. `None` for a segment of the chain.
    pub(super) fn of(manifest: &Manifest) -> Option<Self> {
        let Extent { kind, heights, parent_hash, .. } = manifest.extent;
        (kind == RecordKind::File).then_some(Self { upload: UploadId(parent_hash.0), no: heights.first().0 })
    }

    pub(super) fn extent(self) -> Extent {
        let (heights, parent_hash) = (Heights::single(Height(self.no)), BlockHash(self.upload.0));
        Extent { kind: RecordKind::File, heights, parent_hash, last_hash: BlockHash::default() }
    }
}

/// Whether `manifest` could be a stripe under `plan`, and would take no more room than one.
pub(super) fn fits(manifest: &Manifest, plan: &FilePlan) -> bool {
    let Some(StripeId { no: stripe, .. }) = StripeId::of(manifest) else { return false };
    let most_padded = 2 * manifest.raw_bytes.div_ceil(plan.code.data_fragments().into()) + 64;
    (manifest.codec, manifest.record_lens.len()) == (Codec::NONE, 1)
        && stripe < plan.stripes()
        && manifest.raw_bytes == plan.stripe_len(stripe) + TAG_LEN as u64
        && manifest.check(&plan.code).is_ok()
        && manifest.slice_size >= 64
        && manifest.fragment_len() <= most_padded
}

/// An owner can log any digests, so a stripe is a file's only if its manifest says so too.
pub(super) fn is_stripe_of(manifest: &Manifest, file: &File, stripe: u32) -> bool {
    StripeId::of(manifest) == Some(StripeId { upload: file.upload, no: stripe })
        && file.contents.stripes.get(stripe as usize) == Some(&manifest.digest())
        && fits(manifest, &file.plan)
}
