//! Reading the archive.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::Stream;
use tfr::index::IndexKind;
use tfr::{BlockHash, Height, Heights, RecordKind};

use super::Sidecar;
use crate::ports::{Archive, Bounded, Candidates, FilterPart, Lookup, ReadError};
use crate::prune::Holder;
use crate::read::{Reader, Restored};

impl Sidecar {
    /// The records at `heights`, upward. It needs neither the node nor a quorum.
    ///
    /// Drop each record before waiting for later ones: as with [`Archive::read`], one long record is held at a time.
    pub async fn restore(
        &self,
        kind: RecordKind,
        heights: Heights,
    ) -> Result<impl Stream<Item = Result<Restored, ReadError>> + Send + use<>, ReadError> {
        self.reader()?.restore(kind, heights).await
    }

    /// The height of an archived block.
    pub async fn height_of(&self, hash: BlockHash) -> Result<Height, ReadError> {
        self.reader()?.height_of(hash).await
    }

    fn reader(&self) -> Result<Arc<Reader>, ReadError> {
        self.membership.reader()
    }
}

#[async_trait]
impl Archive for Sidecar {
    fn heights(&self, kind: RecordKind) -> Option<Heights> {
        self.group()?.catalog().runs(kind).pop()
    }

    async fn read(&self, kind: RecordKind, height: Height, hash: BlockHash) -> Result<Bytes, ReadError> {
        self.reader()?.read(kind, height, hash).await
    }

    async fn read_usual(&self, kind: RecordKind, height: Height, hash: BlockHash) -> Result<Bounded, ReadError> {
        self.reader()?.read_usual(kind, height, hash).await
    }

    fn progress(&self) -> u64 {
        self.session().map_or(0, |session| session.fetcher.progress())
    }

    fn keeps_index(&self, kind: IndexKind) -> bool {
        self.membership.context.index.kinds.contains(&kind)
    }

    async fn look_up(&self, lookup: Lookup) -> Result<Candidates, ReadError> {
        self.membership.index_reader.look_up(lookup).await
    }

    async fn block_filters(&self, heights: Heights, part: FilterPart) -> Result<Vec<Bytes>, ReadError> {
        self.membership.index_reader.block_filters(heights, part).await
    }

    fn block_bytes(&self, heights: Heights) -> Option<u64> {
        Some(self.group()?.catalog().raw_bytes_within(RecordKind::Block, heights))
    }

    async fn keep_in_node(&self, heights: Heights, keep_for: Duration) -> io::Result<()> {
        self.membership.holds.pin(self.group().as_deref(), Holder::Operator, heights, keep_for).await
    }

    async fn lend_to_node(&self, heights: Heights, keep_for: Duration) -> io::Result<()> {
        self.membership.holds.pin(self.group().as_deref(), Holder::Wallet, heights, keep_for).await
    }
}
