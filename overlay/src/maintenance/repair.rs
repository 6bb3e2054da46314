//! Filling this member's share, from the cheapest source and the weakest segment first.
//!
//! There is no queue to keep: what is missing follows from the log and the files, so it resumes after any crash.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use grouping::{Group, LogHeight, Segment, SegmentNo};
use parking_lot::Mutex;
use tfr::{FragmentSet, Height};

use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::{Node, NodeClient, can_supply};
use crate::peers::Peers;
use crate::read::{Fetcher, Reader, Source};
use crate::runtime::{BackgroundJob, Backoff, Topic, Watched, WorkError};
use crate::seal::Supplier;
use crate::segments::{DraftCache, Segments};
use crate::store::Stage;
use crate::view::View;
use crate::wire::{GroupRequest, Job, Reply};

/// What one pass leaves for the next.
#[derive(Default)]
struct Notes {
    setbacks: BTreeMap<SegmentNo, (Backoff, WorkError)>,
    node_height: Watched<Height>,
}

impl Notes {
    /// A full disk has a warning of its own.
    fn why_repair_waits(&self, group: &Group) -> Option<String> {
        let is_news = |error: &WorkError| !matches!(error, WorkError::NoRoom(_) | WorkError::Write(_));
        let (no, (_, error)) =
            self.setbacks.iter().find(|(_, (backoff, error))| backoff.is_persistent() && is_news(error))?;
        let tfr::Extent { kind, heights, .. } = group.catalog().get(*no)?.extent;
        Some(format!("Repair waits for the {kind} of {heights}: {error}."))
    }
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
    /// The latest log height at which this member held its whole share.
    share_held_at: Mutex<Option<LogHeight>>,
}

impl Repairer {
    pub(crate) fn new(
        foundation: &Foundation,
        fetcher: &Arc<Fetcher>,
        reader: &Arc<Reader>,
        supplier: &Arc<Supplier>,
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
            share_held_at: Mutex::default(),
        })
    }

    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        let mut changes = self.context.changed.listen();
        let mut notes = Notes::default();
        loop {
            let group = self.view.group();
            if group.is_present(self.view.me())
                && (group.catalog().is_empty() || self.peers.is_initial_probe_done(&group))
            {
                self.repair_all(&group, &mut notes).await;
            } else {
                self.context.telemetry.set_left(BackgroundJob::Repairing, 0);
                notes.setbacks.clear();
            }
            self.context.telemetry.set_warning(Topic::Repair, notes.why_repair_waits(&group));
            self.view.rest(&mut changes).await;
        }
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

    /// The height of a node that is syncing, and will bring the blocks above it. One that is stuck is not waited for.
    fn syncing_from(&self, group: &Group, height: &mut Watched<Height>) -> Option<Height> {
        let node = self.node.info().filter(|node| node.syncing)?;
        (height.still_for(node.height, self.context.uptime()) < group.policy().grace / 4).then_some(node.height)
    }

    async fn repair_all(&self, group: &Arc<Group>, Notes { setbacks, node_height }: &mut Notes) {
        let (timing, began) = (self.view.timing(), self.context.uptime());
        let has_vacancy = group.shapes().any(|shape| shape.vacancies().next().is_some());
        let declines = has_vacancy && !self.segments.room(group).await.can_adopt();
        let lacks_headers = |it: &Segment| self.context.store.headers.lacks(&it.extent);
        let short =
            group.catalog().iter().filter(|it| !self.lacking(group, it, declines).is_empty() || lacks_headers(it));
        let mut census = self.peers.online_census(group);
        let mut short: Vec<_> = short.map(|segment| (census.best_margin(segment), segment.clone())).collect();
        short.retain(|(_, segment)| !census.is_write_off(segment));
        // A syncing node prunes behind itself, so among equals the lowest come first.
        short.sort_by_key(|(margin, segment)| (*margin, segment.extent.heights.first(), segment.no));
        let short_numbers: BTreeSet<_> = short.iter().map(|(_, segment)| segment.no).collect();
        setbacks.retain(|no, _| short_numbers.contains(no));
        // Without a quorum in sight, a segment that looks lost may only be out of our reach.
        let (mut holds_share, mut left) = (self.peers.has_quorum(group), short.len() as u64);
        self.context.telemetry.set_left(BackgroundJob::Repairing, left);
        for (margin, segment) in short {
            let (now, uptime) = (self.view.group(), self.context.uptime());
            if now.seated_at() != group.seated_at() || uptime > began + timing.work() {
                return;
            }
            let is_on_its_way =
                self.syncing_from(group, node_height).is_some_and(|height| height < segment.extent.heights.last());
            let waits = (is_on_its_way && margin >= Some(1) && !segment.retracted)
                || setbacks.get(&segment.no).is_some_and(|(backoff, _)| backoff.is_waiting(uptime));
            let segment = now.catalog().get(segment.no).unwrap_or(&segment);
            if waits {
                holds_share &= margin.is_none();
                continue;
            }
            match self.node_client.impatiently(self.repair_segment(&now, segment, declines)).await {
                Ok(()) => {
                    setbacks.remove(&segment.no);
                    left -= 1;
                    self.context.telemetry.set_left(BackgroundJob::Repairing, left);
                }
                Err(error) => {
                    tracing::debug!(segment = segment.no.0, %error, "a repair failed");
                    holds_share &= margin.is_none();
                    let mut backoff = setbacks.get(&segment.no).map(|(backoff, _)| *backoff).unwrap_or_default();
                    backoff.fail(self.context.uptime(), timing);
                    setbacks.insert(segment.no, (backoff, error));
                }
            }
        }
        if holds_share && self.share_held_at.lock().replace(group.height()) < Some(group.seated_at()) {
            self.context.changed.raise();
        }
    }

    async fn repair_segment(&self, group: &Arc<Group>, segment: &Segment, declines: bool) -> Result<(), WorkError> {
        self.reader.keep_headers(segment.extent, None).await?;
        let _bench = self.drafts.occupy().await;
        let lacking = self.lacking(group, segment, declines);
        if lacking.is_empty() {
            return Ok(());
        }
        self.segments.demand_room(lacking.len() as u64 * segment.coding.fragment_len).await?;
        let mut source = self.fetcher.source(segment, &segment.coding).await.ok_or(WorkError::UnknownSegment)?;
        let manifest = source.manifest.clone();
        let code = group.shape(manifest.layout).ok_or(WorkError::UnknownSegment)?.layout().code();
        if let Ok(body) = self.supplier.own_version(segment, manifest.codec).await
            && let Some(encoded) = self.segments.reproduce(body, &manifest, code).await
        {
            return self.segments.store_encoded(encoded, code, Stage::Sealed, lacking).await;
        }
        match self.fetcher.store_fetched(&mut source, code, Stage::Sealed, lacking).await {
            Err(WorkError::OutOfReach) => {}
            outcome => return outcome,
        }
        if !segment.former.is_empty()
            && let Some(body) = self.fetcher.fetch_sealed_body(segment).await
            && let Some(encoded) = self.segments.reproduce(body, &manifest, code).await
        {
            return self.segments.store_encoded(encoded, code, Stage::Sealed, lacking).await;
        }
        // Too few fragments of this coding are left, but somebody's node may still have the blocks.
        let is_undecodable = self.peers.online_census(group).margin(segment).is_none();
        for (id, peer) in self.peers.online(group).into_iter().filter(|_| is_undecodable) {
            let has_them = peer.node.is_some_and(|node| can_supply(group, node, &segment.extent));
            let rebuild = GroupRequest::Draft(Job::Rebuild(segment.coding.manifest));
            if has_them && matches!(self.view.ask(id, rebuild, self.view.timing().work()).await, Ok(Reply::Drafted(..)))
            {
                let mut draft = Source::draft(manifest.clone(), code.clone(), id);
                if self.fetcher.store_fetched(&mut draft, code, Stage::Sealed, lacking).await.is_ok() {
                    return Ok(());
                }
            }
        }
        Err(WorkError::OutOfReach)
    }
}
