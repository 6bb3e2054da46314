//! Pruned blocks and spent outputs, from the cache, the group or Bitcoin peers.
//!
//! A read goes on, or waits for its turn, for as long as the group makes progress.

mod cache;
mod flights;
mod last_resort;
mod read_ahead;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use overlay::{Archive, Chain as _, ChainError, ReadError, USUAL_RECORD_LEN};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tfr::{BlockHash, Height, Heights, RecordKind};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep};

use self::cache::Cache;
use self::flights::Flights;
use self::last_resort::LastResort;
use self::read_ahead::Readers;
use crate::node::rpc::{RpcError, code};
use crate::peers::PeerMiss;
use crate::sources::{GROUP_HEAD_START, both_failed, group_else_peers};
use crate::wire::Malformed;
use crate::{Method, Node};

/// How long the group may make no progress. It leaves a second of the promised ten for the node's own answer.
const PATIENCE: Duration = Duration::from_secs(9);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);
/// Progress is that of all reads together, so it could hide one that never ends.
const LONGEST_READ: Duration = Duration::from_secs(3600);
const CACHE_BYTES: usize = 48 << 20;
/// Reads from the group at one time: for clients that wait, and ahead of them.
const MAX_READS: usize = 16;
const MAX_READS_AHEAD: usize = 16;

/// Why there is no answer but the node's own.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Miss {
    #[error("the node knows no such block")]
    Unknown,
    #[error("{0}")]
    NotArchived(String),
    /// Asking again later may work.
    #[error("{0}")]
    Unavailable(String),
    /// The same question can be answered in [`Room::Long`].
    #[error("the outputs that this block spends need a turn of their own")]
    Long,
    #[error("this block is too large for JSON: ask for it as hex")]
    TooLarge,
    #[error("the answer is too long for the gateway: ask for less at once")]
    TooMany,
}

impl From<ReadError> for Miss {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::NotArchived(reason) => Self::NotArchived(reason),
            ReadError::Unavailable(reason) => Self::Unavailable(reason),
        }
    }
}

impl From<ChainError> for Miss {
    fn from(error: ChainError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<RpcError> for Miss {
    fn from(error: RpcError) -> Self {
        if error.is(code::NOT_FOUND, "Block not found") { Self::Unknown } else { Self::Unavailable(error.to_string()) }
    }
}

impl From<Malformed> for Miss {
    fn from(error: Malformed) -> Self {
        Self::Unavailable(format!("an archived record is malformed: {error}"))
    }
}

/// Where the node has a block in its tree of headers.
#[derive(Clone, Copy, Deserialize)]
pub(super) struct Place {
    pub height: Height,
    /// Below 1 off the best chain.
    pub confirmations: i64,
    pub time: u32,
}

/// What a client has reserved memory for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Room {
    Usual,
    /// It has the turn for a record of any length.
    Long,
}

type Key = (RecordKind, BlockHash);

#[derive(Clone)]
pub(super) struct History(Arc<Inner>);

struct Inner {
    node: Node,
    archive: Arc<dyn Archive>,
    cache: Mutex<Cache>,
    readers: Mutex<Readers>,
    from_group: Flights<Key, Result<Bytes, Miss>>,
    from_peers: Flights<BlockHash, Result<Bytes, PeerMiss>>,
    through_node: Flights<BlockHash, Option<Bytes>>,
    last_resort: LastResort,
    /// A flight keeps its turn when its clients leave, so they cannot queue fetches without end.
    peer_reads: Arc<Semaphore>,
    reads: Semaphore,
    reads_ahead: Arc<Semaphore>,
    reads_done: AtomicU64,
    stalls: Notify,
}

impl Inner {
    /// As [`silence`](Self::silence), and tells those who wait for a turn.
    async fn stall(&self) -> Miss {
        self.silence().await;
        self.stalls.notify_waiters();
        stalled()
    }

    /// Returns once no read has made progress for [`PATIENCE`].
    async fn silence(&self) {
        let progress = || (self.archive.progress(), self.reads_done.load(Ordering::Relaxed));
        let (mut seen, mut since) = (progress(), Instant::now());
        while since.elapsed() < PATIENCE {
            sleep(PROGRESS_INTERVAL).await;
            if progress() != seen {
                (seen, since) = (progress(), Instant::now());
            }
        }
    }
}

fn stalled() -> Miss {
    Miss::Unavailable(format!("the group has sent nothing for {} s; see `gcblock status`", PATIENCE.as_secs()))
}

impl History {
    pub(super) fn new(node: Node, archive: Arc<dyn Archive>) -> Self {
        Self(Arc::new(Inner {
            node,
            archive,
            cache: Mutex::new(Cache::new(CACHE_BYTES)),
            readers: Mutex::default(),
            from_group: Flights::default(),
            from_peers: Flights::default(),
            through_node: Flights::default(),
            last_resort: LastResort::default(),
            peer_reads: Arc::new(Semaphore::new(MAX_READS + MAX_READS_AHEAD)),
            reads: Semaphore::new(MAX_READS),
            reads_ahead: Arc::new(Semaphore::new(MAX_READS_AHEAD)),
            reads_done: AtomicU64::new(0),
            stalls: Notify::new(),
        }))
    }

    pub(super) fn node(&self) -> &Node {
        &self.0.node
    }

    pub(super) fn archive(&self) -> &dyn Archive {
        &*self.0.archive
    }

    /// Whether the archive, or else Bitcoin peers, have every block below `first_block`.
    pub(super) async fn covers_below(&self, first_block: Height) -> bool {
        let archived = self.0.archive.heights(RecordKind::Block);
        let is_archived = |last| archived.is_some_and(|it| it.first() == Height(0) && it.contains(last));
        first_block.previous().is_none_or(is_archived) || self.node().has_peers().await
    }

    pub(super) async fn place(&self, hash: BlockHash) -> Result<Place, Miss> {
        Ok(self.node().rpc().call(Method::GetBlockHeader, json!([hash.to_string()])).await?)
    }

    /// The best chain's block at `height`.
    pub(super) async fn hash_at(&self, height: Height) -> Result<BlockHash, Miss> {
        self.node().hashes(vec![height]).await?.and_then(|mut hashes| hashes.pop()).ok_or(Miss::Unknown)
    }

    /// A block that the node has not been asked for yet. Its disk may have rotted, so its copy is checked too.
    pub(super) async fn any_block(&self, hash: BlockHash) -> Result<Bytes, Miss> {
        let is_cached = self.0.cache.lock().get((RecordKind::Block, hash)).is_some();
        let held = if is_cached { None } else { self.node().record(RecordKind::Block, hash).await? };
        let Some((block, header)) = held.and_then(|block| Some((block.clone(), *block.first_chunk()?))) else {
            return self.record(RecordKind::Block, hash).await;
        };
        let (height, chain) = (self.place(hash).await?.height, self.node().info().await?.chain);
        if let Err(fault) = self.node().check_block(&chain, height, &header, &block) {
            let damaged = |_| Miss::Unavailable(format!("the node's {fault}; check its disk"));
            let group = self.read_from_group(RecordKind::Block, height, hash);
            return group_else_peers(group, self.read_from_peers(height, hash)).await.map_err(damaged);
        }
        self.0.cache.lock().insert((RecordKind::Block, hash), height, &block);
        Ok(block)
    }

    /// What a block spends, from the node if it still has that.
    pub(super) async fn any_spent(&self, hash: BlockHash, room: Room) -> Result<Bytes, Miss> {
        let limit = if room == Room::Usual { USUAL_RECORD_LEN } else { usize::MAX };
        match self.node().record_within(RecordKind::Spent, hash, limit).await {
            Ok(Some(spent)) => spent.whole().ok_or(Miss::Long),
            // It fails to read those of a block that was put back.
            Ok(None) | Err(_) => self.spent(hash, room).await,
        }
    }

    /// A block with the outputs that it spends, unless those were never archived.
    pub(super) async fn block_with_spent(&self, hash: BlockHash, room: Room) -> Result<(Bytes, Option<Bytes>), Miss> {
        match tokio::join!(self.record(RecordKind::Block, hash), self.spent(hash, room)) {
            (block, Err(Miss::NotArchived(_))) => Ok((block?, None)),
            (block, spent) => Ok((block?, Some(spent?))),
        }
    }

    /// A long record is neither cached nor shared, so it goes with the turn of the client that asked for it.
    pub(super) async fn spent(&self, hash: BlockHash, room: Room) -> Result<Bytes, Miss> {
        if room == Room::Usual {
            return self.record(RecordKind::Spent, hash).await;
        }
        let height = self.place(hash).await?.height;
        tokio::select! {
            read = self.0.archive.read(RecordKind::Spent, height, hash) => Ok(read?),
            () = self.0.silence() => Err(stalled()),
        }
    }

    pub(super) async fn record(&self, kind: RecordKind, hash: BlockHash) -> Result<Bytes, Miss> {
        let cached = self.0.cache.lock().get((kind, hash));
        if let Some((height, bytes)) = cached {
            self.read_ahead(kind, height);
            return Ok(bytes);
        }
        let found = self.fetch(kind, hash).await;
        if let Err(Miss::Unavailable(reason)) = &found {
            tracing::warn!("a client asked for pruned data that cannot be had now: {reason}");
        }
        found
    }

    /// Returns when next a read ends for want of progress.
    pub(super) async fn next_stall(&self) -> Miss {
        self.0.stalls.notified().await;
        stalled()
    }

    async fn fetch(&self, kind: RecordKind, hash: BlockHash) -> Result<Bytes, Miss> {
        let place = self.place(hash).await?;
        let group = async {
            let _turn = tokio::select! {
                biased;
                turn = self.0.reads.acquire() => turn,
                miss = self.next_stall() => return Err(miss),
            };
            let read = self.read_from_group(kind, place.height, hash);
            self.read_ahead(kind, place.height);
            read.await
        };
        // No peer serves spent outputs, or blocks off the best chain.
        if kind != RecordKind::Block || place.confirmations < 1 {
            return group.await;
        }
        let peers = async {
            match self.read_from_peers(place.height, hash).await {
                Err(miss) if !self.node().peers().have_delivered() => self.read_through_node(hash, miss).await,
                outcome => outcome,
            }
        };
        group_else_peers(group, peers).await.map_err(|misses| match misses {
            (Miss::NotArchived(why), of_peers) => both_failed(ReadError::NotArchived(why), of_peers).into(),
            (Miss::Unavailable(why), of_peers) => both_failed(ReadError::Unavailable(why), of_peers).into(),
            (miss, _) => miss,
        })
    }

    async fn read_from_peers(&self, height: Height, hash: BlockHash) -> Result<Bytes, PeerMiss> {
        let (inner, turn) = (self.0.clone(), self.0.peer_reads.clone().acquire_owned().await);
        let flight = self.0.from_peers.join(hash, LONGEST_READ, async move {
            if let Some((_, block)) = inner.cache.lock().get((RecordKind::Block, hash)) {
                return Ok(block);
            }
            let block = inner.node.peers().fetch(&inner.node, hash).await?;
            inner.cache.lock().insert((RecordKind::Block, hash), height, &block);
            drop(turn);
            Ok(block)
        });
        flight.await.unwrap_or_else(|| Err(PeerMiss::Failed(format!("fetching block {height} timed out"))))
    }

    /// `miss` is why our own connections gave nothing.
    async fn read_through_node(&self, hash: BlockHash, miss: PeerMiss) -> Result<Bytes, PeerMiss> {
        let (inner, node) = (self.0.clone(), self.node());
        let peers =
            if node.peers().are_the_nodes() { node.archival_peers().await.unwrap_or_default() } else { Vec::new() };
        if peers.is_empty() {
            return Err(miss);
        }
        let fetch = async move { inner.last_resort.fetch(&inner.node, peers, hash).await };
        let block = self.0.through_node.join(hash, PATIENCE - GROUP_HEAD_START, fetch).await.flatten();
        block.ok_or_else(|| PeerMiss::Failed(format!("{miss}, and getblockfrompeer has failed or used up its budget")))
    }

    /// Starts the read at once, or joins the one under way.
    fn read_from_group(
        &self,
        kind: RecordKind,
        height: Height,
        hash: BlockHash,
    ) -> impl Future<Output = Result<Bytes, Miss>> + use<> {
        let inner = self.0.clone();
        let flight = self.0.from_group.join((kind, hash), LONGEST_READ, async move {
            // Another read may have ended since the caller looked.
            if let Some((_, bytes)) = inner.cache.lock().get((kind, hash)) {
                return Ok(bytes);
            }
            let bytes = tokio::select! {
                read = inner.archive.read_usual(kind, height, hash) => read?.whole().ok_or(Miss::Long)?,
                miss = inner.stall() => return Err(miss),
            };
            inner.reads_done.fetch_add(1, Ordering::Relaxed);
            inner.cache.lock().insert((kind, hash), height, &bytes);
            Ok(bytes)
        });
        async move { flight.await.unwrap_or_else(|| Err(Miss::Unavailable(format!("reading block {height} timed out")))) }
    }

    /// Notes a request, and fetches what follows it if its reader is going through the chain.
    fn read_ahead(&self, kind: RecordKind, height: Height) {
        let wanted = self.0.readers.lock().note(kind, height);
        let has_peers = kind == RecordKind::Block && self.node().peer_status().usable > 0;
        let archived = |wanted: Heights| wanted.overlap(self.0.archive.heights(kind)?);
        let Some(heights) = wanted.and_then(|wanted| if has_peers { Some(wanted) } else { archived(wanted) }) else {
            return;
        };
        let Ok(turns) = self.0.reads_ahead.clone().try_acquire_many_owned(heights.count() as u32) else { return };
        let history = self.clone();
        tokio::spawn(async move {
            history.read_into_cache(kind, heights, has_peers).await;
            drop(turns);
        });
    }

    async fn read_into_cache(&self, kind: RecordKind, heights: Heights, has_peers: bool) {
        let hashes = self.node().hashes(heights.iter().collect()).await.ok().flatten().unwrap_or_default();
        let first_held = if has_peers { self.node().info().await.ok().map(|node| node.first_block) } else { None };
        let read = async |(height, hash)| {
            let group = self.read_from_group(kind, height, hash);
            if first_held > Some(height) {
                group_else_peers(group, self.read_from_peers(height, hash)).await.ok()
            } else {
                group.await.ok()
            }
        };
        futures::future::join_all(heights.iter().zip(hashes).map(read).collect::<Vec<_>>()).await;
    }
}
