//! Filling this member's share, from the cheapest source and the weakest segment first.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use grouping::{Group, LogHeight, Segment, SegmentNo};
use parking_lot::Mutex;
use tfr::{Code, FragmentSet, Height, RecordKind};

use super::loops::{Outcome, Repair};
use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::{Node, NodeClient, can_supply};
use crate::peers::Peers;
use crate::read::{Fetcher, Reader, Source};
use crate::runtime::{BackgroundJob, Counter, Topic, Watched, WorkError};
use crate::seal::{Attester, Supplier};
use crate::segments::{DraftCache, Segments};
use crate::store::Stage;
use crate::view::View;
use crate::wire::Job;

/// A segment of which this member lacks fragments or headers.
pub(crate) struct Shortfall {
    segment: Arc<Segment>,
    /// By the members online.
    margin: Option<u16>,
    /// Nobody can rebuild it. Without a quorum in sight, a segment that looks lost may only be out of our reach.
    is_lost: bool,
    /// This member has no room to adopt, and takes only its own seat's fragments.
    declines: bool,
}

/// Fills this member's share of the chain.
pub(crate) struct Repairer {
    context: Arc<Context>,
    view: Arc<View>,
    node_client: Arc<NodeClient>,
    node: Arc<Node>,
    peers: Arc<Peers>,
    drafts: Arc<DraftCache>,
    segments: Arc<Segments>,
    fetcher: Arc<Fetcher>,
    reader: Arc<Reader>,
    supplier: Arc<Supplier>,
    attester: Arc<Attester>,
    /// The latest log height at which this member held its whole share.
    share_held_at: Mutex<Option<LogHeight>>,
    node_height: Mutex<Watched<Height>>,
    /// The fewest segments that it has lacked since it last lacked none, and the uptime then.
    lowest_deficit: Mutex<(usize, Duration)>,
    /// The segments of the present pass that are not whole yet.
    left: AtomicU64,
    /// Without a quorum, a segment that the plan wrote off may only have been out of sight.
    was_planned_with_quorum: AtomicBool,
    /// Held while a segment comes from Bitcoin peers.
    from_peers: tokio::sync::Mutex<()>,
}

impl Repairer {
    pub(crate) fn new(
        foundation: &Foundation,
        fetcher: &Arc<Fetcher>,
        reader: &Arc<Reader>,
        supplier: &Arc<Supplier>,
        attester: &Arc<Attester>,
    ) -> Arc<Self> {
        let Foundation { context, view, node_client, node, peers, drafts, segments, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            node_client: node_client.clone(),
            node: node.clone(),
            peers: peers.clone(),
            drafts: drafts.clone(),
            segments: segments.clone(),
            fetcher: fetcher.clone(),
            reader: reader.clone(),
            supplier: supplier.clone(),
            attester: attester.clone(),
            share_held_at: Mutex::default(),
            node_height: Mutex::default(),
            lowest_deficit: Mutex::default(),
            left: AtomicU64::new(0),
            was_planned_with_quorum: AtomicBool::new(false),
            from_peers: tokio::sync::Mutex::default(),
        })
    }

    /// Whether this member has held its whole share under the present seating.
    pub(crate) fn has_held_share(&self, group: &Group) -> bool {
        *self.share_held_at.lock() >= Some(group.seated_at())
    }

    /// A member that `declines` to adopt takes only its own seat's, or its disk could be full before the log knows.
    fn lacking(&self, group: &Group, segment: &Segment, declines: bool) -> FragmentSet {
        let own_seat = || {
            let shape = group.shape(segment.coding.layout)?;
            Some(shape.layout().fragments(shape.position(self.view.me())?, segment.coding.variant))
        };
        let due = if declines { own_seat().unwrap_or_default() } else { group.assigned(self.view.me(), segment) };
        due.difference(self.context.store.packs.held(segment.coding.manifest))
    }

    /// Whether a syncing node will bring these blocks in time. It is not waited for while it is stuck, nor while the
    /// deficit stands still, since the others count only a shrinking deficit as progress.
    fn is_on_its_way(&self, group: &Group, Shortfall { segment, margin, .. }: &Shortfall) -> bool {
        let Some(node) = self.node.info().filter(|node| node.syncing) else { return false };
        let (uptime, longest) = (self.context.uptime(), group.policy().grace / 4);
        let is_moving = self.node_height.lock().still_for(node.height, uptime) < longest;
        let is_gaining = uptime < self.lowest_deficit.lock().1 + longest;
        is_moving
            && is_gaining
            && node.height < segment.extent.heights.last()
            && *margin >= Some(1)
            && !segment.retracted
    }

    fn note_deficit(&self, deficit: usize) {
        let mut lowest = self.lowest_deficit.lock();
        if deficit < lowest.0 || lowest.0 == 0 {
            *lowest = (deficit, self.context.uptime());
        }
    }

    fn show_left(&self, left: u64) {
        self.left.store(left, Ordering::Relaxed);
        self.context.telemetry.set_left(BackgroundJob::Repairing, left);
    }

    /// Bitcoin peers are strangers, and are spared while the group may only be out of our sight.
    async fn repair(&self, group: &Arc<Group>, segment: &Segment, shortfall: &Shortfall) -> Result<(), WorkError> {
        let is_with_peers = segment.extent.kind == RecordKind::Block && !segment.retracted && self.node.has_peers();
        match self.repair_segment(group, segment, shortfall.declines).await {
            Err(WorkError::OutOfReach) if shortfall.is_lost && is_with_peers => {
                self.repair_from_peers(group, segment, self.lacking(group, segment, shortfall.declines)).await
            }
            outcome => outcome,
        }
    }

    async fn repair_from_peers(&self, group: &Group, segment: &Segment, lacking: FragmentSet) -> Result<(), WorkError> {
        let manifest = self.segments.manifest(&segment.coding).await.ok_or(WorkError::UnknownSegment)?;
        let code = group.shape(manifest.layout).ok_or(WorkError::UnknownSegment)?.layout().code();
        // Peers may take hours, and sealing needs the bench meanwhile.
        let _turn = self.from_peers.lock().await;
        let body = self.supplier.peers_version(segment, manifest.codec).await?;
        let _bench = self.drafts.occupy().await;
        self.context.telemetry.count(Counter::RepairFetched, segment.raw_bytes as usize);
        let encoded = self.segments.reproduce(body, &manifest, code).await.ok_or(WorkError::Disagrees)?;
        self.segments.store_encoded(encoded, code, Stage::Sealed, lacking).await
    }

    async fn repair_segment(&self, group: &Arc<Group>, segment: &Segment, declines: bool) -> Result<(), WorkError> {
        self.reader.keep_headers(segment.extent, None).await?;
        let lacking = self.lacking(group, segment, declines);
        if lacking.is_empty() {
            return Ok(());
        }
        self.segments.demand_room(lacking.len() as u64 * segment.coding.fragment_len).await?;
        let mut source = self.fetcher.source(segment, &segment.coding).await.ok_or(WorkError::UnknownSegment)?;
        let manifest = source.manifest.clone();
        let code = group.shape(manifest.layout).ok_or(WorkError::UnknownSegment)?.layout().code();
        if self.node.holds(&segment.extent) {
            let _bench = self.drafts.occupy().await;
            if let Ok(body) = self.supplier.own_version(segment, manifest.codec).await
                && let Some(encoded) = self.segments.reproduce(body, &manifest, code).await
            {
                return self.segments.store_encoded(encoded, code, Stage::Sealed, lacking).await;
            }
        }
        match self.copy(&mut source, code, lacking).await {
            Err(WorkError::OutOfReach) => {}
            outcome => return outcome,
        }
        if !segment.former.is_empty() {
            let _bench = self.drafts.occupy().await;
            if let Some(body) = self.supplier.sealed_version(segment, manifest.codec).await
                && let Some(encoded) = self.segments.reproduce(body, &manifest, code).await
            {
                return self.segments.store_encoded(encoded, code, Stage::Sealed, lacking).await;
            }
        }
        if self.peers.online_census(group).margin(segment).is_some() {
            return Err(WorkError::OutOfReach);
        }
        // Too few fragments of this coding are left, but somebody's node may still have the blocks.
        for (id, peer) in self.peers.online(group) {
            if peer.node.is_some_and(|node| can_supply(group, node, &segment.extent))
                && self.supplier.order(id, Job::Rebuild(segment.coding.manifest)).await.is_ok()
                && self.copy(&mut Source::draft(manifest.clone(), code.clone(), id), code, lacking).await.is_ok()
            {
                return Ok(());
            }
        }
        Err(WorkError::OutOfReach)
    }

    async fn copy(&self, source: &mut Source, code: &Code, fragments: FragmentSet) -> Result<(), WorkError> {
        let _turn = self.drafts.share_turn(fragments.len() as u64 * source.manifest.fragment_len()).await;
        self.fetcher.store_fetched(source, code, Stage::Sealed, fragments).await
    }
}

impl Repair for Repairer {
    type Task = Shortfall;
    type Key = SegmentNo;
    type Basis = ();

    async fn plan(&self, group: &Arc<Group>) -> Option<Vec<(SegmentNo, (), Shortfall)>> {
        if !group.is_present(self.view.me()) {
            self.show_left(0);
            return None;
        }
        let has_vacancy = group.shapes().any(|shape| shape.vacancies().next().is_some());
        let declines = has_vacancy && !self.segments.room(group).await.can_adopt();
        let (mut census, has_quorum, mut short) =
            (self.peers.online_census(group), self.peers.has_quorum(group), Vec::new());
        self.was_planned_with_quorum.store(has_quorum, Ordering::Relaxed);
        for segment in group.catalog().iter() {
            let is_whole =
                self.lacking(group, segment, declines).is_empty() && !self.context.store.headers.lacks(&segment.extent);
            if !is_whole && !census.is_write_off(segment) {
                let margin = census.best_margin(segment);
                short.push(Shortfall {
                    segment: segment.clone(),
                    margin,
                    is_lost: has_quorum && margin.is_none(),
                    declines,
                });
            }
        }
        // A syncing node prunes behind itself, so among equals the lowest come first.
        short.sort_by_key(|it| (it.margin, it.segment.extent.heights.first(), it.segment.no));
        self.show_left(short.len() as u64);
        self.note_deficit(short.len());
        Some(short.into_iter().map(|shortfall| (shortfall.segment.no, (), shortfall)).collect())
    }

    async fn carry_out(&self, shortfall: &Shortfall) -> Outcome {
        let group = self.view.group();
        if self.is_on_its_way(&group, shortfall) || self.attester.is_at_work_on(shortfall.segment.coding.manifest) {
            return Outcome::Postponed;
        }
        let segment = group.catalog().get(shortfall.segment.no).unwrap_or(&shortfall.segment);
        match self.node_client.impatiently(self.repair(&group, segment, shortfall)).await {
            Ok(()) => {
                self.show_left(self.left.load(Ordering::Relaxed).saturating_sub(1));
                Outcome::Done { rest: Duration::ZERO }
            }
            Err(error) => Outcome::Failed(error),
        }
    }

    fn review(&self, group: &Group, undone: &[Shortfall]) {
        let holds_share =
            self.was_planned_with_quorum.load(Ordering::Relaxed) && undone.iter().all(|shortfall| shortfall.is_lost);
        if holds_share && self.share_held_at.lock().replace(group.height()) < Some(group.seated_at()) {
            self.context.changed.raise();
        }
    }

    /// A full disk has a warning of its own.
    fn explain(&self, stuck: &[(SegmentNo, WorkError)]) {
        let first = stuck.iter().find(|(_, error)| !matches!(error, WorkError::NoRoom(_) | WorkError::Write(_)));
        let warning = first.and_then(|(no, error)| {
            let tfr::Extent { kind, heights, .. } = self.view.group().catalog().get(*no)?.extent;
            Some(format!("Repair waits for the {kind} of {heights}: {error}."))
        });
        self.context.telemetry.set_warning(Topic::Repair, warning);
    }
}
