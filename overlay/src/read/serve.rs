//! Giving slices to a member. They are proven here before they are signed.

use std::sync::Arc;

use grouping::{SliceClaim, SliceClaims};
use tfr::{Digest, Manifest};

use crate::session::Session;
use crate::store::proven_piece;
use crate::wire::{MAX_SLICE_BYTES, Piece, Refusal, Reply, Want};

impl Session {
    pub(crate) async fn serve_slices(&self, digest: Digest, wants: Vec<Want>, urgent: bool) -> Result<Reply, Refusal> {
        let sealed = self.group().catalog().by_manifest(digest).map(|(_, coding)| coding);
        let manifest = match (self.workbench.draft(digest, self.base.uptime()), sealed) {
            (Some(draft), _) => Arc::new(draft.manifest().clone()),
            (None, Some(coding)) => self.manifest(&coding).await.ok_or(Refusal::Missing)?,
            (None, None) => return Err(Refusal::Missing),
        };
        let rows: u64 = wants.iter().map(|want| want.rows.len() as u64).sum();
        let in_range = wants.iter().all(|want| !want.rows.is_empty() && want.rows.end <= manifest.rows);
        if !in_range || rows * u64::from(manifest.slice_size) > MAX_SLICE_BYTES {
            return Err(Refusal::Malformed);
        }
        let _urgency = urgent.then(|| self.reading.urgency());
        if !urgent {
            self.yield_to_reads().await;
        }
        let turns = if urgent { &self.reading.urgent_turns } else { &self.reading.patient_turns };
        let _turn = turns.acquire().await;
        let (mut pieces, mut claims) = (Vec::new(), Vec::new());
        for proven in self.own_pieces(manifest, digest, wants).await {
            let (piece, claim) = proven.unzip();
            pieces.push(piece);
            claims.extend(claim);
        }
        Ok(Reply::Slices { pieces, signature: self.base.identity.sign(&SliceClaims(claims)) })
    }

    /// From a draft in memory, or else from disk.
    pub(super) async fn own_pieces(
        &self,
        manifest: Arc<Manifest>,
        digest: Digest,
        wants: Vec<Want>,
    ) -> Vec<Option<(Piece, SliceClaim)>> {
        let (draft, version) = (self.workbench.draft(digest, self.base.uptime()), self.base.store.packs.version());
        let read = move |store: &crate::store::Store| {
            let piece = |want: &Want| match &draft {
                Some(draft) => {
                    let slices = draft.slices(want.fragment, want.rows.clone());
                    proven_piece(&manifest, want, draft.leaves(want.fragment), slices)
                }
                None => store.packs.piece(&manifest, digest, want),
            };
            wants.iter().map(piece).collect::<Vec<_>>()
        };
        let pieces = self.base.with_store(read).await;
        if pieces.iter().any(Option::is_none) && self.base.store.packs.version() != version {
            // Damage has come to light, which repair and our receipt must hear of.
            self.base.changed.raise();
        }
        pieces
    }
}
