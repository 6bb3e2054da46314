//! Getting blocks' keys: from memory, else from the node, else from the archive, else from Bitcoin peers.

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt as _, TryStreamExt as _, stream};
use tfr::{Height, Heights, RecordKind};

use crate::context::Context;
use crate::index::{Coverage, IndexError, IndexedBlock};
use crate::node::NodeClient;
use crate::ports::Header;
use crate::read::Reader;
use crate::runtime::Counter;

/// Blocks that are being fetched from the node, or hashed, at once.
const BLOCKS_AT_ONCE: usize = 3;
/// It leaves half of the peers' turns to clients.
const FROM_PEERS_AT_ONCE: usize = 8;

pub(super) struct Sources {
    pub(super) context: Arc<Context>,
    pub(super) node_client: Arc<NodeClient>,
    pub(super) archive: Option<Arc<Reader>>,
}

impl Sources {
    pub(super) async fn headers(&self, heights: Heights) -> Result<Vec<Header>, IndexError> {
        self.node_client.ask(self.context.chain.headers(heights)).await?.ok_or(IndexError::ChainMoved)
    }

    /// The blocks of the node's best chain at `heights`. They link up.
    pub(super) async fn blocks(
        &self,
        coverage: &Coverage,
        heights: Heights,
    ) -> Result<Vec<Arc<IndexedBlock>>, IndexError> {
        let headers = self.headers(heights).await?;
        let local = stream::iter(heights.iter().zip(headers.clone()))
            .map(|(height, header)| self.local(coverage, height, header));
        let mut blocks: Vec<_> = local.buffered(BLOCKS_AT_ONCE).collect().await;
        let place = |height: Height| (height.0 - heights.first().0) as usize;
        let lacking: Vec<_> = heights.iter().filter(|&height| blocks[place(height)].is_err()).collect();
        let lacking = lacking.first().zip(lacking.last()).and_then(|(&first, &last)| Heights::new(first, last));
        if let Some((lacking, archive)) = lacking.zip(self.archive.as_ref())
            && let Ok(records) = archive.records(RecordKind::Block, lacking).await
        {
            let mut records = pin!(records);
            while let Some(record) = records.try_next().await? {
                let (height, header) = (record.height, headers[place(record.height)]);
                if record.hash != self.context.chain.link(&header).hash {
                    return Err(IndexError::OtherBranch(height));
                }
                blocks[place(height)] = Ok(self.indexed(coverage, height, header, record.bytes).await?);
                self.context.telemetry.count(Counter::IndexedFromArchive, 1);
            }
        }
        let all = heights.iter().zip(headers).zip(blocks);
        let fetches: Vec<_> = all.map(|(at, block)| self.or_from_peers(coverage, at, block)).collect();
        stream::iter(fetches).buffered(FROM_PEERS_AT_ONCE).try_collect().await
    }

    async fn or_from_peers(
        &self,
        coverage: &Coverage,
        (height, header): (Height, Header),
        block: Result<Arc<IndexedBlock>, IndexError>,
    ) -> Result<Arc<IndexedBlock>, IndexError> {
        if !matches!(block, Err(IndexError::NotInNode(_))) || !self.node_client.state().has_peers {
            return block;
        }
        let raw = self.context.chain.block_from_peers(self.context.chain.link(&header).hash).await;
        let block = self.indexed(coverage, height, header, raw.map_err(IndexError::NotFromPeers)?).await?;
        self.context.telemetry.count(Counter::IndexedFromPeers, 1);
        Ok(block)
    }

    /// One block, without the group's help.
    pub(super) async fn local(
        &self,
        coverage: &Coverage,
        height: Height,
        header: Header,
    ) -> Result<Arc<IndexedBlock>, IndexError> {
        let hash = self.context.chain.link(&header).hash;
        if let Some(block) = coverage.recent.get(&height).filter(|block| block.link.hash == hash) {
            return Ok(block.clone());
        }
        let harvested = self.context.index.harvest.lock().get(height, hash);
        if let Some(block) = harvested {
            self.context.telemetry.count(Counter::IndexedWhileSealing, 1);
            return Ok(block);
        }
        let raw = self.node_client.ask(self.context.chain.record(RecordKind::Block, hash)).await?;
        let block = self.indexed(coverage, height, header, raw.ok_or(IndexError::NotInNode(height))?).await?;
        self.context.telemetry.count(Counter::IndexedFromNode, 1);
        Ok(block)
    }

    async fn indexed(
        &self,
        coverage: &Coverage,
        height: Height,
        header: Header,
        raw: Bytes,
    ) -> Result<Arc<IndexedBlock>, IndexError> {
        let (chain, chain_name) = (self.context.chain.clone(), coverage.chain.clone());
        self.context
            .with_index(move |index| {
                let keys = chain.block_keys(&chain_name, height, &header, &raw).map_err(IndexError::BadBlock)?;
                Ok(Arc::new(IndexedBlock::new(height, chain.link(&header), keys, &index.kinds)))
            })
            .await
    }
}
