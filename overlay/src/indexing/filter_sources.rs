//! Getting blocks' filters: from the node, or from the archive's blocks and spent outputs.
//!
//! No header commits to spent outputs, and a filter made of wrong ones would hide a spend. So the archive's count
//! only where our own node, or those of two members, had the same.

use std::pin::pin;

use bytes::Bytes;
use futures::TryStreamExt as _;
use grouping::{Catalog, Segment};
use tfr::{Height, Heights, RecordKind};

use super::GroupParts;
use super::sources::Sources;
use crate::index::{Coverage, IndexError, Provenance};
use crate::ports::Header;
use crate::runtime::Counter;

/// One of them may lie.
const CONFIRMATIONS: u16 = 2;

impl Sources {
    /// `None` if the node lacks the block, or what it spends.
    pub(super) async fn filter_from_node(
        &self,
        coverage: &Coverage,
        height: Height,
        header: Header,
    ) -> Result<Option<Bytes>, IndexError> {
        let hash = self.context.chain.link(&header).hash;
        let recent = coverage.recent.get(&height).filter(|block| block.link.hash == hash);
        if let Some(filter) = recent.and_then(|block| block.filter.get()) {
            return Ok(Some(filter.clone()));
        }
        let record = |kind| self.node_client.ask(self.context.chain.record(kind, hash));
        let Some(block) = record(RecordKind::Block).await? else { return Ok(None) };
        let Some(spent) = record(RecordKind::Spent).await? else { return Ok(None) };
        self.context.telemetry.count(Counter::IndexedFromNode, 1);
        self.filter(coverage, (height, header), block, spent).await.map(Some)
    }

    async fn filter(
        &self,
        coverage: &Coverage,
        (height, header): (Height, Header),
        block: Bytes,
        spent: Bytes,
    ) -> Result<Bytes, IndexError> {
        let (chain, chain_name) = (self.context.chain.clone(), coverage.chain.clone());
        let made = self.context.offload(move || chain.block_filter(&chain_name, height, &header, &block, &spent)).await;
        made.map(Bytes::from).map_err(IndexError::BadBlock)
    }

    /// `None` unless the node has a filter index of its own, with these blocks.
    pub(super) async fn filters_of_nodes_index(&self, headers: &[Header]) -> Option<Vec<Bytes>> {
        let hashes: Vec<_> = headers.iter().map(|header| self.context.chain.link(header).hash).collect();
        let filters = self.node_client.ask(self.context.chain.node_filters(&hashes)).await.ok()??;
        Some(filters.into_iter().map(|it| it.filter).collect())
    }

    /// The filters of the blocks under `headers`, which are at `heights`.
    pub(super) async fn filters(
        &self,
        coverage: &Coverage,
        group: Option<&GroupParts>,
        (heights, headers): (Heights, &[Header]),
    ) -> Result<(Vec<Bytes>, Provenance), IndexError> {
        let mut filters = Vec::new();
        for (height, header) in heights.iter().zip(headers).collect::<Vec<_>>().into_iter().rev() {
            match self.filter_from_node(coverage, height, *header).await {
                Ok(Some(filter)) => filters.push(filter),
                Err(error) if group.is_none() => return Err(error),
                Ok(None) | Err(_) => break,
            }
        }
        filters.reverse();
        let lacking = heights
            .last()
            .0
            .checked_sub(filters.len() as u32)
            .and_then(|last| Heights::new(heights.first(), Height(last)));
        let Some(lacking) = lacking else { return Ok((filters, Provenance::Proven)) };
        let group = group.ok_or(IndexError::NotInNode(lacking.last()))?;
        let (mut lower, provenance) = self.filters_from_archive(coverage, group, (lacking, headers)).await?;
        lower.append(&mut filters);
        Ok((lower, provenance))
    }

    async fn filters_from_archive(
        &self,
        coverage: &Coverage,
        group: &GroupParts,
        (heights, headers): (Heights, &[Header]),
    ) -> Result<(Vec<Bytes>, Provenance), IndexError> {
        let logged = group.view.group();
        let of_height = |height| self.provenance(logged.catalog(), logged.catalog().at(RecordKind::Spent, height)?);
        let provenance =
            heights.iter().map(of_height).collect::<Option<Vec<_>>>().and_then(|all| all.into_iter().max());
        let provenance = provenance.ok_or(IndexError::NoFilterSource(heights))?;
        let mut blocks = pin!(group.reader.records(RecordKind::Block, heights).await?);
        let mut spent = pin!(group.reader.records(RecordKind::Spent, heights).await?);
        let mut filters = Vec::new();
        for (height, header) in heights.iter().zip(headers) {
            let hash = self.context.chain.link(header).hash;
            let records = blocks.try_next().await?.zip(spent.try_next().await?);
            let records = records.filter(|(block, spent)| block.hash == hash && spent.hash == hash);
            let (block, spent) = records.ok_or(IndexError::OtherBranch(height))?;
            filters.push(self.filter(coverage, (height, *header), block.bytes, spent.bytes).await?);
            self.context.telemetry.count(Counter::IndexedFromArchive, 1);
        }
        Ok((filters, provenance))
    }

    /// `None` if no filter may be made from these spent outputs.
    ///
    /// Our own match of a segment counts for nothing here, since it covers only what the node still had.
    fn provenance(&self, catalog: &Catalog, spent: &Segment) -> Option<Provenance> {
        // After a reorganisation, voters confirm from the retracted segment what their nodes have pruned.
        let sources = catalog.retracted().filter(|old| {
            old.extent.kind == RecordKind::Spent && old.extent.heights.overlap(spent.extent.heights).is_some()
        });
        let confirmed = sources.fold(spent.confirmed, |least, old| least.min(old.confirmed));
        if confirmed >= CONFIRMATIONS {
            return Some(Provenance::Proven);
        }
        self.context.settings.index_witnesses.filter(|&chosen| chosen <= confirmed).map(|_| Provenance::Trusted)
    }

    /// The heights whose filters can be made from the archive.
    pub(super) fn confirmed_heights(&self, group: &GroupParts) -> Vec<Heights> {
        let logged = group.view.group();
        let confirmed = logged
            .catalog()
            .from(RecordKind::Spent, Height(0))
            .filter(|it| self.provenance(logged.catalog(), it).is_some());
        grouping::join_runs(confirmed.map(|segment| segment.extent.heights))
    }
}
