//! A toy chain, and a node that holds and prunes it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use overlay::{Backfill, BlockKeys, Chain, ChainError, HEADER_LEN, Header, Link, NodeInfo, PruneMode};
use parking_lot::MutexGuard;
use tfr::index::{Key, Tiling};
use tfr::{BlockHash, Digest, Height, Heights, RecordKind};

use super::machine::Process;
use super::{Promise, past};

/// A node keeps this many of its newest blocks, whatever it is told. No reorganisation goes deeper.
pub(super) const KEPT: u32 = 12;

#[derive(Clone)]
pub(super) struct Block {
    pub(super) hash: BlockHash,
    header: Header,
    bytes: Bytes,
}

impl Block {
    pub(super) fn record(&self, kind: RecordKind) -> Bytes {
        if kind == RecordKind::Block { self.bytes.clone() } else { self.bytes.slice(HEADER_LEN..) }
    }

    pub(super) fn filter(&self) -> Vec<u8> {
        filter_of(&self.bytes, &self.record(RecordKind::Spent))
    }

    pub(super) fn keys(&self) -> BlockKeys {
        keys_of(&self.bytes)
    }
}

fn filter_of(block: &[u8], spent: &[u8]) -> Vec<u8> {
    Digest::of("filter", &(block, spent)).0.into()
}

/// As if each 32 bytes of its body were a transaction with one input.
fn keys_of(block: &[u8]) -> BlockKeys {
    let key = |what, number: usize| Key(u64::from_le_bytes(Digest::of(what, &(block, number)).0.as_chunks().0[0]));
    let (others, mut keys) = (1..(block.len() - HEADER_LEN) / 32, BlockKeys::default());
    keys.coinbase = Some(key("txid", 0));
    keys.transactions = others.clone().map(|number| key("txid", number)).collect();
    keys.spent = others.map(|number| key("outpoint", number)).collect();
    keys
}

/// The best chain, which every node follows as far as it has got.
#[derive(Default)]
pub(super) struct Branch(pub(super) Vec<Block>);

fn hash_of(header: &Header) -> BlockHash {
    BlockHash(Digest::tagged("header", header))
}

impl Branch {
    pub(super) fn mine(&mut self, noise: [u8; 32]) {
        let body = noise.repeat(1 + usize::from(noise[0] % 8));
        let mut header = [0; HEADER_LEN];
        header[..32].copy_from_slice(&self.0.last().map_or([0; 32], |parent| parent.hash.0.0));
        header[32..64].copy_from_slice(&Digest::tagged("body", &body).0);
        self.0.push(Block { hash: hash_of(&header), header, bytes: [&header[..], &body].concat().into() });
    }

    pub(super) fn height(&self) -> u32 {
        self.0.len() as u32 - 1
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct NodeState {
    pub(super) first_block: u32,
    /// How far a node that is still syncing has got.
    pub(super) synced_to: Option<u32>,
    /// It also holds the blocks from genesis to here, below `first_block`.
    pub(super) low_top: Option<u32>,
    /// It is downloading those up to this height.
    pub(super) snapshot: Option<u32>,
    /// It follows another branch than the others.
    pub(super) is_astray: bool,
    pub(super) is_down: bool,
    /// It takes calls, and answers none until it thaws.
    pub(super) is_frozen: bool,
    pub(super) prunes_itself: bool,
}

impl NodeState {
    pub(super) fn from_snapshot(height: u32) -> Self {
        Self { first_block: height + 1, low_top: Some(0), snapshot: Some(height), ..Self::default() }
    }

    /// Downloads more of the blocks below its snapshot.
    pub(super) fn backfill(&mut self, blocks: u32) {
        let Some((top, snapshot)) = self.low_top.zip(self.snapshot) else { return };
        self.low_top = Some(snapshot.min(top + blocks));
        if top + blocks >= snapshot {
            self.snapshot = None;
            if self.first_block == snapshot + 1 {
                (self.first_block, self.low_top) = (0, None);
            }
        }
    }

    pub(super) fn holds(&self, height: u32) -> bool {
        height >= self.first_block || Some(height) <= self.low_top
    }
}

pub(super) struct Node(pub(super) Arc<Process>);

impl Node {
    fn chain(&self) -> MutexGuard<'_, Branch> {
        let is_astray = self.0.machine.node.lock().is_astray;
        if is_astray { self.0.world.stray_chain.lock() } else { self.0.world.chain.lock() }
    }

    /// The node's state and height.
    async fn state(&self) -> Result<(NodeState, u32), ChainError> {
        while self.0.machine.node.lock().is_frozen {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        let state = *self.0.machine.node.lock();
        if state.is_down || !self.0.is_alive() {
            return Err(ChainError::Unavailable("the node is down".to_owned()));
        }
        Ok((state, state.synced_to.unwrap_or(u32::MAX).min(self.chain().height())))
    }
}

#[async_trait]
impl Chain for Node {
    async fn info(&self) -> Result<NodeInfo, ChainError> {
        let (state, height) = self.state().await?;
        Ok(NodeInfo {
            chain: "toy".to_owned(),
            height: Height(height),
            first_block: Height(state.first_block),
            prune_mode: if state.prunes_itself { PruneMode::Automatic } else { PruneMode::Manual },
            syncing: state.synced_to.is_some(),
            disk_bytes: 0,
        })
    }

    async fn backfill(&self) -> Result<Option<Backfill>, ChainError> {
        let (state, _) = self.state().await?;
        Ok(state.low_top.zip(state.snapshot).map(|(top, snapshot)| Backfill::new(Height(top), Height(snapshot))))
    }

    async fn headers(&self, heights: Heights) -> Result<Option<Vec<Header>>, ChainError> {
        let (_, height) = self.state().await?;
        let chain = self.chain();
        Ok((heights.last().0 <= height).then(|| heights.iter().map(|it| chain.0[it.0 as usize].header).collect()))
    }

    async fn record(&self, kind: RecordKind, block: BlockHash) -> Result<Option<Bytes>, ChainError> {
        let (state, tip) = self.state().await?;
        let chain = self.chain();
        let found = (0..=tip).zip(&chain.0).find(|(height, it)| it.hash == block && state.holds(*height));
        Ok(found.map(|(_, block)| block.record(kind)))
    }

    async fn prune(&self, up_to: Height) -> Result<(), ChainError> {
        // A frozen node would carry the order out at some later time, for which nobody can answer.
        if self.0.machine.node.lock().is_frozen {
            return Err(ChainError::Unavailable("the node is frozen".to_owned()));
        }
        let (state, height) = self.state().await?;
        self.0.world.demand(!state.prunes_itself, Promise::PrunesByRuleOne, || {
            "a node that prunes by itself was told to".to_owned()
        });
        // Rule 1 also covers the blocks that are still to come.
        let low = state.snapshot.or(state.low_top).and_then(|top| Heights::new(Height(0), up_to.min(Height(top))));
        for asked in low.into_iter().chain(Heights::new(Height(state.first_block), up_to)) {
            self.0.world.check_pruning(&self.0.machine, asked);
        }
        let mut node = self.0.machine.node.lock();
        node.first_block = (up_to.0 + 1).min((height + 1).saturating_sub(KEPT)).max(state.first_block);
        if state.snapshot.is_none() {
            node.low_top = None;
        }
        Ok(())
    }

    async fn has_peers(&self) -> bool {
        past::has_peers(&self.0.world, &self.0.machine)
    }

    async fn block_from_peers(&self, block: BlockHash) -> Result<Bytes, ChainError> {
        self.state().await?;
        past::fetch(&self.0.world, &self.0.machine, block).await
    }

    async fn set_downloading(&self, _: bool) -> Result<(), ChainError> {
        self.state().await.map(drop)
    }

    fn link(&self, header: &Header) -> Link {
        Link { hash: hash_of(header), parent: BlockHash(Digest(*header.first_chunk().expect("a header has 80 bytes"))) }
    }

    fn check_block(&self, _: &str, _: Height, header: &Header, block: &[u8]) -> Result<(), String> {
        let body = block.strip_prefix(header).filter(|body| Digest::tagged("body", body).0 == header[32..64]);
        body.map(drop).ok_or_else(|| "it is not its header's block".to_owned())
    }

    fn tiling(&self, _: &str) -> Tiling {
        Tiling::SHORT_CHAIN
    }

    fn block_keys(&self, chain: &str, height: Height, header: &Header, block: &[u8]) -> Result<BlockKeys, String> {
        self.check_block(chain, height, header, block).map(|()| keys_of(block))
    }

    fn block_filter(
        &self,
        chain: &str,
        height: Height,
        header: &Header,
        block: &[u8],
        spent: &[u8],
    ) -> Result<Vec<u8>, String> {
        self.check_block(chain, height, header, block).map(|()| filter_of(block, spent))
    }

    fn check_spent(&self, spent: &[u8]) -> Result<(), String> {
        if spent.len().is_multiple_of(32) { Ok(()) } else { Err("they are cut short".to_owned()) }
    }
}
