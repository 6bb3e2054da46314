//! The chain that stand-ins serve. Only its headers are kept: bodies are shared, read or made when asked for.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use overlay::{HEADER_LEN, Header};
use tfr::{BlockHash, Height, Heights};

use super::generate::{HugeSpend, Payments, Recipe};
use crate::block::{Block, Tx};
use crate::check::MerkleTree;
use crate::network::{Network, REGTEST};
use crate::wire::{Hash, field, link, reversed};

const SMALL_BLOCK_LEN: usize = 3000;
/// The easiest target, as on regtest: every second hash meets it.
const EASY_BITS: u32 = 0x207f_ffff;

/// A chain from height 0 up. Clones are cheap and share everything.
#[derive(Clone)]
pub struct StandInChain(Arc<Draft>);

/// A chain while it is being built.
#[derive(Clone)]
pub(super) struct Draft {
    network: &'static Network,
    entries: Vec<Entry>,
    heights: HashMap<BlockHash, Height>,
    /// How further blocks are made.
    recipe: Recipe,
    pub has_spent: bool,
}

#[derive(Clone)]
struct Entry {
    header: Header,
    body: Body,
    /// The length of all blocks up to and including this one.
    total_len: u64,
}

/// Where the bytes after a header come from.
#[derive(Clone)]
pub(super) enum Body {
    Generated { recipe: Recipe, commitment: Hash },
    Shared(Bytes),
    InFile { file: Arc<File>, offset: u64, spent: Option<Bytes> },
}

impl Draft {
    pub(super) fn empty(network: &'static Network) -> Self {
        let recipe = Recipe { seed: 0, typical_len: SMALL_BLOCK_LEN, segwit: network.segwit, huge_spend: None };
        Self { network, entries: Vec::new(), heights: HashMap::new(), recipe, has_spent: true }
    }

    /// Regtest's first block alone.
    pub(super) fn regtest() -> Self {
        let genesis = bitcoin::constants::genesis_block(bitcoin::Network::Regtest);
        let raw = Bytes::from(bitcoin::consensus::serialize(&genesis));
        let mut draft = Self::empty(&REGTEST);
        draft.push(*raw.first_chunk().expect("a block has a header"), Body::Shared(raw.slice(HEADER_LEN..)), raw.len());
        draft
    }

    pub(super) fn next_height(&self) -> Height {
        Height(self.entries.len() as u32)
    }

    pub(super) fn tip_hash(&self) -> BlockHash {
        self.entries.last().map(|entry| link(&entry.header).hash).unwrap_or_default()
    }

    pub(super) fn total_len(&self) -> u64 {
        self.entries.last().map_or(0, |entry| entry.total_len)
    }

    pub(super) fn push(&mut self, header: Header, body: Body, block_len: usize) {
        self.heights.insert(link(&header).hash, self.next_height());
        self.entries.push(Entry { header, body, total_len: self.total_len() + block_len as u64 });
    }

    /// Puts `body` on top, under a fresh header.
    pub(super) fn mine(&mut self, merkle_root: Hash, body: Body, block_len: usize) {
        let time = self.entries.last().map_or(0, |entry| u32::from_le_bytes(field(&entry.header, 68))) + 60;
        let mut header = [0; HEADER_LEN];
        header[..4].copy_from_slice(&0x2000_0000_u32.to_le_bytes());
        header[4..36].copy_from_slice(&reversed(self.tip_hash().0.0));
        header[36..68].copy_from_slice(&merkle_root);
        header[68..72].copy_from_slice(&time.to_le_bytes());
        header[72..76].copy_from_slice(&EASY_BITS.to_le_bytes());
        while link(&header).hash.0.0[0] >= 0x7f {
            header[76] = header[76].wrapping_add(1);
        }
        self.push(header, body, block_len);
    }

    fn generate(mut self, blocks: u32) -> StandInChain {
        for _ in 0..blocks {
            let payments = Payments::new(self.recipe, self.next_height());
            let commitment = payments.commitment();
            let mut raw = vec![0; HEADER_LEN];
            payments.write_body(&commitment, &mut raw);
            let root = merkle_root(&Block::parse(&raw).expect("generated blocks are well formed"));
            self.mine(root, Body::Generated { recipe: self.recipe, commitment }, raw.len());
        }
        self.finish()
    }

    pub(super) fn finish(self) -> StandInChain {
        StandInChain(Arc::new(self))
    }
}

pub(super) fn merkle_root(block: &Block) -> Hash {
    MerkleTree::over(block.txs.iter().map(Tx::txid).collect()).root
}

impl StandInChain {
    /// A regtest chain of `blocks` blocks in all, the first included, of a few KB each and with spent outputs.
    pub fn generate(blocks: u32, seed: u64) -> Self {
        Self::generate_sized(blocks, seed, SMALL_BLOCK_LEN)
    }

    /// As [`Self::generate`], with blocks between half and one and a half times `typical_block_bytes`.
    pub fn generate_sized(blocks: u32, seed: u64, typical_block_bytes: usize) -> Self {
        let recipe = Recipe { seed, typical_len: typical_block_bytes, segwit: REGTEST.segwit, huge_spend: None };
        Draft { recipe, ..Draft::regtest() }.generate(blocks.saturating_sub(1))
    }

    /// This chain with `more` generated blocks on top.
    pub fn extended(&self, more: u32) -> Self {
        Draft::clone(&self.0).generate(more)
    }

    /// The blocks below `first_changed`, then `blocks` other ones. The first block never changes.
    pub fn forked(&self, first_changed: Height, blocks: u32, seed: u64) -> Self {
        let mut draft = self.below(first_changed);
        // Even this chain's own seed must give other blocks.
        draft.recipe.seed = draft.recipe.seed.wrapping_mul(31).wrapping_add(seed) ^ 0x9e37_79b9_7f4a_7c15;
        draft.generate(blocks)
    }

    /// A chain as long as this one, whose block at `height` spends 6,800 scripts of 10,000 bytes: over 64 MiB.
    pub fn with_huge_spend(&self, height: Height) -> Self {
        self.spending(HugeSpend { heights: Heights::single(height), inputs: 6800, is_noise: false })
    }

    /// A chain as long as this one, whose blocks at `heights` each spend `inputs` scripts of 10,000 bytes that do not
    /// compress. A valid block has room for 24,386.
    pub fn with_noisy_spends(&self, heights: Heights, inputs: usize) -> Self {
        self.spending(HugeSpend { heights, inputs, is_noise: true })
    }

    fn spending(&self, huge: HugeSpend) -> Self {
        let mut draft = self.below(huge.heights.first());
        draft.recipe.huge_spend = Some(huge);
        let blocks = self.0.next_height().0 - draft.next_height().0;
        draft.generate(blocks)
    }

    /// The blocks below `height`, and at least the first.
    fn below(&self, height: Height) -> Draft {
        let mut draft = Draft::clone(&self.0);
        let kept = height.max(Height(1));
        draft.entries.truncate(kept.0 as usize);
        draft.heights.retain(|_, height| *height < kept);
        draft
    }

    /// The height of the last block.
    pub fn height(&self) -> Height {
        Height(self.0.next_height().0 - 1)
    }

    /// As in [`overlay::NodeInfo::chain`].
    pub fn name(&self) -> &str {
        self.0.network.name
    }

    pub fn has_spent_outputs(&self) -> bool {
        self.0.has_spent
    }

    /// Panics above [`Self::height`], as do [`Self::block`] and [`Self::spent`].
    pub fn hash(&self, height: Height) -> BlockHash {
        link(self.header(height)).hash
    }

    /// If the chain's file can no longer be read, the body is left out, and the block fails its check.
    pub fn block(&self, height: Height) -> Bytes {
        let len = self.len_between(height, height) as usize;
        let mut raw = Vec::with_capacity(len);
        raw.extend_from_slice(self.header(height));
        match &self.entry(height).body {
            Body::Generated { recipe, commitment } => Payments::new(*recipe, height).write_body(commitment, &mut raw),
            Body::Shared(body) => raw.extend_from_slice(body),
            Body::InFile { file, offset, .. } => {
                raw.resize(len, 0);
                if file.read_exact_at(&mut raw, *offset).is_err() {
                    raw.truncate(HEADER_LEN);
                }
            }
        }
        raw.into()
    }

    /// The outputs that the block spends, if the chain has them.
    pub fn spent(&self, height: Height) -> Option<Bytes> {
        match &self.entry(height).body {
            _ if !self.has_spent_outputs() => None,
            Body::Generated { recipe, .. } => Some(Payments::new(*recipe, height).spent().into()),
            // The one shared body of a chain with spent outputs is its first, a lone coinbase.
            Body::Shared(_) => Some(Bytes::from_static(&[1, 0])),
            Body::InFile { spent, .. } => spent.clone(),
        }
    }

    fn entry(&self, height: Height) -> &Entry {
        &self.0.entries[height.0 as usize]
    }

    pub(super) fn header(&self, height: Height) -> &Header {
        &self.entry(height).header
    }

    pub(super) fn height_of(&self, hash: BlockHash) -> Option<Height> {
        self.0.heights.get(&hash).copied()
    }

    /// The length of the blocks from `first` to `last`.
    pub(super) fn len_between(&self, first: Height, last: Height) -> u64 {
        self.entry(last).total_len - first.previous().map_or(0, |below| self.entry(below).total_len)
    }
}

impl std::fmt::Debug for StandInChain {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} up to {}", self.name(), self.height())
    }
}
