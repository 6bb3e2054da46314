//! The sidecar's block filters, for clients that name a block by its hash.

use bytes::Bytes;
use overlay::FilterPart;
use tfr::index::IndexKind;
use tfr::{BlockHash, Height, Heights};

use super::history::{History, Miss};
use crate::wire::{reversed, write_bytes};

/// How a node without the index refuses, over RPC and REST.
pub(super) const NO_FILTER_INDEX: &str = "Index is not enabled for filtertype basic";
/// BIP 158's number for the basic filter.
pub(super) const BASIC: u8 = 0;

/// Why there is no filter, in Core's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum NoFilter {
    #[error("Filter not found. Block was not connected to active chain.")]
    OffTheChain,
    #[error("Filter not found. Block filters are still in the process of being indexed.")]
    NotIndexedYet,
}

impl History {
    pub(super) fn keeps_filters(&self) -> bool {
        self.archive().keeps_index(IndexKind::Filters)
    }

    /// One part of the filters at `heights`, of which the last is the block `last`. Only of the filters themselves may
    /// there be fewer than were asked for.
    pub(super) async fn filters(
        &self,
        heights: Heights,
        last: BlockHash,
        part: FilterPart,
    ) -> Result<Result<Vec<Bytes>, NoFilter>, Miss> {
        let is_on_chain = async || match self.hash_at(heights.last()).await {
            Err(Miss::Unknown) => Ok(false),
            hash => hash.map(|hash| hash == last),
        };
        if !is_on_chain().await? {
            return Ok(Err(NoFilter::OffTheChain));
        }
        let items = self.archive().block_filters(heights, part).await?;
        let least = match part {
            FilterPart::Filter => 1,
            FilterPart::HeaderOfEvery(step) => heights.count().div_ceil(step.get().into()),
            _ => heights.count(),
        };
        Ok(if !is_on_chain().await? {
            Err(NoFilter::OffTheChain)
        } else if (items.len() as u64) < least {
            Err(NoFilter::NotIndexedYet)
        } else {
            Ok(items)
        })
    }

    pub(super) async fn filter_of(
        &self,
        (height, hash): (Height, BlockHash),
        part: FilterPart,
    ) -> Result<Result<Bytes, NoFilter>, Miss> {
        Ok(self.filters(Heights::single(height), hash, part).await?.map(|mut items| items.swap_remove(0)))
    }
}

/// A filter's header as people read it.
pub(super) fn header_to_hex(header: &[u8]) -> String {
    const_hex::encode(header.iter().rev().copied().collect::<Vec<_>>())
}

/// A filter with its type and its block, as REST and `cfilter` give it.
pub(super) fn filter_message(block: BlockHash, filter: &[u8]) -> Vec<u8> {
    let mut message = [&[BASIC][..], &reversed(block.0.0)].concat();
    write_bytes(&mut message, filter);
    message
}
