//! What the sidecar needs from the node beside it, and from the rules of its chain.

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tfr::index::Tiling;
use tfr::{BlockHash, Codec, Digest, Height, Heights, Record, RecordKind};

use super::bounded::Bounded;
use super::index::{BlockKeys, NodeFilter};

pub const HEADER_LEN: usize = 80;

/// A block header. Only a [`Chain`] can read it.
pub type Header = [u8; HEADER_LEN];

/// Where a header sits in its chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub hash: BlockHash,
    pub parent: BlockHash,
}

/// How a node deletes old blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PruneMode {
    /// It keeps everything.
    Never,
    /// Only when told to: the mode in which the sidecar prunes it.
    Manual,
    /// By itself, whether or not the blocks are archived.
    Automatic,
}

/// A node's state at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeInfo {
    /// Names the chain for people and for comparing: nodes are on one chain exactly when these are equal.
    pub chain: String,
    /// The node's best block.
    pub height: Height,
    /// The node holds every block from here to `height`.
    pub first_block: Height,
    pub prune_mode: PruneMode,
    /// It is still downloading the chain.
    pub syncing: bool,
    /// What its blocks and spent outputs take on disk.
    pub disk_bytes: u64,
}

/// How far a node that started from a UTXO snapshot has got with the blocks below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backfill {
    /// The node holds every block from genesis to here, unless it has pruned them.
    pub validated: Height,
    /// The snapshot's own block, which is the last to come.
    pub snapshot: Height,
}

impl Backfill {
    pub fn new(validated: Height, snapshot: Height) -> Self {
        Self { validated, snapshot }
    }
}

/// Why the node gave no answer. Each text says what the operator can do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChainError {
    /// It is down or still starting. Asking again later may work.
    #[error("{0}")]
    Unavailable(String),
    /// It turned down our credentials.
    #[error("{0}")]
    Unauthorized(String),
    /// It answered with an error, or with something that we cannot use.
    #[error("{0}")]
    Failed(String),
}

/// A node, and the checks of its chain. The checks work while the node is down.
#[async_trait]
pub trait Chain: Send + Sync + 'static {
    async fn info(&self) -> Result<NodeInfo, ChainError>;

    /// `None` unless the node is still downloading or validating the blocks below a snapshot. A node that may be
    /// doing so, and will not say, is an error: pruning would delete those blocks once they have come.
    async fn backfill(&self) -> Result<Option<Backfill>, ChainError> {
        Ok(None)
    }

    /// The headers of the node's best chain, pruned blocks included. They link up.
    /// `None` if that chain does not reach the last height.
    async fn headers(&self, heights: Heights) -> Result<Option<Vec<Header>>, ChainError>;

    /// A block, or the outputs that it spends. `None` only if the node says that it does not hold the data.
    async fn record(&self, kind: RecordKind, block: BlockHash) -> Result<Option<Bytes>, ChainError>;

    /// As [`record`](Self::record). A real node's record is never in memory if it has more than `limit` bytes.
    async fn record_within(
        &self,
        kind: RecordKind,
        block: BlockHash,
        limit: usize,
    ) -> Result<Option<Bounded>, ChainError> {
        Ok(self.record(kind, block).await?.map(|record| Bounded::of(record, limit)))
    }

    /// Whether the node holds this block with its undo data, unlike one that was fetched or put back after pruning.
    async fn holds_validated(&self, block: BlockHash) -> Result<bool, ChainError> {
        Ok(self.record(RecordKind::Spent, block).await?.is_some())
    }

    /// Whether the chain's own peers can be expected to give every block that the node has pruned.
    async fn has_peers(&self) -> bool {
        false
    }

    /// A block of the node's best chain, from those peers and checked against its header. It ends by itself once they
    /// stop sending, and adds nothing to the node.
    async fn block_from_peers(&self, _block: BlockHash) -> Result<Bytes, ChainError> {
        Err(ChainError::Unavailable("this chain has no peers to ask".to_owned()))
    }

    /// The heights at which a node on the chain named `chain` can start from a snapshot.
    fn snapshot_heights(&self, _chain: &str) -> Vec<Height> {
        Vec::new()
    }

    /// Lets the node delete blocks up to `height`. It may delete fewer, or none.
    async fn prune(&self, height: Height) -> Result<(), ChainError>;

    /// Pauses or resumes the node's download.
    async fn set_downloading(&self, on: bool) -> Result<(), ChainError>;

    fn link(&self, header: &Header) -> Link;

    /// Checks that `block` is exactly what `header` commits to, at `height` of the chain named `chain`.
    fn check_block(&self, chain: &str, height: Height, header: &Header, block: &[u8]) -> Result<(), String>;

    /// Checks a block and packs it. A chain may share work between the two, if that gives the same record.
    fn pack_block(
        &self,
        chain: &str,
        height: Height,
        header: &Header,
        block: &[u8],
        codec: Codec,
    ) -> Result<Record, String> {
        self.check_block(chain, height, header, block).map(|()| Record::pack(block, codec))
    }

    /// How the indexes of the chain named `chain` are cut into runs. Every member must say the same.
    fn tiling(&self, _chain: &str) -> Tiling {
        Tiling::LONG_CHAIN
    }

    /// Checks a block, and gives what it adds to the indexes.
    fn block_keys(&self, chain: &str, _height: Height, _header: &Header, _block: &[u8]) -> Result<BlockKeys, String> {
        Err(format!("the blocks of {chain} cannot be indexed"))
    }

    /// Both [`pack_block`](Self::pack_block) and [`block_keys`](Self::block_keys). A chain may share their work.
    fn pack_block_with_keys(
        &self,
        chain: &str,
        height: Height,
        header: &Header,
        block: &[u8],
        codec: Codec,
    ) -> Result<(Record, Option<BlockKeys>), String> {
        let record = self.pack_block(chain, height, header, block, codec)?;
        Ok((record, self.block_keys(chain, height, header, block).ok()))
    }

    /// Checks a block, and makes its filter from it and from the outputs that it spends.
    fn block_filter(
        &self,
        chain: &str,
        _height: Height,
        _header: &Header,
        _block: &[u8],
        _spent: &[u8],
    ) -> Result<Vec<u8>, String> {
        Err(format!("the blocks of {chain} have no filters"))
    }

    fn filter_hash(&self, filter: &[u8]) -> Digest {
        Digest::tagged("filter", filter)
    }

    /// A filter's header commits to every filter up to it. The one before the first is all zeros.
    fn filter_header(&self, filter_hash: Digest, previous: Digest) -> Digest {
        Digest::of("filter header", &(filter_hash, previous))
    }

    /// From the node's own filter index. `None` unless that has them all.
    async fn node_filters(&self, _blocks: &[BlockHash]) -> Result<Option<Vec<NodeFilter>>, ChainError> {
        Ok(None)
    }

    /// Checks that `spent` is well formed. Headers do not commit to it, so that is all that can be checked.
    fn check_spent(&self, spent: &[u8]) -> Result<(), String>;

    /// As [`check_spent`](Self::check_spent), for a record that comes in pieces. A real chain keeps few at a time.
    fn check_spent_pieces(&self, pieces: &mut dyn Iterator<Item = Vec<u8>>) -> Result<(), String> {
        self.check_spent(&pieces.collect::<Vec<_>>().concat())
    }
}
