//! A segment's block headers: from disk, the node or a peer. Any that link up to its last hash are the right ones.

use std::sync::Arc;

use grouping::MemberId;
use tfr::{Extent, RecordKind};

use crate::session::Session;
use crate::wire::{GroupRequest, Refusal, Reply};
use crate::work_error::WorkError;
use crate::{Chain, ChainError, Header};

/// What the node's chain has at a segment's heights.
pub(crate) enum NodeView {
    Same(Arc<Vec<Header>>),
    OtherBranch,
    /// It is not that far, or is on another network, or has failed.
    Unknown(Option<ChainError>),
}

fn span(chain: &dyn Chain, extent: &Extent, headers: &[Header]) -> bool {
    let mut links = headers.iter().map(|header| chain.link(header));
    headers.len() as u64 == extent.heights.count()
        && links.try_fold(extent.parent_hash, |parent, link| (link.parent == parent).then_some(link.hash))
            == Some(extent.last_hash)
}

impl Session {
    pub(crate) async fn node_view(&self, extent: &Extent) -> NodeView {
        if self.node().is_none() {
            return NodeView::Unknown(self.base.node.lock().error.clone());
        }
        match self.base.ask_node(self.base.chain.headers(extent.heights)).await {
            Ok(Some(headers)) if span(&*self.base.chain, extent, &headers) => NodeView::Same(Arc::new(headers)),
            Ok(Some(_)) => NodeView::OtherBranch,
            Ok(None) => NodeView::Unknown(None),
            Err(error) => NodeView::Unknown(Some(error)),
        }
    }

    pub(crate) async fn stored_headers(&self, extent: Extent) -> Option<Arc<Vec<Header>>> {
        if let Some(headers) = self.reading.headers.lock().get(&extent) {
            return Some(headers.clone());
        }
        let headers = Arc::new(self.read_headers_back(extent).await?);
        self.reading.headers.lock().put(extent, headers.clone());
        Some(headers)
    }

    /// From the disk itself. A damaged file counts as missing from then on.
    pub(crate) async fn read_headers_back(&self, extent: Extent) -> Option<Vec<Header>> {
        let chain = self.base.chain.clone();
        self.base.with_store(move |store| store.headers.read(&extent, |headers| span(&*chain, &extent, headers))).await
    }

    /// From wherever they can be had. Of the peers, `first_choice` is asked first.
    pub(crate) async fn find_headers(
        &self,
        extent: Extent,
        first_choice: Option<MemberId>,
    ) -> Result<Arc<Vec<Header>>, WorkError> {
        if let Some(headers) = self.stored_headers(extent).await {
            return Ok(headers);
        }
        let node = match self.base.impatiently(self.node_view(&extent)).await {
            NodeView::Same(headers) => return Ok(headers),
            NodeView::OtherBranch => None,
            NodeView::Unknown(error) => error,
        };
        let mut peers: Vec<_> = self.online(&self.group()).into_iter().map(|(id, _)| id).collect();
        let start = self.base.random_below(peers.len());
        peers.rotate_left(start);
        for peer in first_choice.into_iter().filter(|&peer| peer != self.me()).chain(peers) {
            if let Ok(Reply::Headers(bytes)) =
                self.ask(peer, GroupRequest::Headers(extent), self.timing().reply()).await
                && let (headers, []) = bytes.as_chunks()
                && span(&*self.base.chain, &extent, headers)
            {
                return Ok(Arc::new(headers.to_vec()));
            }
        }
        Err(WorkError::NoHeaders { node })
    }

    /// Does nothing but for a segment of blocks.
    pub(crate) async fn keep_headers(&self, extent: Extent, first_choice: Option<MemberId>) -> Result<(), WorkError> {
        if extent.kind != RecordKind::Block || self.base.store.headers.has(&extent) {
            return Ok(());
        }
        let headers = self.find_headers(extent, first_choice).await?;
        let written = self.base.with_store(move |store| store.headers.write(&extent, &headers)).await;
        written.map(|()| self.base.changed.raise()).map_err(|error| self.note_failed_write(&error))
    }

    pub(crate) async fn serve_headers(&self, extent: Extent) -> Result<Reply, Refusal> {
        let _turn = self.reading.patient_turns.acquire().await;
        // A file is found by its first height and last hash, so a false extent must not condemn it.
        let is_sealed = self.group().catalog().iter().any(|segment| segment.extent == extent);
        if !is_sealed && !self.workbench.has_draft_of(&extent) {
            return Err(Refusal::Missing);
        }
        let headers = self.stored_headers(extent).await.ok_or(Refusal::Missing)?;
        Ok(Reply::Headers(headers.as_flattened().to_vec().into()))
    }
}
