//! Blocks that this sidecar has put back into the node, and how long they are to stay there.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, Timestamp};
use serde::{Deserialize, Serialize};
use tfr::{Height, Heights, RecordKind};
use tokio::sync::Mutex;

use crate::context::Context;
use crate::node::NodeClient;
use crate::ports::{NodeInfo, PruneMode};
use crate::store::Name;

/// Beyond this many, pins are merged, which can only keep blocks for longer.
const MAX_PINS: usize = 1024;
/// Twice what a node must keep. One that holds no more than this drops the older half within days anyway.
const SOON_GONE: u32 = 576;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct PutBack {
    pins: Vec<(Heights, Timestamp)>,
    /// Spans all that was put back below the node's first block. The node writes such blocks beside its newest, so
    /// they are gone only once it has pruned past the height that it had then, which is kept too.
    range: Option<(Heights, Height)>,
    /// The wallets' pins. They are a record of their own, since the layout of this one is released.
    #[serde(skip)]
    loans: Vec<(Heights, Timestamp)>,
}

/// Each replaces only its own pins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holder {
    Operator,
    Wallet,
}

fn cover(one: Heights, other: Heights) -> Heights {
    Heights::new(one.first().min(other.first()), one.last().max(other.last())).unwrap_or(one)
}

impl PutBack {
    pub(super) fn lowest_pinned(&self, now: Timestamp) -> Option<Height> {
        let pins = self.pins.iter().chain(&self.loans);
        pins.filter(|(_, until)| now < *until).map(|(heights, _)| heights.first()).min()
    }

    fn pin(&mut self, holder: Holder, heights: Heights, now: Timestamp, keep_for: Duration) {
        let pins = if holder == Holder::Wallet { &mut self.loans } else { &mut self.pins };
        pins.retain(|(pinned, until)| *pinned != heights && now < *until);
        pins.push((heights, now.plus(keep_for)));
        if pins.len() > MAX_PINS {
            let merged = pins.drain(..).reduce(|all, pin| (cover(all.0, pin.0), all.1.max(pin.1)));
            pins.extend(merged);
        }
    }

    /// The lowest block that the node may have.
    pub(super) fn lowest_held(&self, first_block: Height) -> Height {
        self.range(first_block).map_or(first_block, |range| range.first().min(first_block))
    }

    pub(super) fn range(&self, first_block: Height) -> Option<Heights> {
        self.range.filter(|(_, node_height)| first_block <= *node_height).map(|(heights, _)| heights)
    }
}

/// A node that prunes by itself makes room for put-back blocks by deleting its own oldest.
fn demand_nothing_pushed_out(node: &NodeInfo, archived_spent: &[Heights]) -> io::Result<()> {
    let held = node.height.0.checked_sub(SOON_GONE).and_then(|last| Heights::new(node.first_block, Height(last)));
    let Some(held) = held.filter(|_| node.prune_mode == PruneMode::Automatic) else { return Ok(()) };
    let archived: u64 = archived_spent.iter().filter_map(|run| run.overlap(held)).map(Heights::count).sum();
    match held.count() - archived {
        0 => Ok(()),
        unarchived => Err(io::Error::other(format!(
            "the node prunes by itself, and would make room by dropping {unarchived} of its own blocks whose spent \
             outputs the group has not archived yet; wait for that, or set prune=1"
        ))),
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
        let mut stored: PutBack = self.context.store.table.get(Name::PutBack)?.unwrap_or_default();
        stored.loans = self.context.store.table.get(Name::Loans)?.unwrap_or_default();
        *self.put_back.try_lock().map_err(io::Error::other)? = stored;
        Ok(())
    }

    pub(crate) async fn pin(
        &self,
        group: Option<&Group>,
        holder: Holder,
        heights: Heights,
        keep_for: Duration,
    ) -> io::Result<()> {
        let node = self.node_client.look().await.map_err(io::Error::other)?;
        // A former member's catalog stands still, so it would wait for ever.
        let group = group.filter(|group| group.has_access(self.context.me));
        if let Some(group) = group.filter(|_| !keep_for.is_zero() && heights.first() < node.first_block) {
            demand_nothing_pushed_out(&node, &group.catalog().runs(RecordKind::Spent))?;
        }
        // Waits out a prune that is under way, which would not know of this pin.
        let mut kept = self.put_back.lock().await;
        let (mut put_back, now) = (kept.clone(), self.context.now().wall);
        put_back.pin(holder, heights, now, keep_for);
        let pruned = node.first_block.previous().and_then(|last| Heights::new(Height(0), last)?.overlap(heights));
        let range = pruned.into_iter().chain(put_back.range(node.first_block)).reduce(cover);
        put_back.range = range.map(|range| (range, node.height));
        if holder == Holder::Wallet {
            self.context.save(Name::Loans, put_back.loans.clone()).await?;
        }
        self.context.save(Name::PutBack, put_back.clone()).await?;
        *kept = put_back;
        self.context.changed.raise();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rescan_of_the_same_blocks_does_not_release_what_the_operator_keeps() {
        let (mut put_back, heights, now) = (PutBack::default(), Heights::single(Height(7)), Timestamp(1));
        put_back.pin(Holder::Operator, heights, now, Duration::from_hours(1));
        put_back.pin(Holder::Wallet, heights, now, Duration::ZERO);
        assert_eq!(put_back.lowest_pinned(now), Some(Height(7)));
        put_back.pin(Holder::Wallet, heights, now, Duration::from_hours(1));
        put_back.pin(Holder::Operator, heights, now, Duration::ZERO);
        assert_eq!(put_back.lowest_pinned(now), Some(Height(7)));
        put_back.pin(Holder::Wallet, heights, now, Duration::ZERO);
        assert_eq!(put_back.lowest_pinned(now), None);
    }

    #[test]
    fn nothing_goes_back_into_a_node_that_would_drop_unarchived_spent_outputs_for_it() {
        let is_allowed = |prune_mode, first_block, archived: Option<(u32, u32)>| {
            let (chain, height, first_block) = (String::new(), Height(10_000), Height(first_block));
            let node = NodeInfo { chain, height, first_block, prune_mode, syncing: false, disk_bytes: 0 };
            let archived = archived.and_then(|(first, last)| Heights::new(Height(first), Height(last)));
            demand_nothing_pushed_out(&node, archived.as_slice()).is_ok()
        };
        assert!(!is_allowed(PruneMode::Automatic, 5000, None));
        assert!(!is_allowed(PruneMode::Automatic, 5000, Some((5001, 9800))));
        assert!(is_allowed(PruneMode::Automatic, 5000, Some((4000, 9800))));
        assert!(is_allowed(PruneMode::Automatic, 9600, None));
        assert!(is_allowed(PruneMode::Manual, 5000, None));
    }
}
