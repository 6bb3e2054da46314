//! The node's own copy of a block, for the spent outputs that are packed against it.

use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tfr::{BlockHash, Digest, Height, MAX_RECORDS, Record, RecordKind};

use super::Node;
use crate::ports::{Header, USUAL_RECORD_LEN};

/// The digests of the blocks that were last checked and packed. Their spent outputs are packed next, and a digest
/// proves the same bytes at a fraction of the cost of another check.
pub(super) struct CheckedBlocks(Mutex<LruCache<BlockHash, Digest>>);

impl Default for CheckedBlocks {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(const { NonZeroUsize::new(MAX_RECORDS as usize).unwrap() })))
    }
}

impl CheckedBlocks {
    pub(super) fn note(&self, hash: BlockHash, block: &Record) {
        self.0.lock().put(hash, block.digest());
    }
}

impl Node {
    /// `None` unless the node gives exactly the block that `header` commits to.
    pub(crate) async fn checked_block(&self, height: Height, header: Header) -> Option<Bytes> {
        let (chain, chain_name) = (self.context.chain.clone(), self.view.group().chain().to_owned());
        let hash = chain.link(&header).hash;
        let block = self.node_client.ask(chain.record_within(RecordKind::Block, hash, USUAL_RECORD_LEN)).await;
        let (block, known) = (block.ok()??.whole()?, self.checked_blocks.0.lock().get(&hash).copied());
        let check = move || {
            let is_known = known.is_some_and(|digest| digest == Record::digest_of(&block));
            (is_known || chain.check_block(&chain_name, height, &header, &block).is_ok()).then_some(block)
        };
        self.context.offload(check).await
    }

    /// The same, for work that has other sources: a node that has pruned it is not asked, nor a frozen one waited for.
    pub(crate) async fn block_at_hand(&self, height: Height, header: Header) -> Option<Bytes> {
        if height < self.info()?.first_block && height >= self.low_blocks().end() {
            return None;
        }
        self.node_client.impatiently(self.checked_block(height, header)).await
    }
}
