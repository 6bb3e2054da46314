//! Keeping track of the node: whether it answers, what it holds, and whether that is the archive's chain.

mod blocks;
mod client;
mod flaws;
mod fork;
mod headers;
mod low_blocks;
mod low_search;
mod matches;
mod supply;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use tfr::{Extent, SegmentId};

use crate::context::Context;
use crate::ports::{ChainError, Header, NodeInfo};
use crate::runtime::idle;
use crate::view::View;
use crate::wire::NodeSpan;
use blocks::CheckedBlocks;
pub(crate) use client::NodeClient;
use flaws::Flaws;
use fork::Fork;
use headers::HEADER_RUNS_CACHED;
pub(crate) use headers::{Branch, span};
use low_blocks::History;
pub(crate) use low_blocks::LowBlocks;
pub(crate) use low_search::LowBlockSearch;
pub(crate) use supply::{can_supply, lowest_supplied};

/// What the node holds, and how that compares with the archive.
pub(crate) struct Node {
    context: Arc<Context>,
    view: Arc<View>,
    node_client: Arc<NodeClient>,
    fork: Mutex<Option<Fork>>,
    flaws: Flaws,
    checked_blocks: CheckedBlocks,
    history: Mutex<History>,
    /// The segments known to equal the node's data, and those of them that are not stored as such yet.
    matched: Mutex<(BTreeSet<SegmentId>, Vec<SegmentId>)>,
    headers: Mutex<LruCache<Extent, Arc<Vec<Header>>>>,
}

impl Node {
    pub(crate) fn open(
        context: &Arc<Context>,
        view: &Arc<View>,
        node_client: &Arc<NodeClient>,
    ) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            node_client: node_client.clone(),
            fork: Mutex::default(),
            flaws: Flaws::default(),
            checked_blocks: CheckedBlocks::default(),
            history: Mutex::new(History::load(context)?),
            matched: Mutex::new((context.store.table.matched()?.into_iter().collect(), Vec::new())),
            headers: Mutex::new(LruCache::new(HEADER_RUNS_CACHED)),
        }))
    }

    /// The worker. It has a task to itself, so a node that hangs holds up nothing else.
    pub(crate) async fn run(&self) {
        let mut changes = self.context.changed.listen();
        loop {
            let Some(node) = self.info() else {
                self.view.rest(&mut changes).await;
                continue;
            };
            // Pruning asks all this again before it acts, and says what fails.
            if let Err(error) = self.inspect_node(&node).await {
                tracing::debug!(%error, "the node could not be inspected");
            }
            idle(tokio::time::sleep(self.view.timing().heartbeat)).await;
        }
    }

    /// The node as last seen, if it is up and on the group's chain.
    pub(crate) fn info(&self) -> Option<NodeInfo> {
        let state = self.node_client.state();
        state.last_info.filter(|info| state.error.is_none() && info.chain == self.view.group().chain())
    }

    /// Whether Bitcoin peers can be expected to give what it has pruned.
    pub(crate) fn has_peers(&self) -> bool {
        self.info().is_some() && self.node_client.state().has_peers
    }

    /// The blocks that it has, as peers are told.
    pub(crate) fn span(&self) -> Option<NodeSpan> {
        self.info().map(|node| NodeSpan { first_block: node.first_block, height: node.height })
    }

    async fn inspect_node(&self, node: &NodeInfo) -> Result<(), ChainError> {
        let low_blocks = self.look_for_low_blocks(node).await;
        self.offer_low_blocks().await;
        self.look_for_fork().await?;
        self.review_flaws(node).await?;
        low_blocks.map(drop)
    }
}
