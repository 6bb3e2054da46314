//! SHA-256 digests, and the names that are digests.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

/// A SHA-256 digest. It prints as hex.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    /// Hashes `bytes` under `purpose`, so that a digest made for one use never fits another.
    pub fn tagged(purpose: &str, bytes: &[u8]) -> Self {
        Self(Sha256::new().chain_update(purpose).chain_update([0]).chain_update(bytes).finalize().into())
    }

    /// As [`tagged`](Self::tagged), for bytes that come in pieces.
    pub(crate) fn tagged_pieces<E>(purpose: &str, pieces: impl Iterator<Item = Result<Vec<u8>, E>>) -> Result<Self, E> {
        let mut hasher = Sha256::new().chain_update(purpose).chain_update([0]);
        for piece in pieces {
            hasher.update(piece?);
        }
        Ok(Self(hasher.finalize().into()))
    }

    /// Hashes the stored form of `value` under `purpose`.
    pub fn of(purpose: &str, value: &impl Serialize) -> Self {
        Self::tagged(purpose, &postcard::to_stdvec(value).expect("our types have known lengths, so they serialize"))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.12}")
    }
}

/// The hash of a segment's uncompressed content. It stays the same under any codec or layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentId(pub Digest);

/// A block's hash, with its bytes in the order that people read them. The parent of the first block is all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockHash(pub Digest);

impl fmt::Display for BlockHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
