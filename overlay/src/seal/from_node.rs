//! Building a segment's body from this member's own node.

use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt as _, stream};
use grouping::Group;
use tfr::{BlockHash, Body, BodyBuilder, Codec, Extent, Height, Heights, Record, RecordKind};

use crate::Header;
use crate::session::Session;
use crate::wire::{NodeSpan, Refusal};

/// Records that are being fetched or compressed at once.
const RECORDS_AT_ONCE: usize = 4;

/// The size of the blocks that wait above the archive, so that each is read once and not at every new block.
#[derive(Clone, Copy)]
pub(super) struct Tally {
    heights: Heights,
    last_hash: BlockHash,
    raw_bytes: u64,
}

impl Tally {
    pub(super) fn reaches(self, height: Height) -> bool {
        self.heights.last() >= height
    }
}

/// The lowest height that a node can supply: retracted segments stand in for what it has pruned of them.
pub(super) fn reach(group: &Group, kind: RecordKind, first_block: Height) -> Height {
    let retracted = group.catalog().retracted().filter(|segment| segment.extent.kind == kind);
    let mut runs: Vec<_> = retracted.map(|segment| segment.extent.heights).collect();
    runs.sort();
    let below = first_block.previous().unwrap_or_default();
    grouping::join_runs(runs).into_iter().find(|run| run.contains(below)).map_or(first_block, Heights::first)
}

/// Whether `node` can supply all of `extent`.
pub(crate) fn can_supply(group: &Group, node: NodeSpan, extent: &Extent) -> bool {
    reach(group, extent.kind, node.first_block) <= extent.heights.first() && node.height >= extent.heights.last()
}

fn node_failed(_: crate::ChainError) -> Refusal {
    Refusal::Because("its node does not answer".to_owned())
}

impl Session {
    async fn raw_record(&self, kind: RecordKind, height: Height, hash: BlockHash) -> Result<Bytes, Refusal> {
        let group = self.group();
        match self.base.chain.record(kind, hash).await.map_err(node_failed)? {
            Some(raw) => Ok(raw),
            None if reach(&group, kind, height.next()) <= height => {
                self.record(kind, height, hash).await.map_err(|_| Refusal::Missing)
            }
            None => Err(Refusal::Missing),
        }
    }

    /// The node's records under these headers, checked and compressed, in the order given.
    fn packed_records(
        &self,
        kind: RecordKind,
        codec: Codec,
        headers: Vec<(Height, Header)>,
    ) -> impl Stream<Item = Result<Record, Refusal>> + Unpin {
        let chain_name: Arc<str> = self.group().chain().into();
        let pack = move |(height, header): (Height, Header)| {
            let (chain, chain_name) = (self.base.chain.clone(), chain_name.clone());
            async move {
                let raw = self.raw_record(kind, height, chain.link(&header).hash).await?;
                let pack = move || match kind {
                    RecordKind::Block => chain.pack_block(&chain_name, height, &header, &raw, codec),
                    _ => chain.check_spent(&raw).map(|()| Record::pack(&raw, codec)),
                };
                self.base.offload(pack).await.map_err(|why| {
                    let warning =
                        format!("The node's {kind} at height {height} fail a check ({why}); its disk may be damaged.");
                    self.base.board.set_warning("node data", Some(warning));
                    Refusal::Missing
                })
            }
        };
        stream::iter(headers).map(pack).buffered(RECORDS_AT_ONCE)
    }

    /// The node's own version of a known extent. `None` if it does not hold all of it.
    pub(crate) async fn body_from_node(&self, extent: Extent, codec: Codec, headers: &[Header]) -> Option<Body> {
        if reach(&self.group(), extent.kind, self.node()?.first_block) > extent.heights.first() {
            return None;
        }
        let mut records =
            self.packed_records(extent.kind, codec, extent.heights.iter().zip(headers.iter().copied()).collect());
        let mut builder = BodyBuilder::new(codec);
        while let Some(record) = records.next().await {
            builder.push(record.ok()?).ok()?;
        }
        builder.finish(extent).ok()
    }

    async fn node_headers(&self, heights: Heights) -> Result<Vec<(Height, Header)>, Refusal> {
        let headers = self.base.chain.headers(heights).await.map_err(node_failed)?.ok_or(Refusal::NotYet)?;
        Ok(heights.iter().zip(headers).collect())
    }

    fn finish(&self, builder: BodyBuilder, kind: RecordKind, headers: &[(Height, Header)]) -> Result<Body, Refusal> {
        let ((first, lowest), (last, highest)) = headers.first().zip(headers.last()).ok_or(Refusal::NotYet)?;
        let (parent_hash, last_hash) = (self.base.chain.link(lowest).parent, self.base.chain.link(highest).hash);
        let heights = Heights::new(*first, *last).ok_or(Refusal::NotYet)?;
        builder.finish(Extent { kind, heights, parent_hash, last_hash }).map_err(|_| Refusal::Missing)
    }

    /// The highest block that is deep enough to seal, by our own node.
    pub(crate) fn sealable_height(&self) -> Option<Height> {
        self.node()?.height.0.checked_sub(self.group().policy().depth).map(Height)
    }

    pub(super) async fn body_upward(
        &self,
        kind: RecordKind,
        first: Height,
        limit: Height,
        may_end: bool,
    ) -> Result<Body, Refusal> {
        let (group, codec) = (self.group(), Codec::preferred(kind));
        let longest = Height(first.0.saturating_add(group.policy().segment_blocks - 1));
        let last = limit.min(longest).min(self.sealable_height().ok_or(Refusal::NotYet)?);
        let (heights, may_end) = (Heights::new(first, last).ok_or(Refusal::NotYet)?, may_end && last == limit);
        let was_short =
            kind == RecordKind::Block && self.workbench.tally.lock().is_some_and(|it| it.heights.first() == first);
        if was_short && !may_end && !self.fills_segment(heights).await? {
            return Err(Refusal::NotYet);
        }
        let headers = self.node_headers(heights).await?;
        let (mut records, mut builder) = (self.packed_records(kind, codec, headers.clone()), BodyBuilder::new(codec));
        let is_full =
            |builder: &BodyBuilder| group.policy().fills_segment(builder.records().into(), builder.raw_bytes());
        while !is_full(&builder)
            && let Some(record) = records.next().await
        {
            builder.push(record?).map_err(|error| Refusal::Because(error.to_string()))?;
        }
        let (is_closed, headers) = (may_end || is_full(&builder), &headers[..builder.records() as usize]);
        let body = self.finish(builder, kind, headers)?;
        if !is_closed && kind == RecordKind::Block {
            let tally = Tally { heights, last_hash: body.extent().last_hash, raw_bytes: body.raw_bytes() };
            *self.workbench.tally.lock() = Some(tally);
        }
        if is_closed { Ok(body) } else { Err(Refusal::NotYet) }
    }

    pub(super) async fn body_downward(&self, last: Height, floor: Height) -> Result<Body, Refusal> {
        let (group, kind) = (self.group(), RecordKind::Block);
        let first = floor.max(Height(last.0.saturating_sub(group.policy().segment_blocks - 1)));
        let heights = Heights::new(first, last).filter(|_| self.sealable_height() >= Some(last));
        let headers = self.node_headers(heights.ok_or(Refusal::NotYet)?).await?;
        let mut records = self.packed_records(kind, Codec::preferred(kind), headers.iter().rev().copied().collect());
        let (mut highest_first, mut raw_bytes) = (Vec::new(), 0);
        while !group.policy().fills_segment(highest_first.len() as u64, raw_bytes)
            && let Some(record) = records.next().await
        {
            let record = record?;
            raw_bytes += record.raw_len() as u64;
            highest_first.push(record);
        }
        let (headers, mut builder) =
            (&headers[headers.len() - highest_first.len()..], BodyBuilder::new(Codec::preferred(kind)));
        while let Some(record) = highest_first.pop() {
            builder.push(record).map_err(|error| Refusal::Because(error.to_string()))?;
        }
        self.finish(builder, kind, headers)
    }

    /// Whether the node's blocks at `heights` are enough for a segment.
    pub(crate) async fn fills_segment(&self, heights: Heights) -> Result<bool, Refusal> {
        let group = self.group();
        if group.policy().fills_segment(heights.count(), 0) {
            return Ok(true);
        }
        let headers = self.node_headers(heights).await?;
        let hashes: Vec<_> =
            headers.iter().map(|(height, header)| (*height, self.base.chain.link(header).hash)).collect();
        let still_holds =
            |it: &Tally| it.heights.first() == heights.first() && hashes.contains(&(it.heights.last(), it.last_hash));
        let known = self.workbench.tally.lock().filter(still_holds);
        let (counted, mut raw_bytes) = known.map_or((0, 0), |it| (it.heights.count() as usize, it.raw_bytes));
        for &(height, last_hash) in &hashes[counted..] {
            if group.policy().fills_segment(0, raw_bytes) {
                break;
            }
            raw_bytes += self.raw_record(RecordKind::Block, height, last_hash).await?.len() as u64;
            let counted = Heights::new(heights.first(), height);
            *self.workbench.tally.lock() = counted.map(|heights| Tally { heights, last_hash, raw_bytes });
        }
        Ok(group.policy().fills_segment(0, raw_bytes))
    }
}
