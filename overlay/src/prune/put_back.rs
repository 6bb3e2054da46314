//! Blocks that this sidecar has put back into the node, and how long they are to stay there.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::Timestamp;
use serde::{Deserialize, Serialize};
use tfr::{Height, Heights};
use tokio::sync::Mutex;

use crate::context::Context;
use crate::node::NodeClient;
use crate::store::Name;

/// Beyond this many, pins are merged, which can only keep blocks for longer.
const MAX_PINS: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct PutBack {
    pins: Vec<(Heights, Timestamp)>,
    /// Spans all that was put back below the node's first block. The node writes such blocks beside its newest, so
    /// they are gone only once it has pruned past the height that it had then, which is kept too.
    range: Option<(Heights, Height)>,
}

fn cover(one: Heights, other: Heights) -> Heights {
    Heights::new(one.first().min(other.first()), one.last().max(other.last())).unwrap_or(one)
}

impl PutBack {
    pub(super) fn lowest_pinned(&self, now: Timestamp) -> Option<Height> {
        self.pins.iter().filter(|(_, until)| now < *until).map(|(heights, _)| heights.first()).min()
    }

    /// The lowest block that the node may have.
    pub(super) fn lowest_held(&self, first_block: Height) -> Height {
        self.range(first_block).map_or(first_block, |range| range.first().min(first_block))
    }

    pub(super) fn range(&self, first_block: Height) -> Option<Heights> {
        self.range.filter(|(_, node_height)| first_block <= *node_height).map(|(heights, _)| heights)
    }
}

/// Keeps [`PutBack`] on disk. It needs no group.
pub(crate) struct Holds {
    context: Arc<Context>,
    node_client: Arc<NodeClient>,
    /// Held from judging to pruning.
    pub(super) put_back: Mutex<PutBack>,
}

impl Holds {
    pub(crate) fn new(context: &Arc<Context>, node_client: &Arc<NodeClient>) -> Arc<Self> {
        Arc::new(Self { context: context.clone(), node_client: node_client.clone(), put_back: Mutex::default() })
    }

    /// Reads what is stored, before any worker runs. It blocks.
    pub(crate) fn recall(&self) -> io::Result<()> {
        let stored = self.context.store.table.get(Name::PutBack)?.unwrap_or_default();
        *self.put_back.try_lock().map_err(io::Error::other)? = stored;
        Ok(())
    }

    pub(crate) async fn keep_in_node(&self, heights: Heights, keep_for: Duration) -> io::Result<()> {
        let node = self.node_client.look().await.map_err(io::Error::other)?;
        // Waits out a prune that is under way, which would not know of this pin.
        let mut kept = self.put_back.lock().await;
        let (mut put_back, now) = (kept.clone(), self.context.now().wall);
        put_back.pins.retain(|(pinned, until)| *pinned != heights && now < *until);
        put_back.pins.push((heights, now.plus(keep_for)));
        if put_back.pins.len() > MAX_PINS {
            let merged = put_back.pins.drain(..).reduce(|all, pin| (cover(all.0, pin.0), all.1.max(pin.1)));
            put_back.pins.extend(merged);
        }
        let pruned = node.first_block.previous().and_then(|last| Heights::new(Height(0), last)?.overlap(heights));
        let range = pruned.into_iter().chain(put_back.range(node.first_block)).reduce(cover);
        put_back.range = range.map(|range| (range, node.height));
        self.context.save(Name::PutBack, put_back.clone()).await?;
        *kept = put_back;
        self.context.changed.raise();
        Ok(())
    }
}
