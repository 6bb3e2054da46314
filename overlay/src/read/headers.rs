//! A segment's block headers: from disk, the node or a peer. Any that link up to its last hash are the right ones.

use std::sync::Arc;

use grouping::MemberId;
use tfr::Extent;

use super::records::Reader;
use crate::context::Direction;
use crate::node::{Branch, span};
use crate::ports::Header;
use crate::runtime::WorkError;
use crate::wire::{GroupRequest, Refusal, Reply};

impl Reader {
    /// From wherever they can be had. Of the peers, `first_choice` is asked first.
    pub(super) async fn find_headers(
        &self,
        extent: Extent,
        first_choice: Option<MemberId>,
    ) -> Result<Arc<Vec<Header>>, WorkError> {
        if let Some(headers) = self.node.stored_headers(extent).await {
            return Ok(headers);
        }
        let node = match self.node_client.impatiently(self.node.branch_of(&extent)).await {
            Branch::Same(headers) => return Ok(headers),
            Branch::Other => None,
            Branch::Unknown(error) => error,
        };
        let mut peers: Vec<_> = self.peers.online(&self.view.group()).into_iter().map(|(id, _)| id).collect();
        let start = self.context.random_below(peers.len());
        peers.rotate_left(start);
        for peer in first_choice.into_iter().filter(|&peer| peer != self.view.me()).chain(peers) {
            let (request, silence) = (GroupRequest::Headers(extent), self.view.timing().reply());
            if let Ok(Reply::Headers(bytes)) =
                self.view.ask_patiently(peer, request, Direction::Download, silence).await
                && let (headers, []) = bytes.as_chunks()
                && span(&*self.context.chain, &extent, headers)
            {
                return Ok(Arc::new(headers.to_vec()));
            }
        }
        Err(WorkError::NoHeaders { node })
    }

    /// Does nothing but for a segment of blocks.
    pub(crate) async fn keep_headers(&self, extent: Extent, first_choice: Option<MemberId>) -> Result<(), WorkError> {
        if !self.context.store.headers.lacks(&extent) {
            return Ok(());
        }
        let headers = self.find_headers(extent, first_choice).await?;
        let written = self.context.with_store(move |store| store.headers.write(&extent, &headers)).await;
        written.map(|()| self.context.changed.raise()).map_err(|error| self.segments.note_failed_write(&error))
    }

    pub(crate) async fn serve_headers(&self, extent: Extent) -> Result<Reply, Refusal> {
        let _turn = self.priority.serving_turn(false).await;
        // A file is found by its first height and last hash, so a false extent must not condemn it.
        let is_sealed = self.view.group().catalog().iter().any(|segment| segment.extent == extent);
        if !is_sealed && !self.drafts.has_draft_of(&extent) {
            return Err(Refusal::Missing);
        }
        let headers = self.node.stored_headers(extent).await.ok_or(Refusal::Missing)?;
        Ok(Reply::Headers(headers.as_flattened().to_vec().into()))
    }
}
