//! Gathering the evidence that the gate asks for, and telling the node to prune.

mod explain;
mod gate;
mod low_disk;
mod put_back;
mod unarchived;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt as _;
use grouping::{Group, Segment, SegmentNo, Standing};
use parking_lot::Mutex;
use tfr::{Codec, Digest, Height, Heights, Record, RecordKind};

use crate::context::Context;
use crate::foundation::Foundation;
use crate::governance::Operations;
use crate::maintenance::{Scrubber, Stocktaker};
use crate::node::{LowBlocks, Node, NodeClient};
use crate::peers::{Margins, Peers};
use crate::ports::{ChainError, NodeInfo, USUAL_RECORD_LEN};
use crate::read::Reader;
use crate::runtime::{Backoff, Topic, WorkError};
use crate::seal::Supplier;
use crate::segments::DraftCache;
use crate::store::Name;
use crate::view::View;
use gate::{Facts, PruneBlocker, SegmentFacts};
use put_back::PutBack;
pub(crate) use put_back::{Holder, Holds};
pub(crate) use unarchived::Trimmer;

/// A pass proves at most this many segments, so that a long backlog is pruned in steps.
const SEGMENTS_A_PASS: usize = 256;

/// What has been shown of one segment.
struct Proven {
    matches_node: bool,
    is_read_back: bool,
}

/// What one pass leaves for the next.
#[derive(Default)]
struct Proofs {
    /// The codings whose fragments have been read back from disk.
    read_back: BTreeSet<Digest>,
    mismatches: BTreeMap<SegmentNo, (Backoff, WorkError)>,
    told: Option<Told>,
}

/// The last time that the node was told to prune.
struct Told {
    keep_from: Height,
    node_height: Height,
    /// A node whose first block is lower than it was then has been replaced, or has synced anew.
    first_block: Height,
    put_back: PutBack,
    uptime: Duration,
}

/// Why a pass pruned no further.
#[derive(Clone, Debug, thiserror::Error)]
enum Halt {
    #[error(transparent)]
    Gate(#[from] PruneBlocker),
    #[error(transparent)]
    Node(#[from] ChainError),
    #[error("the node does not prune: {0}")]
    Refused(ChainError),
    #[error("the node took so long to answer that the members must be called again")]
    Slow,
    #[error("the group changed while the node was being asked, so the members must be called again")]
    Overtaken,
}

/// Whether the log has since changed who must hold what, or whose receipts count.
fn is_overtaken(judged: &Group, now: &Group) -> bool {
    let basis = |group: &Group| {
        let counts = |&id: &_| group.has_access(id) && group.expulsion(id).is_none();
        let counted: Vec<_> = group.members().map(|(id, _)| id).filter(counts).collect();
        let (unmoved, retracted) = (group.unmoved().count(), group.catalog().retracted().count());
        (group.seated_at(), counted, group.policy().lose_domains, unmoved, retracted)
    };
    basis(judged) != basis(now)
}

/// Tells the node to prune what the gate allows.
pub(crate) struct Pruner {
    context: Arc<Context>,
    view: Arc<View>,
    node_client: Arc<NodeClient>,
    node: Arc<Node>,
    peers: Arc<Peers>,
    drafts: Arc<DraftCache>,
    reader: Arc<Reader>,
    supplier: Arc<Supplier>,
    scrubber: Arc<Scrubber>,
    stocktaker: Arc<Stocktaker>,
    operations: Arc<Operations>,
    holds: Arc<Holds>,
    /// Why pruning waits, unless only for the chain to grow.
    waits: Mutex<Option<String>>,
    was_paused: bool,
}

impl Pruner {
    pub(crate) fn open(
        foundation: &Foundation,
        reader: &Arc<Reader>,
        supplier: &Arc<Supplier>,
        scrubber: &Arc<Scrubber>,
        stocktaker: &Arc<Stocktaker>,
        operations: &Arc<Operations>,
        holds: &Arc<Holds>,
    ) -> io::Result<Arc<Self>> {
        let Foundation { context, view, node_client, node, peers, drafts, .. } = foundation;
        Ok(Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            node_client: node_client.clone(),
            node: node.clone(),
            peers: peers.clone(),
            drafts: drafts.clone(),
            reader: reader.clone(),
            supplier: supplier.clone(),
            scrubber: scrubber.clone(),
            stocktaker: stocktaker.clone(),
            operations: operations.clone(),
            holds: holds.clone(),
            waits: Mutex::default(),
            was_paused: context.store.table.get(Name::DownloadPaused)?.unwrap_or_default(),
        }))
    }

    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        let mut changes = self.context.changed.listen();
        let (mut proofs, mut is_paused) = (Proofs::default(), self.was_paused);
        loop {
            self.node.save_matches().await;
            if self.peers.is_initial_probe_done(&self.view.group()) {
                let halt = self.prune_what_is_safe(&mut proofs).await.map_or_else(|halt| halt, Halt::Gate);
                let refusal = if let Halt::Refused(error) = &halt {
                    Some(format!("The node does not prune: {error}"))
                } else {
                    None
                };
                self.context.telemetry.set_warning(Topic::Prune, refusal);
                let top = self.view.group().catalog().top(RecordKind::Block);
                let is_usual =
                    matches!(halt, Halt::Gate(PruneBlocker::NotSealed(height)) if top.is_some_and(|top| height > top));
                let is_left_to_node = matches!(halt, Halt::Gate(PruneBlocker::NodePrunesItself));
                let why = self.explain(&halt, &proofs);
                *self.waits.lock() = (!is_usual && !is_left_to_node).then(|| why.clone());
                let is_held_up = !is_left_to_node && (!is_usual || self.node.late_blocks(&self.view.group()).is_some());
                self.mind_node_disk(is_held_up.then_some((&halt, &why)), &mut is_paused).await;
            }
            self.view.rest(&mut changes).await;
        }
    }

    pub(crate) fn waits(&self) -> Option<String> {
        self.waits.lock().clone()
    }

    fn judge(
        &self,
        (node, low_blocks): (&NodeInfo, LowBlocks),
        mut margins: Margins,
        put_back: &PutBack,
        mut proven: impl FnMut(&Arc<Segment>) -> Proven,
    ) -> (Height, PruneBlocker) {
        let (group, settings, store) = (margins.group.clone(), &self.context.settings, &self.context.store);
        let range = put_back.range(node.first_block);
        let in_range = |range: Heights| {
            let from_first = group.catalog().from(RecordKind::Block, range.first());
            from_first.take_while(move |segment| segment.extent.heights.first() <= range.last())
        };
        let endangered = range.into_iter().flat_map(in_range).find(|segment| margins.of(segment).online < Some(1));
        let waived = settings.waive_spent_at.iter().filter_map(|&height| group.catalog().at(RecordKind::Block, height));
        let lowest_own = if low_blocks.start() < low_blocks.end() { low_blocks.start() } else { node.first_block };
        let facts = Facts {
            allowed: settings.prune,
            prune_mode: node.prune_mode,
            first_block: node.first_block,
            height: node.height,
            low_blocks,
            waive_below: settings.waive_below,
            waive_spent: settings.waive_spent,
            spent_waived_in: waived.map(|segment| segment.extent.heights).collect(),
            is_seated: self.view.standing(&group) == Standing::Present && self.operations.pending().leaving.is_none(),
            has_quorum: self.peers.has_quorum(&group),
            fork: self.node.fork().map(|fork| fork.height),
            lowest_pinned: put_back.lowest_pinned(self.context.now().wall),
            lowest_unindexed: self.context.index.lowest_wanted(lowest_own),
            endangered: endangered.map(|segment| segment.extent.heights),
        };
        facts.keep_from(|kind, height| {
            let segment = group.catalog().at(kind, height)?;
            let (heights, Proven { matches_node, is_read_back }) = (segment.extent.heights, proven(segment));
            let holds_own =
                group.assigned(self.view.me(), segment).is_subset(store.packs.claimed(segment.coding.manifest))
                    && !store.headers.lacks(&segment.extent);
            Some(SegmentFacts {
                heights,
                matches_node,
                own_fragments_on_disk: holds_own,
                is_read_back,
                margins: margins.of(segment),
            })
        })
    }

    /// Returns what the gate says of the next height up.
    async fn prune_what_is_safe(&self, proofs: &mut Proofs) -> Result<PruneBlocker, Halt> {
        let node = self.node.info().ok_or(PruneBlocker::NodeDown)?;
        let (put_back, low_blocks) = (self.holds.put_back.lock().await.clone(), self.node.low_blocks());
        self.prove_what_is_due((&node, low_blocks), &put_back, proofs).await;

        let proven = |it: &Arc<Segment>| Proven {
            matches_node: self.node.is_matched(it.id),
            is_read_back: proofs.read_back.contains(&it.coding.manifest),
        };
        let (keep_from, blocker) = self.judge((&node, low_blocks), self.peers.recent_margins(), &put_back, proven);
        // Core keeps its newest blocks and whole files, so the same height is worth naming again as it grows.
        let is_new = proofs.told.as_ref().is_none_or(|told| {
            let has_grown =
                told.node_height != node.height && self.context.uptime() > told.uptime + self.view.timing().heartbeat;
            told.keep_from != keep_from || told.put_back != put_back || has_grown || node.first_block < told.first_block
        });
        if keep_from <= put_back.lowest_held(node.first_block) || !is_new {
            return Ok(blocker);
        }

        // Everything is asked anew, since all of the above may be a heartbeat old.
        let put_back = self.holds.put_back.lock().await;
        let margins = self.peers.roll_call().await;
        let (group, called_at) = (margins.group.clone(), self.context.uptime());
        self.node_client.look().await?;
        let node = self.node.info().ok_or(PruneBlocker::NodeDown)?;
        self.node.look_for_fork().await?;
        let low_blocks = self.node.look_for_low_blocks(&node).await?;
        // After the node, which may have kept us waiting.
        self.stocktaker.take_stock().await;
        let (keep_from, blocker) = self.judge((&node, low_blocks), margins, &put_back, proven);
        let lowest = put_back.lowest_held(node.first_block);
        let Some(last) = keep_from.previous().filter(|&last| last >= lowest) else { return Ok(blocker) };
        // What was put back may have come from Bitcoin peers, and be in no segment.
        let is_only_put_back = last < node.first_block && low_blocks == LowBlocks::default();
        let is_unarchived = is_only_put_back && group.catalog().at(RecordKind::Block, last).is_none();
        if !is_unarchived && !self.is_archived_branch(&group, last).await? {
            return Ok(PruneBlocker::Fork(last));
        }
        if self.context.uptime() > called_at + self.view.timing().reply() {
            return Err(Halt::Slow);
        }
        if is_overtaken(&group, &self.view.group()) {
            return Err(Halt::Overtaken);
        }
        self.context.chain.prune(last).await.map_err(Halt::Refused)?;
        let (node_height, put_back, uptime) = (node.height, put_back.clone(), self.context.uptime());
        let told = proofs.told.insert(Told { keep_from, node_height, first_block: node.first_block, put_back, uptime });
        let node = self.node_client.look().await?;
        told.first_block = node.first_block;
        self.node.look_for_low_blocks(&node).await?;
        Ok(blocker)
    }

    /// Proofs are dear, so they are made only for segments that nothing else holds up.
    async fn prove_what_is_due(&self, node: (&NodeInfo, LowBlocks), put_back: &PutBack, proofs: &mut Proofs) {
        let mut unproven = Vec::new();
        let (hoped_for, _) = self.judge(node, self.peers.recent_margins(), put_back, |segment| {
            unproven.push(segment.clone());
            Proven { matches_node: true, is_read_back: true }
        });
        proofs.read_back =
            unproven.iter().map(|it| it.coding.manifest).filter(|it| proofs.read_back.contains(it)).collect();
        unproven.retain(|it| {
            it.extent.heights.first() < hoped_for
                && !(self.node.is_matched(it.id) && proofs.read_back.contains(&it.coding.manifest))
        });
        unproven.sort_by_key(|segment| segment.extent.heights.first());
        // A match is kept for good, and covers only what the node has. So it must not be about to get more.
        if unproven.iter().any(|it| !self.node.is_matched(it.id))
            && self.node.look_for_low_blocks(node.0).await.ok() != Some(node.1)
        {
            return;
        }
        for segment in unproven.iter().take(SEGMENTS_A_PASS) {
            if !self.prove(segment, node.0, proofs).await {
                break;
            }
        }
        if unproven.len() > SEGMENTS_A_PASS {
            self.context.changed.raise();
        }
    }

    /// A match is remembered, and the node may have changed branch since.
    async fn is_archived_branch(&self, group: &Group, height: Height) -> Result<bool, ChainError> {
        if height < self.context.settings.waive_below {
            return Ok(true);
        }
        let Some(segment) = group.catalog().at(RecordKind::Block, height) else { return Ok(false) };
        Ok(self.node_client.hash_at(segment.extent.heights.last()).await? == Some(segment.extent.last_hash))
    }

    /// Whether the segment equals the node's data, and our fragments of it are sound.
    async fn prove(&self, segment: &Arc<Segment>, node: &NodeInfo, proofs: &mut Proofs) -> bool {
        if !self.node.is_matched(segment.id) {
            let mut backoff = proofs.mismatches.get(&segment.no).map(|(backoff, _)| *backoff).unwrap_or_default();
            if backoff.is_waiting(self.context.uptime()) {
                return false;
            }
            if let Err(error) = self.compare_with_node(segment, node.first_block).await {
                backoff.fail(self.context.uptime(), self.view.timing());
                proofs.mismatches.insert(segment.no, (backoff, error));
                return false;
            }
            self.node.note_match(segment.id);
            proofs.mismatches.remove(&segment.no);
        }
        if !proofs.read_back.contains(&segment.coding.manifest) && self.scrubber.inspect(segment).await.damaged == 0 {
            proofs.read_back.insert(segment.coding.manifest);
        }
        proofs.read_back.contains(&segment.coding.manifest)
    }

    /// By the segment's ID if the node has all of it, and else record by record.
    async fn compare_with_node(&self, segment: &Arc<Segment>, first_block: Height) -> Result<(), WorkError> {
        let tfr::Extent { kind, heights, last_hash, .. } = segment.extent;
        let lowest_held = if heights.first() < self.node.low_blocks().end() { Height(0) } else { first_block };
        if lowest_held <= heights.first() {
            let _bench = self.drafts.occupy().await;
            // Only the ID matters, so blocks are spared their codec. Spent outputs need one if a record is long.
            let codec = if kind == RecordKind::Block { Codec::NONE } else { Codec::ZSTD };
            match self.supplier.own_version(segment, codec).await {
                Err(WorkError::NotInNode { .. }) => {}
                outcome => return outcome.map(drop),
            }
        }
        let Some(held) = Heights::new(heights.first().max(lowest_held), heights.last()) else { return Ok(()) };
        if self.node_client.hash_at(heights.last()).await? != Some(last_hash) {
            return Err(WorkError::Disagrees);
        }
        let mut records = pin!(self.reader.records(kind, held).await.map_err(|_| WorkError::OutOfReach)?);
        while let Some(archived) = records.try_next().await.map_err(|_| WorkError::OutOfReach)? {
            // By digest, so that a long record is not in memory twice.
            let (hash, len) = (archived.hash, archived.bytes.len());
            let digest = self.context.offload(move || Record::digest_of(&archived.bytes)).await;
            let _bench = if len > USUAL_RECORD_LEN { Some(self.drafts.occupy().await) } else { None };
            let Some(own) = self.node_client.ask(self.context.chain.record_within(kind, hash, len)).await? else {
                continue;
            };
            if self.context.offload(move || own.whole().map(|own| Record::digest_of(&own))).await != Some(digest) {
                return Err(WorkError::Disagrees);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use grouping::{Entry, Intent, Profile};

    use super::*;
    use crate::view::alone::Alone;

    #[tokio::test]
    async fn a_judgement_is_overtaken_by_a_change_of_seats_and_not_by_every_entry() {
        let Alone { context, view, .. } = &Alone::new();
        let after = |group: &Group, intent| {
            let (mut next, motions) = (group.clone(), vec![view.statement(group, intent)]);
            let entry = Entry { height: group.height().next(), parent: group.head(), time: group.time(), motions };
            next.apply(&entry).map(|()| next).unwrap()
        };
        let declare = |capacity| {
            let mut profile = Profile::clone(&context.settings.profile);
            profile.capacity += capacity;
            Intent::Declare(profile)
        };
        let judged = after(&view.group(), declare(1));
        assert!(!is_overtaken(&judged, &after(&judged, declare(2))));
        assert!(is_overtaken(&judged, &after(&judged, Intent::Retire)));
    }
}
