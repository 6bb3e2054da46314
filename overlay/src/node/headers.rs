//! A segment's headers as this member has them: in its node, and on its disk.

use std::num::NonZeroUsize;
use std::sync::Arc;

use tfr::Extent;

use super::Node;
use crate::ports::{Chain, ChainError, Header};

/// What the node's chain has at a segment's heights.
pub(crate) enum Branch {
    Same(Arc<Vec<Header>>),
    Other,
    /// It is not that far, or is on another network, or has failed.
    Unknown(Option<ChainError>),
}

pub(crate) fn span(chain: &dyn Chain, extent: &Extent, headers: &[Header]) -> bool {
    let mut links = headers.iter().map(|header| chain.link(header));
    headers.len() as u64 == extent.heights.count()
        && links.try_fold(extent.parent_hash, |parent, link| (link.parent == parent).then_some(link.hash))
            == Some(extent.last_hash)
}

pub(super) const HEADER_RUNS_CACHED: NonZeroUsize = NonZeroUsize::new(16).unwrap();

impl Node {
    pub(crate) async fn branch_of(&self, extent: &Extent) -> Branch {
        if self.info().is_none() {
            return Branch::Unknown(self.node_client.state().error);
        }
        match self.node_client.ask(self.context.chain.headers(extent.heights)).await {
            Ok(Some(headers)) if span(&*self.context.chain, extent, &headers) => Branch::Same(Arc::new(headers)),
            Ok(Some(_)) => Branch::Other,
            Ok(None) => Branch::Unknown(None),
            Err(error) => Branch::Unknown(Some(error)),
        }
    }

    pub(crate) async fn stored_headers(&self, extent: Extent) -> Option<Arc<Vec<Header>>> {
        if let Some(headers) = self.headers.lock().get(&extent) {
            return Some(headers.clone());
        }
        let headers = Arc::new(self.read_headers_back(extent).await?);
        self.headers.lock().put(extent, headers.clone());
        Some(headers)
    }

    /// From the disk itself. A damaged file counts as missing from then on.
    pub(crate) async fn read_headers_back(&self, extent: Extent) -> Option<Vec<Header>> {
        let chain = self.context.chain.clone();
        self.context
            .with_store(move |store| store.headers.read(&extent, |headers| span(&*chain, &extent, headers)))
            .await
    }
}
