//! The archive as its readers see it.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tfr::index::IndexKind;
use tfr::{BlockHash, Height, Heights, RecordKind};

use super::bounded::{Bounded, USUAL_RECORD_LEN};
use super::index::{Candidates, FilterPart, Lookup};

/// Why the archive gave no record.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    /// The archive never had it.
    #[error("{0}")]
    NotArchived(String),
    /// It is archived, but the group cannot supply it now.
    #[error("{0}")]
    Unavailable(String),
}

/// Verified history, for the gateway and the wallet tools.
#[async_trait]
pub trait Archive: Send + Sync + 'static {
    /// The unbroken run of archived heights that ends at the archive's top. `None` while there is none.
    fn heights(&self, kind: RecordKind) -> Option<Heights>;

    /// The record of the block `hash` at `height`. If the archive has another block there, this one is not archived.
    ///
    /// A sidecar has one record of over [`USUAL_RECORD_LEN`] in memory at a time: the next waits until it is dropped.
    async fn read(&self, kind: RecordKind, height: Height, hash: BlockHash) -> Result<Bytes, ReadError>;

    /// As [`read`](Self::read). A sidecar neither fetches nor waits for a record of over [`USUAL_RECORD_LEN`].
    async fn read_usual(&self, kind: RecordKind, height: Height, hash: BlockHash) -> Result<Bounded, ReadError> {
        Ok(Bounded::of(self.read(kind, height, hash).await?, USUAL_RECORD_LEN))
    }

    /// Whether [`read`](Self::read) turns to Bitcoin peers, and they can be expected to have the whole best chain.
    async fn has_peers(&self) -> bool {
        false
    }

    /// A count that moves whenever any [`read`](Self::read) gets nearer to its end. While it does, a read that takes
    /// long is slow or waiting for its turn, and not stuck.
    fn progress(&self) -> u64 {
        0
    }

    /// Whether the operator has asked for this index. It need not be whole yet.
    fn keeps_index(&self, _kind: IndexKind) -> bool {
        false
    }

    async fn look_up(&self, lookup: Lookup) -> Result<Candidates, ReadError> {
        Err(ReadError::NotArchived(format!("there is no {}", lookup.kind.name())))
    }

    /// From the sidecar's own filter index, for the node's best chain: as many of `heights`, from the first, as it has.
    async fn block_filters(&self, _heights: Heights, _part: FilterPart) -> Result<Vec<Bytes>, ReadError> {
        Ok(Vec::new())
    }

    /// About how long the archived blocks among `heights` are.
    fn block_bytes(&self, _heights: Heights) -> Option<u64> {
        None
    }

    /// Call before putting `heights` back into the node: pruning spares them for `keep_for`, then removes them again.
    /// A later call for the same heights replaces the time, so zero releases them.
    async fn keep_in_node(&self, heights: Heights, keep_for: Duration) -> std::io::Result<()>;

    /// The same for a wallet's work, whose times neither replace those of `keep_in_node` nor are replaced by them.
    async fn lend_to_node(&self, heights: Heights, keep_for: Duration) -> std::io::Result<()> {
        self.keep_in_node(heights, keep_for).await
    }
}
