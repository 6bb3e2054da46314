//! The supplier's part: encoding a segment, and keeping it for others to fetch.

use std::sync::Arc;

use grouping::{Attestation, Diligence, Segment};
use parking_lot::Mutex;
use tfr::{Body, Codec, Digest, Encoded, Manifest};

use super::from_node::Tally;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::node::{Branch, Node, NodeClient};
use crate::peers::Peers;
use crate::ports::KindRules;
use crate::read::{Fetcher, Reader};
use crate::runtime::WorkError;
use crate::segments::{DraftCache, Segments};
use crate::store::Stage;
use crate::view::View;
use crate::wire::Job;

/// Makes segments from this member's own node.
pub(crate) struct Supplier {
    pub(super) context: Arc<Context>,
    pub(super) view: Arc<View>,
    pub(super) node_client: Arc<NodeClient>,
    pub(super) node: Arc<Node>,
    peers: Arc<Peers>,
    drafts: Arc<DraftCache>,
    segments: Arc<Segments>,
    fetcher: Arc<Fetcher>,
    pub(super) reader: Arc<Reader>,
    pub(super) tally: Mutex<Option<Tally>>,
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
        })
    }

    pub(crate) async fn draft(&self, job: Job) -> Result<(Arc<Manifest>, Attestation), WorkError> {
        let _bench = self.drafts.occupy_for_peer().await?;
        let group = self.view.group();
        let (body, diligence) = match job {
            Job::Upward { kind, .. } if !KindRules::is_of_chain(kind) => return Err(WorkError::Malformed),
            Job::Upward { kind, first, limit, may_end } => {
                (self.body_upward(kind, first, limit, may_end).await?, Diligence::Confirmed)
            }
            Job::Downward { last, floor } => (self.body_downward(last, floor).await?, Diligence::Confirmed),
            Job::Move(id) => {
                let segment = group.catalog().by_id(id).ok_or(WorkError::UnknownSegment)?;
                let body = match self.own_version(segment, KindRules::of(segment.extent.kind).codec).await {
                    Ok(body) => body,
                    Err(_) => self.fetcher.fetch_sealed_body(segment).await.ok_or(WorkError::OutOfReach)?,
                };
                (body, Diligence::Checked)
            }
            Job::Rebuild(digest) => return self.rebuild(digest).await,
        };
        let shape = group.current_shape();
        let (layout, code, threads) = (shape.id(), shape.layout().code().clone(), self.context.host.threads());
        let encoded = self.context.offload(move || Arc::new(Encoded::new(body, layout, &code, threads))).await;
        let manifest = Arc::new(encoded.manifest().clone());
        self.segments.admit_draft(manifest.digest())?;
        let own = shape.assigned(self.view.me(), shape.layout().variant_of(manifest.id));
        self.reader.keep_headers(manifest.extent, None).await?;
        self.segments.store_encoded(encoded.clone(), shape.layout().code(), Stage::Draft, own).await?;
        if diligence == Diligence::Confirmed {
            self.node.note_match(manifest.id);
        }
        self.drafts.keep(encoded, self.context.uptime());
        self.segments.sign(&manifest, diligence);
        Ok((manifest.clone(), Attestation::new(group.id(), manifest.digest(), diligence, &self.context.identity)))
    }

    /// A sealed segment's records from our own node, if it has the same ones.
    pub(crate) async fn own_version(&self, segment: &Segment, codec: Codec) -> Result<Body, WorkError> {
        let extent = segment.extent;
        if !self.node.holds(&extent) {
            return Err(WorkError::NotInNode { kind: extent.kind, height: extent.heights.first() });
        }
        let headers = match self.node.branch_of(&extent).await {
            Branch::Same(headers) => headers,
            Branch::Other => return Err(WorkError::Disagrees),
            Branch::Unknown(error) => return Err(error.map_or(WorkError::NotYet, WorkError::Node)),
        };
        let body = self.body_from_node(extent, codec, &headers).await?;
        if body.id() != segment.id {
            return Err(WorkError::Disagrees);
        }
        self.node.note_match(segment.id);
        Ok(body)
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
            let body = self.own_version(segment, manifest.codec).await?;
            let encoded = self.segments.reproduce(body, &manifest, code).await.ok_or(WorkError::Disagrees)?;
            self.drafts.keep(encoded, self.context.uptime());
        }
        Ok((manifest, Attestation::new(group.id(), digest, Diligence::Held, &self.context.identity)))
    }
}
