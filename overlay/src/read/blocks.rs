//! The blocks that a reader needs to unpack spent outputs, from the cheapest source that has them.

use std::collections::VecDeque;

use bytes::Bytes;
use futures::FutureExt as _;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tfr::{BlockHash, Height, Heights, RecordKind};
use tokio::sync::watch;

use super::records::{Reader, Restored, batch_from};
use crate::ports::{Header, ReadError};

const READS_KEPT: usize = 4;

/// The latest reads of single blocks, done or under way. A client mostly wants a block along with its spent outputs.
#[derive(Default)]
pub(super) struct LatestReads(Mutex<VecDeque<(BlockHash, watch::Receiver<Option<Bytes>>)>>);

impl LatestReads {
    /// The reader sends the block once it is checked, or drops the sender.
    pub(super) fn announce(&self, hash: BlockHash) -> watch::Sender<Option<Bytes>> {
        let ((sender, receiver), mut reads) = (watch::channel(None), self.0.lock());
        reads.truncate(READS_KEPT - 1);
        reads.push_front((hash, receiver));
        sender
    }

    async fn outcome(&self, hash: BlockHash) -> Option<Bytes> {
        let mut read = self.0.lock().iter().find(|(its, _)| *its == hash)?.1.clone();
        read.wait_for(Option::is_some).await.ok()?.clone()
    }
}

/// Gives checked blocks, upward, and holds one batch of them at most.
pub(super) struct BlockFeed<'a> {
    reader: &'a Reader,
    /// Nothing is read ahead above it.
    last: Height,
    ahead: VecDeque<Restored>,
}

impl<'a> BlockFeed<'a> {
    pub(super) fn new(reader: &'a Reader, last: Height) -> Self {
        Self { reader, last, ahead: VecDeque::new() }
    }

    /// It is boxed since one read thus leads to another.
    pub(super) fn block(&mut self, height: Height, header: Header) -> BoxFuture<'_, Result<Bytes, ReadError>> {
        let find = async move {
            let (reader, hash) = (self.reader, self.reader.context.chain.link(&header).hash);
            if let Some(block) = self.take_ahead(height, hash) {
                return Ok(block);
            }
            let patience = reader.view.timing().transfer();
            if let Ok(Some(block)) = tokio::time::timeout(patience, reader.latest_reads.outcome(hash)).await {
                return Ok(block);
            }
            if let Some(block) = reader.node.block_at_hand(height, header).await {
                return Ok(block);
            }
            let error = match self.read_archive(height, hash).await {
                Ok(block) => return Ok(block),
                Err(error) => error,
            };
            if reader.node.has_peers()
                && let Ok(block) = reader.context.chain.block_from_peers(hash).await
            {
                return Ok(block);
            }
            // Never "not archived", which a caller would take to be said of the spent outputs.
            Err(ReadError::Unavailable(format!("the spent outputs at {height} need their block: {error}")))
        };
        find.boxed()
    }

    fn take_ahead(&mut self, height: Height, hash: BlockHash) -> Option<Bytes> {
        while self.ahead.pop_front_if(|block| block.height < height).is_some() {}
        self.ahead.pop_front_if(|block| block.hash == hash).map(|block| block.bytes)
    }

    async fn read_archive(&mut self, height: Height, hash: BlockHash) -> Result<Bytes, ReadError> {
        let segment = self.reader.view.group().catalog().at(RecordKind::Block, height).cloned();
        if let Some(segment) = segment
            && let Some(batch) = Heights::new(height, batch_from(&segment, height).min(self.last))
        {
            self.ahead = self.reader.first_records(&segment, batch).await?.into();
            if let Some(block) = self.take_ahead(height, hash) {
                return Ok(block);
            }
        }
        // A retracted segment may have it.
        self.reader.block(height, hash).await
    }
}

#[cfg(test)]
mod tests {
    use tfr::Digest;

    use super::*;

    #[test]
    fn a_read_is_shared_once_it_is_done_and_not_if_it_fails_or_is_old() {
        let (reads, hash) = (LatestReads::default(), |name| BlockHash(Digest([name; 32])));
        let (done, failed) = (reads.announce(hash(0)), reads.announce(hash(1)));
        assert_eq!(reads.outcome(hash(0)).now_or_never(), None);
        done.send_replace(Some(Bytes::from_static(b"block")));
        drop((done, failed));
        assert_eq!(reads.outcome(hash(0)).now_or_never(), Some(Some(Bytes::from_static(b"block"))));
        assert_eq!(reads.outcome(hash(1)).now_or_never(), Some(None));
        (2..=READS_KEPT as u8).for_each(|name| drop(reads.announce(hash(name))));
        assert_eq!(reads.outcome(hash(0)).now_or_never(), Some(None));
    }
}
