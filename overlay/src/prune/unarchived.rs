//! Rule 1 without an archive: the sidecar prunes only what it has put back, or down to a size that the operator has set.

use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use grouping::Standing;
use tfr::{Height, Heights};
use tokio::time::sleep;

use super::Holds;
use crate::context::Context;
use crate::node::{LowBlockSearch, LowBlocks, NodeClient};
use crate::peers::Peers;
use crate::ports::{ChainError, NodeInfo, PruneMode};
use crate::runtime::{Topic, idle};
use crate::store::Name;
use crate::view::View;

const PAUSE: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(30);
/// The node deletes whole files, so a smaller step would seldom free anything.
const LEAST_STEP: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Facts {
    first_block: Height,
    height: Height,
    disk_bytes: u64,
    has_put_back: bool,
    lowest_pinned: Option<Height>,
    lowest_unindexed: Option<Height>,
}

impl Facts {
    /// The height to keep from, so that only what was put back goes. Any pruning would delete `low_blocks` too.
    fn without_put_back(self, low_blocks: LowBlocks) -> Option<Height> {
        let keep_from = self.lowest_pinned.map_or(self.first_block, |pinned| pinned.min(self.first_block));
        (self.has_put_back && low_blocks == LowBlocks::default()).then_some(keep_from)
    }

    /// The next height to keep from, on the way down to `size`. The node was last told `tried`.
    ///
    /// Only the average size of a block is known, so it goes half the way. Where that has freed nothing, it goes twice as
    /// far. The blocks below a snapshot count towards the size, and cannot go until they have all come.
    fn towards(self, size: u64, low_blocks: LowBlocks, tried: Height) -> Option<Height> {
        let excess = self.disk_bytes.checked_sub(size).filter(|&excess| excess > 0 && low_blocks.backfill.is_none())?;
        let above = Heights::new(self.first_block, self.height)?;
        let (lowest, held) = match low_blocks.held {
            Some(low) => (low.first(), low.count() + above.count()),
            None => (self.first_block, above.count()),
        };
        let half_way = (u128::from(held) * u128::from(excess) / u128::from(self.disk_bytes) / 2) as u32;
        let step = half_way.max(LEAST_STEP).max(tried.0.saturating_sub(lowest.0).saturating_mul(2));
        let limits = [self.lowest_pinned, self.lowest_unindexed, Some(self.height)].into_iter().flatten();
        let keep_from = limits.fold(Height(lowest.0.saturating_add(step)), Height::min);
        (keep_from > tried.max(lowest)).then_some(keep_from)
    }
}

/// Prunes while there is no group, or the group has sealed nothing.
pub(crate) struct Trimmer {
    context: Arc<Context>,
    node_client: Arc<NodeClient>,
    holds: Arc<Holds>,
    view: Option<Arc<View>>,
    peers: Option<Arc<Peers>>,
}

impl Trimmer {
    pub(crate) fn new(
        context: &Arc<Context>,
        node_client: &Arc<NodeClient>,
        holds: &Arc<Holds>,
        group: Option<(Arc<View>, Arc<Peers>)>,
    ) -> Arc<Self> {
        let (view, peers) = group.unzip();
        Arc::new(Self { context: context.clone(), node_client: node_client.clone(), holds: holds.clone(), view, peers })
    }

    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        let (mut changes, mut done) = (self.context.changed.listen(), None);
        loop {
            let Some(node) = self.node_to_trim() else {
                self.context.telemetry.set_warning(Topic::NodeGrowth, self.wait_for_group());
                idle(sleep(if self.has_archive() { LONGEST_REST } else { 4 * PAUSE })).await;
                continue;
            };
            let failure = self.trim(&node, &mut done).await.err();
            let warning =
                failure.map(|error| format!("The node does not prune: {error}")).or_else(|| self.growth(&node));
            self.context.telemetry.set_warning(Topic::NodeGrowth, warning);
            idle(sleep(PAUSE)).await;
            idle(changes.raised_or(LONGEST_REST)).await;
        }
    }

    /// A sidecar that has lost its log will have its archive again.
    fn has_archive(&self) -> bool {
        let Some(view) = &self.view else {
            return self.context.store.has_lost_its_table() || self.context.store.packs.stored_bytes() > 0;
        };
        let group = view.group();
        view.standing(&group) != Standing::Left && group.catalog().iter().next().is_some()
    }

    /// The group may have begun to seal while this member was down or cut off.
    fn may_have_missed_a_seal(&self) -> bool {
        self.view.as_ref().zip(self.peers.as_ref()).is_some_and(|(view, peers)| {
            let group = view.group();
            view.standing(&group).has_access()
                && (!peers.is_initial_probe_done(&group) || !peers.is_log_current(&group))
        })
    }

    fn wait_for_group(&self) -> Option<String> {
        let (view, peers) = self.view.as_ref().zip(self.peers.as_ref())?;
        let is_cut_off = peers.is_initial_probe_done(&view.group()) && !peers.has_quorum(&view.group());
        let waits = self.context.settings.prune_to.is_some() && !self.has_archive() && self.may_have_missed_a_seal();
        (waits && is_cut_off).then(|| {
            "`--prune-to` waits, and the node grows: too few members are online to tell whether the group has begun to \
             archive."
                .to_owned()
        })
    }

    fn node_to_trim(&self) -> Option<NodeInfo> {
        let state = self.node_client.state();
        let node = state.last_info.filter(|_| state.error.is_none())?;
        let is_ours = self.view.as_ref().is_none_or(|view| view.group().chain() == node.chain);
        let is_unarchived = !self.may_have_missed_a_seal() && !self.has_archive();
        (self.context.settings.prune && node.prune_mode == PruneMode::Manual && is_ours && is_unarchived)
            .then_some(node)
    }

    /// `done` is how things stood after the last round.
    async fn trim(&self, last_seen: &NodeInfo, done: &mut Option<Facts>) -> Result<(), ChainError> {
        let (put_back, size) = (self.holds.put_back.lock().await, self.context.settings.prune_to);
        let facts = |node: &NodeInfo| Facts {
            first_block: node.first_block,
            height: node.height,
            disk_bytes: node.disk_bytes,
            has_put_back: put_back.range(node.first_block).is_some(),
            lowest_pinned: put_back.lowest_pinned(self.context.now().wall),
            lowest_unindexed: self.context.index.lowest_wanted(node.first_block),
        };
        if (size.is_none() && !facts(last_seen).has_put_back) || *done == Some(facts(last_seen)) {
            return Ok(());
        }
        let Some(mut node) = self.look().await? else { return Ok(()) };
        if facts(&node).has_put_back
            && let Some(last) = facts(&node).without_put_back(self.low_blocks(&node).await?).and_then(Height::previous)
        {
            let Some(pruned) = self.prune(last).await? else { return Ok(()) };
            node = pruned;
        }
        let mut tried = Height(0);
        while let Some(size) = size.filter(|&size| node.disk_bytes > size)
            && let Some(keep_from) = facts(&node).towards(size, self.low_blocks(&node).await?, tried)
        {
            let Some(pruned) = self.prune(Height(keep_from.0 - 1)).await? else { return Ok(()) };
            (node, tried) = (pruned, keep_from);
        }
        *done = Some(facts(&node));
        Ok(())
    }

    async fn low_blocks(&self, node: &NodeInfo) -> Result<LowBlocks, ChainError> {
        let seen = self.context.with_store(|store| store.table.get(Name::Snapshot)).await;
        let seen = seen.map_err(|error| ChainError::Failed(format!("its snapshot cannot be recalled: {error}")))?;
        LowBlockSearch { context: &self.context, node_client: &self.node_client }.find(node, seen).await
    }

    /// `None` if it is no longer for this worker to prune.
    async fn look(&self) -> Result<Option<NodeInfo>, ChainError> {
        self.node_client.look().await.map(|_| self.node_to_trim())
    }

    async fn prune(&self, last: Height) -> Result<Option<NodeInfo>, ChainError> {
        self.context.chain.prune(last).await?;
        self.look().await
    }

    /// An archival node grows as it always has, and its operator is told only once the disk is low.
    fn growth(&self, node: &NodeInfo) -> Option<String> {
        let (settings, free) = (&self.context.settings, self.context.host.node_free_bytes());
        let is_news = node.first_block > Height(0) || node.syncing || free.is_some_and(|free| free < settings.low_disk);
        let is_waiting = self
            .view
            .as_ref()
            .is_none_or(|view| !view.group().is_archiving() || view.standing(&view.group()) == Standing::Left);
        let size = |bytes| ByteSize(bytes).display().si();
        (settings.prune_to.is_none() && is_news && is_waiting).then(|| {
            format!(
                "Nothing prunes the node until a group archives its blocks. They take {} and grow{}. `--prune-to SIZE` \
                 keeps them to a size until then, and gives up the spent outputs of what it prunes.",
                size(node.disk_bytes),
                free.map(|free| format!(", with {} free", size(free))).unwrap_or_default()
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ports::Backfill;

    const NODE: Facts = Facts {
        first_block: Height(1000),
        height: Height(2000),
        disk_bytes: 1000,
        has_put_back: false,
        lowest_pinned: None,
        lowest_unindexed: None,
    };

    #[test]
    fn only_what_was_put_back_goes_and_never_with_low_blocks_or_before_its_time() {
        let (lent, none) = (Facts { has_put_back: true, ..NODE }, LowBlocks::default());
        assert_eq!(NODE.without_put_back(none), None);
        assert_eq!(lent.without_put_back(none), Some(Height(1000)));
        assert_eq!(Facts { lowest_pinned: Some(Height(300)), ..lent }.without_put_back(none), Some(Height(300)));
        assert_eq!(Facts { lowest_pinned: Some(Height(1500)), ..lent }.without_put_back(none), Some(Height(1000)));
        assert_eq!(lent.without_put_back(LowBlocks { held: Heights::new(Height(0), Height(5)), ..none }), None);
        assert_eq!(
            lent.without_put_back(LowBlocks { backfill: Some(Backfill::new(Height(0), Height(9))), ..none }),
            None
        );
    }

    #[test]
    fn a_size_is_approached_in_steps_that_spare_what_is_pinned_or_not_indexed() {
        let (start, none) = (Height(0), LowBlocks::default());
        assert_eq!(NODE.towards(1000, none, start), None);
        assert_eq!(NODE.towards(999, none, start), Some(Height(1010)));
        assert_eq!(NODE.towards(600, none, start), Some(Height(1200)));
        assert_eq!(NODE.towards(600, none, Height(1200)), Some(Height(1400)));
        assert_eq!(NODE.towards(600, none, Height(1800)), Some(Height(2000)));
        assert_eq!(NODE.towards(600, none, Height(2000)), None);
        assert_eq!(Facts { lowest_pinned: Some(Height(50)), ..NODE }.towards(600, none, start), None);
        assert_eq!(
            Facts { lowest_unindexed: Some(Height(1100)), ..NODE }.towards(600, none, start),
            Some(Height(1100))
        );
    }

    #[test]
    fn a_size_waits_for_a_snapshots_blocks_and_then_takes_the_lowest_first() {
        let low_blocks = LowBlocks { held: Heights::new(Height(0), Height(998)), backfill: None };
        assert_eq!(NODE.towards(600, low_blocks, Height(0)), Some(Height(400)));
        let backfill = Some(Backfill::new(Height(998), Height(999)));
        assert_eq!(NODE.towards(600, LowBlocks { backfill, ..low_blocks }, Height(0)), None);
    }
}
