//! The keys of blocks that sealing has read, so that the indexes need not read them again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tfr::{BlockHash, Height, Heights};

use super::block::IndexedBlock;

/// 32 MiB of keys, which is several segments' worth.
const MAX_KEYS: usize = 4 << 20;
/// What a block costs beside its keys, counted in keys.
const BLOCK_OVERHEAD: usize = 32;

#[derive(Default)]
pub(crate) struct Harvest {
    blocks: BTreeMap<Height, Arc<IndexedBlock>>,
    keys: usize,
    /// The uptime at which the last block came.
    pub(crate) grew_at: Duration,
}

impl Harvest {
    pub(crate) fn add(&mut self, block: IndexedBlock, uptime: Duration) {
        // The indexes are busy elsewhere, and will read these themselves.
        if self.keys > MAX_KEYS {
            *self = Self::default();
        }
        self.remove(Heights::single(block.height));
        self.keys += block.len() + BLOCK_OVERHEAD;
        self.blocks.insert(block.height, Arc::new(block));
        self.grew_at = uptime;
    }

    pub(crate) fn get(&self, height: Height, hash: BlockHash) -> Option<Arc<IndexedBlock>> {
        self.blocks.get(&height).filter(|block| block.link.hash == hash).cloned()
    }

    pub(crate) fn has(&self, height: Height) -> bool {
        self.blocks.contains_key(&height)
    }

    pub(crate) fn remove(&mut self, heights: Heights) {
        for (_, block) in self.blocks.extract_if(heights.first()..=heights.last(), |_, _| true) {
            self.keys -= block.len() + BLOCK_OVERHEAD;
        }
    }
}
