//! Keeping track of the node: whether it answers, what it holds, and whether that is the archive's chain.

mod flaws;
mod fork;
mod low_blocks;
mod stall;

use std::sync::Arc;
use std::time::Duration;

use tfr::{BlockHash, Height, Heights};

pub(crate) use flaws::Flaws;
pub(crate) use fork::Fork;
pub(crate) use low_blocks::LowBlocks;
pub(crate) use stall::Stall;

use crate::base::Base;
use crate::session::Session;
use crate::status::Topic;
use crate::wire::NodeSpan;
use crate::{ChainError, NodeInfo};

/// How long a node may take to say where it is.
const PATIENCE: Duration = Duration::from_secs(60);

/// What the node last said.
#[derive(Clone, Debug, Default)]
pub(crate) struct NodeState {
    /// Kept while the node is down.
    pub(crate) last_info: Option<NodeInfo>,
    pub(crate) error: Option<ChainError>,
    pub(crate) low_blocks: LowBlocks,
    /// The lowest block that the node has been seen to hold. What it had pruned before, it did not prune on our word.
    pub(crate) lowest_seen: Option<Height>,
    pub(crate) snapshot_seen: Option<Height>,
}

impl Base {
    /// Asks the node, and remembers the answer.
    pub(crate) async fn look_at_node(&self) -> Result<NodeInfo, ChainError> {
        let answer = tokio::time::timeout(PATIENCE, self.chain.info()).await;
        self.stall.set(answer.is_err());
        let silent = || ChainError::Unavailable(format!("the node did not answer within {} s", PATIENCE.as_secs()));
        let answer = answer.unwrap_or_else(|_| Err(silent()));
        self.board.set_warning(Topic::Node, answer.as_ref().err().map(ToString::to_string));
        let mut state = self.node.lock();
        if answer.as_ref().ok() != state.last_info.as_ref().filter(|_| state.error.is_none()) {
            self.changed.raise();
        }
        state.error = answer.clone().err();
        state.last_info = answer.clone().ok().or(state.last_info.take());
        answer
    }

    /// The hash of the node's block at `height`, or `None` if its chain is shorter.
    pub(crate) async fn node_hash(&self, height: Height) -> Result<Option<BlockHash>, ChainError> {
        let headers = self.ask_node(self.chain.headers(Heights::single(height))).await?;
        Ok(headers.and_then(|headers| Some(self.chain.link(headers.first()?).hash)))
    }
}

impl Session {
    /// The node as last seen, if it is up and on the group's chain.
    pub(crate) fn node(&self) -> Option<NodeInfo> {
        let state = self.base.node.lock();
        state.last_info.clone().filter(|info| state.error.is_none() && info.chain == self.group().chain())
    }

    /// The blocks that it has, as peers are told.
    pub(crate) fn node_span(&self) -> Option<NodeSpan> {
        self.node().map(|node| NodeSpan { first_block: node.first_block, height: node.height })
    }
}

/// The worker. It has a task to itself, so a node that hangs holds up nothing else.
pub(crate) async fn inspect(session: Arc<Session>) {
    let mut changes = session.base.changed.listen();
    loop {
        let Some(node) = session.node() else {
            session.rest(&mut changes).await;
            continue;
        };
        // Pruning asks all this again before it acts, and says what fails.
        if let Err(error) = session.inspect_node(&node).await {
            tracing::debug!(%error, "the node could not be inspected");
        }
        tokio::time::sleep(session.timing().heartbeat).await;
    }
}

impl Session {
    async fn inspect_node(&self, node: &NodeInfo) -> Result<(), ChainError> {
        let low_blocks = self.look_for_low_blocks(node).await;
        self.offer_low_blocks().await;
        self.look_for_fork().await?;
        self.review_flaws(node).await?;
        low_blocks.map(drop)
    }
}
