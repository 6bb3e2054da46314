//! The supplier's part: encoding a segment, and keeping it for others to fetch.

use std::sync::Arc;

use grouping::{Attestation, Diligence, Group, Segment};
use parking_lot::Mutex;
use tfr::{Body, Codec, Digest, Encoded, Manifest, RecordKind};

use super::background::Background;
use super::from_node::{Fallback, Tally};
use super::recode::Recoder;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::{Branch, Node, NodeClient};
use crate::peers::Peers;
use crate::ports::{Header, KindRules};
use crate::read::{Fetcher, Reader};
use crate::runtime::WorkError;
use crate::segments::{Basis, DraftCache, Role, Segments};
use crate::store::Stage;
use crate::view::View;
use crate::wire::{Job, Reply};

/// Makes segments from this member's own node.
pub(crate) struct Supplier {
    pub(super) context: Arc<Context>,
    pub(super) view: Arc<View>,
    pub(super) node_client: Arc<NodeClient>,
    pub(super) node: Arc<Node>,
    peers: Arc<Peers>,
    drafts: Arc<DraftCache>,
    pub(super) segments: Arc<Segments>,
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) reader: Arc<Reader>,
    pub(super) tally: Mutex<Option<Tally>>,
    jobs: Background<Job, (), (Arc<Manifest>, Attestation)>,
}

impl Supplier {
    pub(crate) fn new(foundation: &Foundation, fetcher: &Arc<Fetcher>, reader: &Arc<Reader>) -> Arc<Self> {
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
            tally: Mutex::default(),
            jobs: Background::new(),
        })
    }

    /// The worker. It never returns.
    pub(crate) async fn run(&self) {
        self.jobs.run(&self.view, |job, ()| self.draft(job), |_, ()| true).await
    }

    /// The draft as soon as it is made, or else [`Reply::Working`] after a few seconds.
    pub(super) async fn supply(&self, job: Job) -> Result<Reply, WorkError> {
        if self.jobs.look(job).is_none() {
            self.jobs.start(job, ())?;
        }
        self.jobs.wait(job, self.view.timing().poll()).await;
        let Some(((), Some(outcome))) = self.jobs.look(job) else {
            let from_peers = self.context.telemetry.counters().blocks_archived_from_peers;
            return Ok(Reply::Working(self.fetcher.background_progress().wrapping_add(from_peers)));
        };
        // The node moves on, so the next order for the same job is a new one.
        self.jobs.forget_outcome(job);
        outcome.map(|(manifest, author)| Reply::Drafted(manifest, author))
    }

    /// For an older member, which waits for the draft.
    pub(crate) async fn supply_when_made(&self, job: Job) -> Result<Reply, WorkError> {
        loop {
            if let drafted @ Reply::Drafted(..) = self.supply(job).await? {
                return Ok(drafted);
            }
        }
    }

    async fn draft(&self, job: Job) -> Result<(Arc<Manifest>, Attestation), WorkError> {
        if let Job::Rebuild(digest) = job {
            return self.rebuild(digest).await;
        }
        let _bench = self.drafts.occupy_to_supply().await;
        let group = self.view.group();
        let (body, diligence) = match job {
            Job::Upward { kind, .. } if !KindRules::is_of_chain(kind) => return Err(WorkError::Malformed),
            Job::Upward { kind, first, limit, may_end } => {
                (self.body_upward(kind, first, limit, may_end).await?, Diligence::Confirmed)
            }
            Job::Downward { last, floor } => {
                (self.body_downward(last, floor, Fallback::None).await?, Diligence::Confirmed)
            }
            Job::Fill { .. } if !group.fills_past() => return Err(WorkError::Disagrees),
            Job::Fill { last, floor } => {
                (self.body_downward(last, floor, Fallback::BitcoinPeers).await?, Diligence::Checked)
            }
            Job::Move(id) => {
                let segment = group.catalog().by_id(id).ok_or(WorkError::UnknownSegment)?;
                let codec = self.codec_to_move(&group, segment);
                let body = match self.own_version(segment, codec).await {
                    Ok(body) => body,
                    Err(_) => self.sealed_version(segment, codec).await.ok_or(WorkError::OutOfReach)?,
                };
                (body, Diligence::Checked)
            }
            Job::Rebuild(_) => return Err(WorkError::Malformed),
        };
        let shape = group.current_shape();
        let (layout, code, threads) = (shape.id(), shape.layout().code().clone(), self.context.host.threads());
        let encoded = self.context.offload(move || Arc::new(Encoded::new(body, layout, &code, threads))).await;
        let manifest = Arc::new(encoded.manifest().clone());
        let digest = manifest.digest();
        self.segments.admit_draft(digest)?;
        self.segments.note_offer(digest);
        let own = shape.assigned(self.view.me(), shape.layout().variant_of(manifest.id));
        self.reader.keep_headers(manifest.extent, None).await?;
        self.segments.store_encoded(encoded.clone(), shape.layout().code(), Stage::Draft, own).await?;
        if diligence == Diligence::Confirmed {
            self.node.note_match(manifest.id);
        }
        self.drafts.keep(encoded, Role::Supplier, self.context.uptime());
        self.segments.note_judgement(digest, diligence, Basis::of(&group, digest));
        Ok((manifest, Attestation::new(group.id(), digest, diligence, &self.context.identity)))
    }

    /// Spent outputs are packed against blocks only if the checkers will be able to get those.
    fn codec_to_move(&self, group: &Arc<Group>, segment: &Segment) -> Codec {
        let codec = group.rules().codec(segment.extent.kind);
        let blocks =
            group.catalog().at(RecordKind::Block, segment.extent.heights.first()).filter(|_| !segment.retracted);
        let has_blocks = || blocks.is_some_and(|blocks| self.peers.online_census(group).best_margin(blocks).is_some());
        if codec == Codec::AGAINST_BLOCK && !has_blocks() { Codec::ZSTD } else { codec }
    }

    /// A sealed segment's records from the group, under `codec`, or as they are if that takes blocks that are not there.
    pub(crate) async fn sealed_version(&self, segment: &Segment, codec: Codec) -> Option<Body> {
        let body = self.fetcher.fetch_sealed_body(segment, None).await?;
        // A long record would take the segment to the same codec again.
        if body.codec() == codec || (body.codec(), codec) == (Codec::FRAMES, Codec::ZSTD) {
            return Some(body);
        }
        let repacked = Recoder::new(self, &body, None).repack(codec).await;
        Some(repacked.inspect_err(|error| tracing::debug!(%error, "a segment keeps its codec")).unwrap_or(body))
    }

    /// A sealed segment's records from our own node, if it has the same ones.
    pub(crate) async fn own_version(&self, segment: &Segment, codec: Codec) -> Result<Body, WorkError> {
        let extent = segment.extent;
        if !self.node.holds(&extent) {
            return Err(WorkError::NotInNode { kind: extent.kind, height: extent.heights.first() });
        }
        let body = self.body_from_node(extent, codec, &self.headers_of(segment).await?).await?;
        if body.id() != segment.id {
            return Err(WorkError::Disagrees);
        }
        self.node.note_match(segment.id);
        Ok(body)
    }

    /// A sealed segment's blocks from Bitcoin peers.
    pub(crate) async fn peers_version(&self, segment: &Segment, codec: Codec) -> Result<Body, WorkError> {
        let headers = self.headers_of(segment).await?;
        let body = self.body_under(segment.extent, codec, &headers, Fallback::BitcoinPeers).await?;
        if body.id() == segment.id { Ok(body) } else { Err(WorkError::Disagrees) }
    }

    async fn headers_of(&self, segment: &Segment) -> Result<Arc<Vec<Header>>, WorkError> {
        match self.node.branch_of(&segment.extent).await {
            Branch::Same(headers) => Ok(headers),
            Branch::Other => Err(WorkError::Disagrees),
            Branch::Unknown(error) => Err(error.map_or(WorkError::NotYet, WorkError::Node)),
        }
    }

    async fn rebuild(&self, digest: Digest) -> Result<(Arc<Manifest>, Attestation), WorkError> {
        let group = self.view.group();
        let (segment, coding) = group.catalog().by_manifest(digest).ok_or(WorkError::UnknownSegment)?;
        let manifest = self.segments.manifest(&coding).await.ok_or(WorkError::UnknownSegment)?;
        if self.drafts.draft(digest, self.context.uptime()).is_none() {
            // It is dear, so it is done only for a segment that is really short of fragments.
            if self.peers.online_census(&group).margin(segment) > Some(0) {
                return Err(WorkError::Disagrees);
            }
            let code = group.shape(coding.layout).ok_or(WorkError::UnknownSegment)?.layout().code();
            let _bench = self.drafts.occupy_to_supply().await;
            let body = self.own_version(segment, manifest.codec).await?;
            let encoded = self.segments.reproduce(body, &manifest, code).await.ok_or(WorkError::Disagrees)?;
            self.drafts.keep(encoded, Role::Supplier, self.context.uptime());
        }
        Ok((manifest, Attestation::new(group.id(), digest, Diligence::Held, &self.context.identity)))
    }
}
