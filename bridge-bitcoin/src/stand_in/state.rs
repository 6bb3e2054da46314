//! What a stand-in holds, and how it prunes.

use std::collections::BTreeSet;

use bytes::Bytes;
use overlay::PruneMode;
use tfr::{BlockHash, Height};

use super::{StandInChain, StandInOptions};

/// The version of Core whose replies the stand-in follows.
const VERSION: u32 = 319_900;
/// Core never prunes this many blocks at its tip.
const BLOCKS_KEPT: u32 = 288;

pub(super) struct State {
    pub chain: StandInChain,
    pub tip: Height,
    pub first_block: Height,
    /// Blocks below `first_block` that `submitblock` brought back, without their spent outputs.
    pub put_back: BTreeSet<Height>,
    pub prune_mode: PruneMode,
    pub file_size: u64,
    pub version: u32,
    pub rest: bool,
    pub syncing: bool,
    pub network_active: bool,
    pub available: bool,
    /// The header that a caller must send.
    pub authorization: String,
}

impl State {
    pub(super) fn new(chain: StandInChain, options: &StandInOptions) -> Self {
        let tip = options.tip.unwrap_or(chain.height()).min(chain.height());
        Self {
            chain,
            tip,
            first_block: options.first_block.min(tip),
            put_back: BTreeSet::new(),
            prune_mode: options.prune_mode,
            file_size: 0,
            version: VERSION,
            rest: options.rest,
            syncing: false,
            network_active: true,
            available: true,
            authorization: String::new(),
        }
    }

    pub(super) fn set_tip(&mut self, tip: Height) {
        self.tip = tip.min(self.chain.height());
    }

    pub(super) fn height_of(&self, hash: BlockHash) -> Option<Height> {
        self.chain.height_of(hash).filter(|height| *height <= self.tip)
    }

    pub(super) fn block(&self, height: Height) -> Option<Bytes> {
        (height >= self.first_block || self.put_back.contains(&height)).then(|| self.chain.block(height))
    }

    /// The first block spends nothing, so Core knows its record even when it is pruned.
    pub(super) fn spent(&self, height: Height) -> Option<Bytes> {
        (height >= self.first_block || height == Height(0)).then(|| self.chain.spent(height))?
    }

    pub(super) fn disk_bytes(&self) -> u64 {
        self.chain.len_between(self.first_block.min(self.tip), self.tip)
    }

    /// Drops the files that hold nothing above `height`, nor any of the newest blocks.
    pub(super) fn prune(&mut self, height: Height) {
        let Some(limit) = self.tip.0.checked_sub(BLOCKS_KEPT).map(|deepest| height.min(Height(deepest))) else {
            return;
        };
        self.put_back.retain(|kept| *kept > limit);
        for last in (self.first_block.0..=limit.0).map(Height) {
            let frames = 8 * u64::from(last.next().0 - self.first_block.0 + 1);
            if self.chain.len_between(self.first_block, last.next()) + frames >= self.file_size {
                self.first_block = last.next();
            }
        }
    }
}
