//! Copying filters from members. Enough voters must give one header, and that header proves every filter below it.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::StreamExt as _;
use futures::stream::FuturesUnordered;
use grouping::MemberId;
use tfr::{BlockHash, Digest, Height, Heights};

use super::copying::Copier;
use super::filter_reading::FILTER_BYTES_AT_ONCE;
use super::plan::provenance_of;
use crate::index::{IndexError, Provenance};
use crate::wire::{IndexRequest, Reply};

impl Copier {
    /// `None` if too few members have them.
    pub(super) async fn copy_filters(
        &mut self,
        heights: Heights,
        last_hash: BlockHash,
    ) -> Result<Option<(Vec<Bytes>, Provenance)>, IndexError> {
        if self.context.uptime() < self.filters_due {
            return Ok(None);
        }
        let Some((header, holders, provenance)) = self.witnessed_header(heights.last(), last_hash).await else {
            self.filters_due = self.context.uptime() + self.group.view.timing().transfer();
            return Ok(None);
        };
        for holder in self.in_turn(&holders).concat() {
            let due = self.context.uptime() + self.group.view.timing().poll();
            let filters = self.filters_from(holder, heights, last_hash, header).await;
            // One that is right but slow would hold up each of thousands of leaves.
            self.note_answer(holder, filters.is_some() && self.context.uptime() <= due);
            if let Some(filters) = filters {
                return Ok(Some((filters, provenance)));
            }
        }
        self.be_more_patient();
        Err(IndexError::NotCopied(heights))
    }

    async fn witnessed_header(&self, height: Height, block: BlockHash) -> Option<(Digest, Vec<MemberId>, Provenance)> {
        let (proof, chosen) = (self.group.view.group().quorum().checks(), self.context.settings.index_witnesses);
        let limit = self.group.view.timing().reply();
        let ask = async |voter| (voter, self.ask(voter, IndexRequest::FilterHeader { height, block }, limit).await);
        let mut answers: FuturesUnordered<_> = self.voters_online().into_iter().map(ask).collect();
        let mut holders = BTreeMap::<Digest, Vec<MemberId>>::new();
        while let Some((voter, answer)) = answers.next().await {
            let Some(Reply::FilterHeader(header)) = answer else { continue };
            let same = holders.entry(header).or_default();
            same.push(voter);
            // Nothing that the slower ones say could change that.
            if same.len() >= proof.max(chosen.unwrap_or(0).into()) {
                break;
            }
        }
        let is_contradicted = holders.len() > 1;
        let (header, same) = holders.into_iter().max_by_key(|(_, same)| same.len())?;
        provenance_of(same.len(), is_contradicted, proof, chosen).map(|provenance| (header, same, provenance))
    }

    /// `None` unless they lead to `header`.
    async fn filters_from(
        &self,
        holder: MemberId,
        heights: Heights,
        last_hash: BlockHash,
        header: Digest,
    ) -> Option<Vec<Bytes>> {
        let (mut filters, mut before) = (Vec::new(), None);
        while let Some(heights) = Heights::new(Height(heights.first().0 + filters.len() as u32), heights.last()) {
            let Reply::Filters(previous, more) =
                self.fetch(holder, IndexRequest::Filters { heights, last_hash }).await?
            else {
                return None;
            };
            before.get_or_insert(previous);
            let is_full = more.iter().map(Bytes::len).sum::<usize>() > FILTER_BYTES_AT_ONCE;
            let count = more.len() as u64;
            (count == heights.count() || (count < heights.count() && is_full)).then(|| filters.extend(more))?;
        }
        let chain = &self.context.chain;
        let reached =
            filters.iter().fold(before?, |previous, filter| chain.filter_header(chain.filter_hash(filter), previous));
        (reached == header).then_some(filters)
    }
}
