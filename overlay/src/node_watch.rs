//! Keeping track of the node: whether it answers, where its chain is, and whether that is the archive's chain.

use std::sync::Arc;
use std::time::Duration;

use grouping::SegmentNo;
use tfr::{BlockHash, Height, Heights, RecordKind};

use crate::base::Base;
use crate::session::Session;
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
}

/// Where the node's chain leaves the archive's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fork {
    pub(crate) segment: SegmentNo,
    /// The first height at which they differ, or one below it.
    pub(crate) height: Height,
}

impl Base {
    /// Asks the node, and remembers the answer.
    pub(crate) async fn look_at_node(&self) -> Result<NodeInfo, ChainError> {
        let silent = || ChainError::Unavailable(format!("the node did not answer within {} s", PATIENCE.as_secs()));
        let answer = tokio::time::timeout(PATIENCE, self.chain.info()).await.unwrap_or_else(|_| Err(silent()));
        self.board.set_warning("node", answer.as_ref().err().map(ToString::to_string));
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
        let headers = self.chain.headers(Heights::single(height)).await?;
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

    /// Compares the node's chain with the archive, as far as both go, and remembers the result.
    pub(crate) async fn look_for_fork(&self) -> Result<Option<Fork>, ChainError> {
        let (group, Some(node)) = (self.group(), self.node()) else { return Ok(self.fork()) };
        let reached = group.catalog().from(RecordKind::Block, Height(0));
        let (mut fork, mut agreed_from) = (None, None);
        for segment in reached.rev().filter(|segment| segment.extent.heights.last() <= node.height) {
            let heights = segment.extent.heights;
            // Segments that touch are linked, so the one above vouches for this one. Nothing vouches across a gap.
            if agreed_from == Some(heights.last().next()) {
                agreed_from = Some(heights.first());
                continue;
            }
            match self.base.node_hash(heights.last()).await? {
                Some(hash) if hash == segment.extent.last_hash => agreed_from = Some(heights.first()),
                Some(_) => fork = Some(segment),
                None => {}
            }
        }
        let fork = match fork {
            Some(segment) => Some(Fork { segment: segment.no, height: self.first_difference(segment).await? }),
            None => None,
        };
        *self.fork.lock() = fork;
        Ok(fork)
    }

    /// The fork last found, unless its segment has been retracted since.
    pub(crate) fn fork(&self) -> Option<Fork> {
        let fork = *self.fork.lock();
        fork.filter(|fork| self.group().catalog().get(fork.segment).is_some_and(|segment| !segment.retracted))
    }

    async fn first_difference(&self, segment: &Arc<grouping::Segment>) -> Result<Height, ChainError> {
        let heights = segment.extent.heights;
        let nodes = self.base.chain.headers(heights).await?.unwrap_or_default();
        let archived = self.stored_headers(segment.extent).await.unwrap_or_default();
        let shared = nodes.iter().zip(archived.iter()).take_while(|(node, archived)| node == archived).count();
        Ok(Height(heights.first().0 + shared as u32))
    }
}
