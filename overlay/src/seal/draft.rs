//! The supplier's part: encoding a segment, and keeping it for others to fetch.

use std::sync::Arc;

use grouping::{Attestation, Diligence, Segment};
use tfr::{Body, Codec, Digest, Encoded, Manifest, RecordKind};

use crate::read::NodeView;
use crate::session::Session;
use crate::store::Stage;
use crate::wire::Job;
use crate::work_error::WorkError;

impl Session {
    pub(crate) async fn draft(&self, job: Job) -> Result<(Arc<Manifest>, Attestation), WorkError> {
        let _bench = self.workbench.occupy_for_peer().await?;
        let group = self.group();
        let (body, diligence) = match job {
            Job::Upward { kind: RecordKind::File, .. } => return Err(WorkError::Malformed),
            Job::Upward { kind, first, limit, may_end } => {
                (self.body_upward(kind, first, limit, may_end).await?, Diligence::Confirmed)
            }
            Job::Downward { last, floor } => (self.body_downward(last, floor).await?, Diligence::Confirmed),
            Job::Move(id) => {
                let segment = group.catalog().by_id(id).ok_or(WorkError::UnknownSegment)?;
                let body = match self.own_version(segment, Codec::preferred(segment.extent.kind)).await {
                    Ok(body) => body,
                    Err(_) => self.fetch_sealed_body(segment).await.ok_or(WorkError::OutOfReach)?,
                };
                (body, Diligence::Checked)
            }
            Job::Rebuild(digest) => return self.rebuild(digest).await,
        };
        let shape = group.current_shape();
        let (layout, code, threads) = (shape.id(), shape.layout().code().clone(), self.base.host.threads());
        let encoded = self.base.offload(move || Arc::new(Encoded::new(body, layout, &code, threads))).await;
        let manifest = Arc::new(encoded.manifest().clone());
        self.admit_draft(manifest.digest())?;
        let own = shape.assigned(self.me(), shape.layout().variant_of(manifest.id));
        self.keep_headers(manifest.extent, None).await?;
        self.store_encoded(encoded.clone(), shape.layout().code(), Stage::Draft, own).await?;
        if diligence == Diligence::Confirmed {
            self.pruning.note_match(manifest.id);
        }
        self.workbench.keep(encoded, self.base.uptime());
        Ok((manifest.clone(), self.sign(&manifest, diligence)))
    }

    /// A sealed segment's records from our own node, if it has the same ones.
    pub(crate) async fn own_version(&self, segment: &Segment, codec: Codec) -> Result<Body, WorkError> {
        let extent = segment.extent;
        if !self.node_holds(&extent) {
            return Err(WorkError::NotInNode { kind: extent.kind, height: extent.heights.first() });
        }
        let headers = match self.node_view(&extent).await {
            NodeView::Same(headers) => headers,
            NodeView::OtherBranch => return Err(WorkError::Disagrees),
            NodeView::Unknown(error) => return Err(error.map_or(WorkError::NotYet, WorkError::Node)),
        };
        let body = self.body_from_node(extent, codec, &headers).await?;
        if body.id() != segment.id {
            return Err(WorkError::Disagrees);
        }
        self.pruning.note_match(segment.id);
        Ok(body)
    }

    async fn rebuild(&self, digest: Digest) -> Result<(Arc<Manifest>, Attestation), WorkError> {
        let group = self.group();
        let (segment, coding) = group.catalog().by_manifest(digest).ok_or(WorkError::UnknownSegment)?;
        let manifest = self.manifest(&coding).await.ok_or(WorkError::UnknownSegment)?;
        if self.workbench.draft(digest, self.base.uptime()).is_none() {
            // It is dear, so it is done only for a segment that is really short of fragments.
            if self.online_census(&group).margin(segment) > Some(0) {
                return Err(WorkError::Disagrees);
            }
            let code = group.shape(coding.layout).ok_or(WorkError::UnknownSegment)?.layout().code();
            let body = self.own_version(segment, manifest.codec).await?;
            let encoded = self.reproduce(body, &manifest, code).await.ok_or(WorkError::Disagrees)?;
            self.workbench.keep(encoded, self.base.uptime());
        }
        Ok((manifest, Attestation::new(group.id(), digest, Diligence::Held, &self.base.identity)))
    }
}
