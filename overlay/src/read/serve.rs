//! Giving slices to a member. They are proven here before they are signed.

use std::sync::Arc;

use grouping::{SliceClaim, SliceClaims};
use tfr::{Digest, Manifest};

use super::priority::ReadPriority;
use crate::context::Context;
use crate::foundation::Foundation;
use crate::ports::KindRules;
use crate::runtime::Counter;
use crate::segments::{DraftCache, Segments};
use crate::store::proven_piece;
use crate::view::View;
use crate::wire::{MAX_SLICE_BYTES, Piece, Refusal, Reply, Want};

pub(crate) fn check_wants(manifest: &Manifest, wants: &[Want]) -> Result<(), Refusal> {
    let rows: u64 = wants.iter().map(|want| want.rows.len() as u64).sum();
    let in_range = wants.iter().all(|want| !want.rows.is_empty() && want.rows.end <= manifest.rows);
    if in_range && rows * u64::from(manifest.slice_size) <= MAX_SLICE_BYTES { Ok(()) } else { Err(Refusal::Malformed) }
}

/// Gives proven slices from this member's drafts and disk.
pub(crate) struct SliceServer {
    context: Arc<Context>,
    view: Arc<View>,
    drafts: Arc<DraftCache>,
    segments: Arc<Segments>,
    priority: Arc<ReadPriority>,
}

impl SliceServer {
    pub(crate) fn new(foundation: &Foundation, priority: &Arc<ReadPriority>) -> Arc<Self> {
        let Foundation { context, view, drafts, segments, .. } = foundation;
        Arc::new(Self {
            context: context.clone(),
            view: view.clone(),
            drafts: drafts.clone(),
            segments: segments.clone(),
            priority: priority.clone(),
        })
    }

    pub(crate) async fn serve_slices(&self, digest: Digest, wants: Vec<Want>, urgent: bool) -> Result<Reply, Refusal> {
        let sealed = self.view.group().catalog().by_manifest(digest).map(|(_, coding)| coding);
        let part = self.drafts.part(digest);
        let manifest = match (self.drafts.draft(digest, self.context.uptime()), sealed) {
            (Some(draft), _) => Arc::new(draft.manifest().clone()),
            (None, Some(coding)) => self.segments.manifest(&coding).await.ok_or(Refusal::Missing)?,
            (None, None) => match &part {
                Some(part) => part.manifest.clone(),
                None => self.segments.draft_manifest(digest).await.ok_or(Refusal::Missing)?,
            },
        };
        check_wants(&manifest, &wants)?;
        let _urgency = urgent.then(|| self.priority.urgency());
        if !urgent {
            self.priority.yield_to_reads().await;
        }
        let _turn = self.priority.serving_turn(urgent).await;
        let reply = self.signed_slices(manifest, digest, wants).await;
        if let (Reply::Slices { pieces, .. }, Some(_), None) = (&reply, part, sealed) {
            self.context.telemetry.count(Counter::Exchanged, pieces.iter().flatten().map(|it| it.slices.len()).sum());
        }
        Ok(reply)
    }

    pub(crate) async fn signed_slices(&self, manifest: Arc<Manifest>, digest: Digest, wants: Vec<Want>) -> Reply {
        let (mut pieces, mut claims) = (Vec::new(), Vec::new());
        for proven in self.own_pieces(manifest, digest, wants).await {
            let (piece, claim) = proven.unzip();
            pieces.push(piece);
            claims.extend(claim);
        }
        Reply::Slices { pieces, signature: self.context.identity.sign(&SliceClaims(claims)) }
    }

    /// From a draft or a part of one in memory, or else from disk.
    pub(super) async fn own_pieces(
        &self,
        manifest: Arc<Manifest>,
        digest: Digest,
        wants: Vec<Want>,
    ) -> Vec<Option<(Piece, SliceClaim)>> {
        let (draft, version) = (self.drafts.draft(digest, self.context.uptime()), self.context.store.packs.version());
        let part = self.drafts.part(digest);
        let read = move |store: &crate::store::Store| {
            let piece = |want: &Want| match &draft {
                Some(draft) => {
                    let slices = draft.slices(want.fragment, want.rows.clone());
                    proven_piece(&manifest, want, draft.leaves(want.fragment), slices)
                }
                None if !KindRules::is_of_chain(manifest.extent.kind) => store.files.piece(&manifest, digest, want),
                None => {
                    part.as_ref().and_then(|it| it.piece(want)).or_else(|| store.packs.piece(&manifest, digest, want))
                }
            };
            wants.iter().map(piece).collect::<Vec<_>>()
        };
        let pieces = self.context.with_store(read).await;
        if pieces.iter().any(Option::is_none) && self.context.store.packs.version() != version {
            // Damage has come to light, which repair and our receipt must hear of.
            self.context.changed.raise();
        }
        pieces
    }
}
