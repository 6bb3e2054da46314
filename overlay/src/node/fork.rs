//! Finding where the node's chain leaves the archive's.

use grouping::{Segment, SegmentNo};
use tfr::{Height, Heights, RecordKind};

use super::Node;
use crate::ports::ChainError;

/// Where the node's chain leaves the archive's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fork {
    pub(crate) segment: SegmentNo,
    /// The first height at which they differ, or one below it.
    pub(crate) height: Height,
}

impl Node {
    /// Compares the node's chain with the archive, as far as both go, and remembers the result.
    pub(crate) async fn look_for_fork(&self) -> Result<Option<Fork>, ChainError> {
        let (group, Some(node)) = (self.view.group(), self.info()) else { return Ok(self.fork()) };
        let reached = group.catalog().from(RecordKind::Block, Height(0));
        let (mut differing, mut agreed_from) = (None, None);
        for segment in reached.rev().filter(|segment| segment.extent.heights.first() <= node.height) {
            let heights = segment.extent.heights;
            // Segments that touch are linked, so the one above vouches for this one. Nothing vouches across a gap.
            if agreed_from == Some(heights.last().next()) {
                agreed_from = Some(heights.first());
                continue;
            }
            match self.agrees_at(segment, heights.last().min(node.height)).await? {
                Some(true) => agreed_from = Some(heights.first()),
                Some(false) => differing = Some(segment),
                None => {}
            }
        }
        let fork = match differing {
            Some(segment) => {
                Some(Fork { segment: segment.no, height: self.first_difference(segment, node.height).await? })
            }
            None => None,
        };
        if std::mem::replace(&mut *self.fork.lock(), fork) != fork {
            self.context.changed.raise();
        }
        Ok(fork)
    }

    /// The fork last found, unless its segment has been retracted since.
    pub(crate) fn fork(&self) -> Option<Fork> {
        let fork = *self.fork.lock();
        fork.filter(|fork| self.view.group().catalog().get(fork.segment).is_some_and(|segment| !segment.retracted))
    }

    /// `None` if the node's chain has got shorter, or this member lacks the archived header.
    async fn agrees_at(&self, segment: &Segment, height: Height) -> Result<Option<bool>, ChainError> {
        let heights = segment.extent.heights;
        let archived = if height == heights.last() {
            segment.extent.last_hash
        } else {
            let Some(headers) = self.stored_headers(segment.extent).await else { return Ok(None) };
            self.context.chain.link(&headers[(height.0 - heights.first().0) as usize]).hash
        };
        Ok(self.node_client.hash_at(height).await?.map(|nodes| nodes == archived))
    }

    async fn first_difference(&self, segment: &Segment, tip: Height) -> Result<Height, ChainError> {
        let heights = segment.extent.heights;
        let reached = Heights::new(heights.first(), heights.last().min(tip)).unwrap_or(heights);
        let nodes = self.node_client.ask(self.context.chain.headers(reached)).await?.unwrap_or_default();
        let archived = self.stored_headers(segment.extent).await.unwrap_or_default();
        let shared = nodes.iter().zip(archived.iter()).take_while(|(node, archived)| node == archived).count();
        Ok(Height(heights.first().0 + shared as u32))
    }
}
