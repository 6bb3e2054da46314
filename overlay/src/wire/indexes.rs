//! Copying the runs of an index.

use serde::{Deserialize, Serialize};
use tfr::index::{IndexKind, RunHead};
use tfr::{BlockHash, Digest, Height, Heights};

/// Mainnet has a run for each 8,192 blocks, and at most 30 more.
pub(crate) const MAX_RUN_OFFERS: usize = 1024;
/// As many as the smallest run has.
pub(crate) const MAX_FILTERS: usize = 32;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum IndexRequest {
    /// The runs that the member vouches for.
    Offers(IndexKind),
    /// A footer comes in pieces of the same length as the body's.
    Footer {
        run: Digest,
        piece: u32,
    },
    Body {
        run: Digest,
        piece: u32,
    },
    /// From the member's node or from its sidecar. The header commits to every filter up to that block's.
    FilterHeader {
        height: Height,
        block: BlockHash,
    },
    /// As many as fit a reply.
    Filters {
        heights: Heights,
        last_hash: BlockHash,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RunOffer {
    pub head: RunHead,
    pub digest: Digest,
    pub footer_len: u32,
}
