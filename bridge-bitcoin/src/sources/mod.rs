//! Where a pruned block comes from: the group, else Bitcoin peers.

mod range;

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::{Either, select};
use overlay::{Archive, Bounded, Candidates, Chain as _, FilterPart, Lookup, ReadError};
pub use range::{SourcedBlock, height_of, restore_blocks};
use tfr::index::IndexKind;
use tfr::{BlockHash, Height, Heights, RecordKind};
use tokio::time::timeout;

use crate::Node;
use crate::peers::PeerMiss;

/// How long the group has before Bitcoin peers are asked too.
pub(crate) const GROUP_HEAD_START: Duration = Duration::from_secs(3);

/// Turns to `peers` as soon as the group has failed, or has had its head start.
pub(crate) async fn group_else_peers<E>(
    group: impl Future<Output = Result<Bytes, E>>,
    peers: impl Future<Output = Result<Bytes, PeerMiss>>,
) -> Result<Bytes, (E, PeerMiss)> {
    let (mut group, peers) = (pin!(group), pin!(peers));
    let first = match timeout(GROUP_HEAD_START, &mut group).await {
        Ok(outcome) => Either::Left((outcome, peers)),
        Err(_) => select(group, peers).await,
    };
    match first {
        Either::Left((Ok(block), _)) | Either::Right((Ok(block), _)) => Ok(block),
        Either::Left((Err(of_group), peers)) => peers.await.map_err(|of_peers| (of_group, of_peers)),
        Either::Right((Err(of_peers), group)) => group.await.map_err(|of_group| (of_group, of_peers)),
    }
}

/// Rule 8: where peers have only failed for now, "not archived" is no final answer.
pub(crate) fn both_failed(of_group: ReadError, of_peers: PeerMiss) -> ReadError {
    match (of_group, of_peers) {
        (ReadError::NotArchived(_), PeerMiss::Failed(why)) => ReadError::Unavailable(why),
        (ReadError::Unavailable(first), PeerMiss::Failed(why)) => ReadError::Unavailable(format!("{first}; and {why}")),
        (of_group, _) => of_group,
    }
}

/// An archive whose blocks come from Bitcoin peers where it has none, or cannot give them now.
#[derive(Clone)]
pub struct Sources {
    node: Node,
    archive: Arc<dyn Archive>,
}

impl Sources {
    pub fn new(node: Node, archive: Arc<dyn Archive>) -> Self {
        Self { node, archive }
    }
}

#[async_trait]
impl Archive for Sources {
    fn heights(&self, kind: RecordKind) -> Option<Heights> {
        self.archive.heights(kind)
    }

    async fn read(&self, kind: RecordKind, height: Height, hash: BlockHash) -> Result<Bytes, ReadError> {
        let group = self.archive.read(kind, height, hash);
        if kind != RecordKind::Block {
            return group.await;
        }
        let block = group_else_peers(group, self.node.peers().fetch(&self.node, hash)).await;
        block.map_err(|(of_group, of_peers)| both_failed(of_group, of_peers))
    }

    async fn read_usual(&self, kind: RecordKind, height: Height, hash: BlockHash) -> Result<Bounded, ReadError> {
        match kind {
            RecordKind::Block => self.read(kind, height, hash).await.map(Bounded::Whole),
            _ => self.archive.read_usual(kind, height, hash).await,
        }
    }

    async fn has_peers(&self) -> bool {
        self.node.has_peers().await
    }

    fn progress(&self) -> u64 {
        self.archive.progress().wrapping_add(self.node.peer_status().received_bytes)
    }

    fn keeps_index(&self, kind: IndexKind) -> bool {
        self.archive.keeps_index(kind)
    }

    async fn look_up(&self, lookup: Lookup) -> Result<Candidates, ReadError> {
        self.archive.look_up(lookup).await
    }

    async fn block_filters(&self, heights: Heights, part: FilterPart) -> Result<Vec<Bytes>, ReadError> {
        self.archive.block_filters(heights, part).await
    }

    fn block_bytes(&self, heights: Heights) -> Option<u64> {
        self.archive.block_bytes(heights)
    }

    async fn keep_in_node(&self, heights: Heights, keep_for: Duration) -> io::Result<()> {
        self.archive.keep_in_node(heights, keep_for).await
    }

    async fn lend_to_node(&self, heights: Heights, keep_for: Duration) -> io::Result<()> {
        self.archive.lend_to_node(heights, keep_for).await
    }
}
