//! Gathering the evidence that the gate asks for, and telling the node to prune.

mod gate;
mod low_disk;
mod put_back;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use grouping::{Group, Segment, SegmentNo, Standing};
use parking_lot::Mutex;
use tfr::{Codec, Digest, Height, Heights, RecordKind, SegmentId};

pub(crate) use gate::Obstacle;
use gate::{Facts, SegmentFacts};
use put_back::PutBack;

use crate::NodeInfo;
use crate::base::Base;
use crate::peers::Margins;
use crate::session::Session;
use crate::store::Name;
use crate::timing::Backoff;

/// A pass proves at most this many segments, so that a long backlog is pruned in steps.
const SEGMENTS_A_PASS: usize = 256;

pub(crate) struct Pruning {
    /// The segments known to equal the node's data, and those of them that are not stored as such yet.
    matched: Mutex<(BTreeSet<SegmentId>, Vec<SegmentId>)>,
    /// Held from judging to pruning.
    put_back: tokio::sync::Mutex<PutBack>,
    obstacle: Mutex<Option<Obstacle>>,
    was_paused: bool,
}

impl Pruning {
    pub(crate) fn open(base: &Base) -> io::Result<Self> {
        let table = &base.store.table;
        Ok(Self {
            matched: Mutex::new((table.matched()?.into_iter().collect(), Vec::new())),
            put_back: table.get::<PutBack>(Name::PutBack)?.unwrap_or_default().into(),
            obstacle: Mutex::default(),
            was_paused: table.get(Name::DownloadPaused)?.unwrap_or_default(),
        })
    }

    pub(crate) fn obstacle(&self) -> Option<Obstacle> {
        *self.obstacle.lock()
    }

    pub(crate) fn note_match(&self, id: SegmentId) {
        let (matched, unsaved) = &mut *self.matched.lock();
        if matched.insert(id) {
            unsaved.push(id);
        }
    }

    fn is_matched(&self, id: SegmentId) -> bool {
        self.matched.lock().0.contains(&id)
    }
}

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
    mismatches: BTreeMap<SegmentNo, Backoff>,
    told: Option<Told>,
}

/// The last time that the node was told to prune.
struct Told {
    keep_from: Height,
    node_height: Height,
    put_back: PutBack,
    uptime: Duration,
}

/// The worker.
pub(crate) async fn prune(session: Arc<Session>) {
    let mut changes = session.base.changed.listen();
    let (mut proofs, mut is_paused) = (Proofs::default(), session.pruning.was_paused);
    loop {
        let unsaved = std::mem::take(&mut session.pruning.matched.lock().1);
        if !unsaved.is_empty() {
            // If this fails, they are compared again after a restart.
            session.base.with_store(move |store| store.table.add_matched(&unsaved)).await.ok();
        }
        if session.has_looked_around(&session.group()) {
            let obstacle = session.prune_what_is_safe(&mut proofs).await;
            let top = session.group().catalog().runs(RecordKind::Block).pop().map(Heights::last);
            let is_usual = matches!(obstacle, Obstacle::NotSealed(height) if top.is_some_and(|top| height > top));
            *session.pruning.obstacle.lock() = (!is_usual).then_some(obstacle);
            session
                .mind_node_disk(Some(obstacle).filter(|_| !is_usual || session.is_sealing_behind()), &mut is_paused)
                .await;
        }
        session.rest(&mut changes).await;
    }
}

impl Session {
    /// Whether the node is many segments ahead of the archive, as while both are starting out.
    fn is_sealing_behind(&self) -> bool {
        let group = self.group();
        let top = group.catalog().runs(RecordKind::Block).pop().map_or(0, |run| run.last().0);
        self.sealable_height().is_some_and(|height| height.0.saturating_sub(top) >= group.policy().segment_blocks)
    }

    fn judge(
        &self,
        node: &NodeInfo,
        mut margins: Margins,
        put_back: &PutBack,
        mut proven: impl FnMut(&Arc<Segment>) -> Proven,
    ) -> (Height, Obstacle) {
        let (group, settings, store) = (margins.group.clone(), &self.base.settings, &self.base.store);
        let hull = put_back.hull(node.first_block);
        let in_hull = |hull: Heights| {
            let from_first = group.catalog().from(RecordKind::Block, hull.first());
            from_first.take_while(move |segment| segment.extent.heights.first() <= hull.last())
        };
        let endangered = hull.into_iter().flat_map(in_hull).find(|segment| margins.of(segment).online < Some(1));
        let facts = Facts {
            allowed: settings.prune,
            prune_mode: node.prune_mode,
            first_block: node.first_block,
            height: node.height,
            waive_below: settings.waive_below,
            waive_spent: settings.waive_spent,
            is_seated: self.standing(&group) == Standing::Present && self.wishes().leaving.is_none(),
            has_quorum: self.has_quorum(&group),
            fork: self.fork().map(|fork| fork.height),
            lowest_pinned: put_back.lowest_pinned(self.base.now().wall),
            endangered: endangered.map(|segment| segment.extent.heights),
        };
        facts.keep_from(|kind, height| {
            let segment = group.catalog().at(kind, height)?;
            let (heights, Proven { matches_node, is_read_back }) = (segment.extent.heights, proven(segment));
            let holds_own = group.assigned(self.me(), segment).is_subset(store.packs.held(segment.coding.manifest))
                && (kind != RecordKind::Block || store.headers.has(&segment.extent));
            Some(SegmentFacts {
                heights,
                matches_node,
                own_fragments_on_disk: holds_own,
                is_read_back,
                margins: margins.of(segment),
            })
        })
    }

    async fn prune_what_is_safe(&self, proofs: &mut Proofs) -> Obstacle {
        let Some(node) = self.node() else { return Obstacle::NodeDown };
        // Proofs are dear, so they are made only for segments that nothing else holds up.
        let (put_back, mut unproven) = (self.pruning.put_back.lock().await.clone(), Vec::new());
        let (hoped_for, _) = self.judge(&node, self.recent_margins(), &put_back, |segment| {
            unproven.push(segment.clone());
            Proven { matches_node: true, is_read_back: true }
        });
        proofs.read_back =
            unproven.iter().map(|it| it.coding.manifest).filter(|it| proofs.read_back.contains(it)).collect();
        unproven.retain(|it| {
            it.extent.heights.first() < hoped_for
                && !(self.pruning.is_matched(it.id) && proofs.read_back.contains(&it.coding.manifest))
        });
        unproven.sort_by_key(|segment| segment.extent.heights.first());
        let has_more = unproven.len() > SEGMENTS_A_PASS;
        for segment in unproven.iter().take(SEGMENTS_A_PASS) {
            if !self.prove(segment, &node, proofs).await {
                break;
            }
        }
        if has_more {
            self.base.changed.raise();
        }

        let proven = |it: &Arc<Segment>| Proven {
            matches_node: self.pruning.is_matched(it.id),
            is_read_back: proofs.read_back.contains(&it.coding.manifest),
        };
        let (keep_from, obstacle) = self.judge(&node, self.recent_margins(), &put_back, proven);
        // Core keeps its newest blocks and whole files, so the same height is worth naming again as it grows.
        let is_new = proofs.told.as_ref().is_none_or(|told| {
            let has_grown =
                told.node_height != node.height && self.base.uptime() > told.uptime + self.timing().heartbeat;
            told.keep_from != keep_from || told.put_back != put_back || has_grown
        });
        if keep_from <= put_back.lowest_held(node.first_block) || !is_new {
            return obstacle;
        }

        let put_back = self.pruning.put_back.lock().await;
        let margins = self.roll_call().await;
        let group = margins.group.clone();
        let (Ok(_), Ok(_), Some(node)) = (self.base.look_at_node().await, self.look_for_fork().await, self.node())
        else {
            return Obstacle::NodeDown;
        };
        let (keep_from, obstacle) = self.judge(&node, margins, &put_back, proven);
        let lowest = put_back.lowest_held(node.first_block);
        let Some(last) = keep_from.previous().filter(|&last| last >= lowest) else { return obstacle };
        if !self.is_archived_branch(&group, last).await {
            return Obstacle::Fork(last);
        }
        let outcome = self.base.chain.prune(last).await;
        self.base
            .board
            .set_warning("prune", outcome.as_ref().err().map(|error| format!("The node does not prune: {error}")));
        if outcome.is_ok() {
            let (node_height, put_back, uptime) = (node.height, put_back.clone(), self.base.uptime());
            proofs.told = Some(Told { keep_from, node_height, put_back, uptime });
            self.base.look_at_node().await.ok();
        }
        obstacle
    }

    /// A match is remembered, and the node may have changed branch since.
    async fn is_archived_branch(&self, group: &Group, height: Height) -> bool {
        let Some(segment) = group.catalog().at(RecordKind::Block, height) else {
            return height < self.base.settings.waive_below;
        };
        height < self.base.settings.waive_below
            || self.base.node_hash(segment.extent.heights.last()).await == Ok(Some(segment.extent.last_hash))
    }

    /// Whether the segment equals the node's data, and our fragments of it are sound.
    async fn prove(&self, segment: &Arc<Segment>, node: &NodeInfo, proofs: &mut Proofs) -> bool {
        if !self.pruning.is_matched(segment.id) {
            if proofs.mismatches.get(&segment.no).is_some_and(|backoff| backoff.is_waiting(self.base.uptime())) {
                return false;
            }
            let is_equal = match node.first_block <= segment.extent.heights.first() {
                true => {
                    let _bench = self.workbench.occupy().await;
                    self.own_version(segment, Codec::NONE).await.is_some()
                }
                false => false,
            };
            if !is_equal && !self.equals_what_node_holds(segment, node.first_block).await {
                proofs.mismatches.entry(segment.no).or_default().fail(self.base.uptime(), self.timing());
                return false;
            }
            self.pruning.note_match(segment.id);
            proofs.mismatches.remove(&segment.no);
        }
        if !proofs.read_back.contains(&segment.coding.manifest) && self.inspect(segment).await.damaged == 0 {
            proofs.read_back.insert(segment.coding.manifest);
        }
        proofs.read_back.contains(&segment.coding.manifest)
    }

    /// For a node that has only part of a segment, and so cannot work out its ID: compares record by record.
    async fn equals_what_node_holds(&self, segment: &Arc<Segment>, first_block: Height) -> bool {
        let tfr::Extent { kind, heights, last_hash, .. } = segment.extent;
        let Some(held) = Heights::new(heights.first().max(first_block), heights.last()) else { return true };
        if self.base.node_hash(heights.last()).await != Ok(Some(last_hash)) {
            return false;
        }
        let Ok(batches) = self.batches(kind, held).await else { return false };
        for (segment, run) in batches {
            let Ok(records) = self.records_in(&segment, run).await else { return false };
            for archived in records {
                if !self
                    .base
                    .chain
                    .record(kind, archived.hash)
                    .await
                    .is_ok_and(|own| own.is_none_or(|own| own == archived.bytes))
                {
                    return false;
                }
            }
        }
        true
    }
}
