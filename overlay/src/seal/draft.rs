//! The supplier's part: encoding a segment, and keeping it for others to fetch.

use std::sync::Arc;

use grouping::{Attestation, Diligence, Segment};
use tfr::{Body, Codec, Digest, Encoded, Manifest, RecordKind};

use super::can_supply;
use crate::read::NodeView;
use crate::session::Session;
use crate::store::Stage;
use crate::wire::{Job, Refusal};

impl Session {
    pub(crate) async fn draft(&self, job: Job) -> Result<(Arc<Manifest>, Attestation), Refusal> {
        let _bench = self.workbench.occupy_for_peer().await?;
        let group = self.group();
        let (body, diligence) = match job {
            Job::Upward { kind: RecordKind::File, .. } => return Err(Refusal::Malformed),
            Job::Upward { kind, first, limit, may_end } => {
                (self.body_upward(kind, first, limit, may_end).await?, Diligence::Confirmed)
            }
            Job::Downward { last, floor } => (self.body_downward(last, floor).await?, Diligence::Confirmed),
            Job::Move(id) => {
                let segment = group.catalog().by_id(id).ok_or(Refusal::Missing)?;
                let body = match self.own_version(segment, Codec::preferred(segment.extent.kind)).await {
                    Some(body) => Some(body),
                    None => self.fetch_sealed_body(segment).await,
                };
                (body.ok_or(Refusal::Missing)?, Diligence::Checked)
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
    pub(crate) async fn own_version(&self, segment: &Segment, codec: Codec) -> Option<Body> {
        let node = self.node_span()?;
        if !can_supply(&self.group(), node, &segment.extent) {
            return None;
        }
        let NodeView::Same(headers) = self.node_view(&segment.extent).await else { return None };
        let body = self.body_from_node(segment.extent, codec, &headers).await.filter(|body| body.id() == segment.id)?;
        self.pruning.note_match(segment.id);
        Some(body)
    }

    async fn rebuild(&self, digest: Digest) -> Result<(Arc<Manifest>, Attestation), Refusal> {
        let group = self.group();
        let (segment, coding) = group.catalog().by_manifest(digest).ok_or(Refusal::Missing)?;
        let manifest = self.manifest(&coding).await.ok_or(Refusal::Missing)?;
        if self.workbench.draft(digest, self.base.uptime()).is_none() {
            // It is dear, so it is done only for a segment that is really short of fragments.
            if self.online_census(&group).margin(segment) > Some(0) {
                return Err(Refusal::Disagrees);
            }
            let code = group.shape(coding.layout).ok_or(Refusal::Missing)?.layout().code();
            let body = self.own_version(segment, manifest.codec).await.ok_or(Refusal::Missing)?;
            let encoded = self.reproduce(body, &manifest, code).await.ok_or(Refusal::Disagrees)?;
            self.workbench.keep(encoded, self.base.uptime());
        }
        Ok((manifest, Attestation::new(group.id(), digest, Diligence::Held, &self.base.identity)))
    }
}
